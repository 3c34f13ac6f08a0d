// Work that waits for a limit is in a second queue of the log, its line, which is read only when its service asks.
import { createHash } from 'node:crypto';
import type { RecallRequest } from '../../model/rpc/index.js';
import { activeWork } from '../../model/transaction/active-work.js';
import { branchOf, type Transaction } from '../../model/transaction/model.js';
import { isParked, recall } from '../../model/transaction/parking.js';
import type { Log, QueueEntry } from '../store/port.js';
import type { Change } from './change-queue.js';

/** No target's queue begins with this, and it sorts after all that do begin one. */
const LINE_MARK = '~';

export function isLine(queue: string): boolean {
  return queue.startsWith(LINE_MARK);
}

/** One entry for each line in which the transaction has work. */
export function linesOf(transaction: Transaction): QueueEntry[] {
  const entries = activeWork(transaction)
    .filter(isParked)
    .map((item) => {
      const queue = queueOfLine(branchOf(transaction, item).service, item.parking.line);
      return { queue, dueMs: Math.floor(item.parking.sinceMs) };
    });
  return [...new Map(entries.map((entry) => [entry.queue, entry])).values()];
}

/** Makes the oldest of a line due, which leases it too. Resolves to how many transactions it found there. */
export async function recallLine(
  { service, line, count }: RecallRequest,
  log: Log,
  ledger: { update(transactionId: string, change: Change): Promise<unknown> },
): Promise<number> {
  const found = await log.findQueued(
    [{ queue: queueOfLine(service, line), limit: count }],
    Number.MAX_SAFE_INTEGER,
    'oldest',
  );
  const change: Change = (transaction, { nowMs }) => recall(transaction, service, line, nowMs);
  await Promise.all(found.map(({ transactionId }) => ledger.update(transactionId, change)));
  return found.length;
}

function queueOfLine(service: string, line: string): string {
  return LINE_MARK + createHash('sha256').update(`${service}\n${line}`).digest('base64url').slice(0, 21);
}
