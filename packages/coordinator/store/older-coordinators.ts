// Finds out whether a coordinator from before the switch is still running. None of them says so in the log.
import { setTimeout as sleep } from 'node:timers/promises';
import { TercetError } from '../../kit/errors.js';
import { timeOfId, transactionIdPrefix } from '../../model/ids.js';
import { SWITCH_VERSION } from './migrations.js';
import { ANNOUNCEMENTS_MAX, type ServiceStore } from './operator/port.js';
import type { Log } from './port.js';

/** Stands in the place of an id's random part. */
const PROBE_MARK = Buffer.from('switch probe').toString('hex');

/** A probe that is older was left by a command that died, and is cancelled like any overdue transaction. */
const PROBE_LIFE_MS = 10 * 60_000;
const PROBE_POLL_MS = 100;

/** The ids of the older coordinators that hold services' streams, or did until they were frozen or killed just now. */
export async function announcedOlder(services: ServiceStore, nowMs: number): Promise<string[]> {
  const announcements = await services.announcements(nowMs, ANNOUNCEMENTS_MAX);
  const older = announcements.filter(({ program = 0 }) => program < SWITCH_VERSION);
  return [...new Set(older.map(({ coordinatorId }) => coordinatorId))];
}

/** Coordinators that know the switch pass these over. */
export function isLiveProbe(id: string, nowMs: number): boolean {
  return id.endsWith(PROBE_MARK) && Math.abs(nowMs - timeOfId(id)) < PROBE_LIFE_MS;
}

/**
 * A coordinator with no services writes nothing, but it scans for overdue transactions. This offers it one, the probe,
 * and says whether anything cancelled it within `waitMs`.
 */
export async function probeForOlder(
  log: Log,
  waitMs: number,
  remove: (id: string) => Promise<unknown>,
): Promise<boolean> {
  const createdMs = await log.now();
  const id = transactionIdPrefix(createdMs) + PROBE_MARK;
  const origin = { kind: 'tcc', service: 'tercet-migrate', createdMs };
  const status = 'trying';
  const state = JSON.stringify({ id, ...origin, status, deadlineMs: createdMs, branches: [], work: [] });
  // Due before all else, so that no backlog hides it.
  const made = await log.write([{ id, version: 1, state, status, stuck: false, dueMs: 0, origin }]);
  if (!made.has(id)) throw new TercetError('UNAVAILABLE', 'The log refused a write. Try again.');
  try {
    for (let waitedMs = 0; waitedMs < Math.min(waitMs, PROBE_LIFE_MS / 2); waitedMs += PROBE_POLL_MS) {
      await sleep(PROBE_POLL_MS);
      if ((await log.findUnfinished([id])).length === 0) return true;
    }
    return false;
  } finally {
    await remove(id);
  }
}
