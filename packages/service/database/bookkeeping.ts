import type { Clock } from '../../kit/environment.js';
import { TercetError } from '../../kit/errors.js';
import type { IsolationLevel } from './driver/session.js';
import type { LocalRun } from './local-runner.js';
import type { Dialect } from './port.js';

/** Far longer than a batch takes, so that only a database that has stopped answering meets it. */
const BOOKKEEPING_TIMEOUT_MS = 30_000;

/**
 * Each server's own default, whatever the application has chosen. A lower level would show rows that are not
 * committed, and at a higher one Tercet's scans would hold up or abort the application's transactions.
 */
export const BOOKKEEPING_ISOLATION: Record<Dialect, IsolationLevel | undefined> = {
  postgres: 'READ COMMITTED',
  mysql: 'REPEATABLE READ',
  sqlite: undefined,
};

/** The terms of one short transaction on Tercet's own tables. Those with the same `queueName` share a turn at the pool. */
export function bookkeeping(what: string, queueName: string, clock: Clock): LocalRun {
  const deadlineMs = clock.monotonicMs() + BOOKKEEPING_TIMEOUT_MS;
  const overdue = (): Error => new TercetError('UNAVAILABLE', `${what} took over ${BOOKKEEPING_TIMEOUT_MS} ms.`);
  return { queue: { kind: 'upkeep', name: queueName }, what, deadlineMs, overdue };
}
