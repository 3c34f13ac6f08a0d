// Who is waiting for a piece of work, which decides whose places it takes on a stream.
import { decisionOf, type Transaction, type WorkItem } from '../../model/transaction/model.js';

/**
 * `awaited`: a caller is waiting for it. `fresh`: a confirm or cancel that nobody waits for, but that has only just been
 * decided. `backlog`: all the rest.
 */
export type Lane = 'awaited' | 'fresh' | 'backlog';

/** How long after its decision phase two is still fresh. It is as long as a commit waits for it by default. */
export const FRESH_MS = 2_000;

/** @param isWatched whether a request on this coordinator is waiting for the transaction */
export function laneOf(transaction: Transaction, item: WorkItem, nowMs: number, isWatched: boolean): Lane {
  if (item.failures) return 'backlog';
  if (isWatched) return 'awaited';
  if (transaction.saga) return 'backlog';
  // The cancels of an abandoned attempt, which its caller is about to wait for.
  if (!decisionOf(transaction.status)) return 'awaited';
  if (nowMs - (transaction.decidedMs ?? -Infinity) >= FRESH_MS) return 'backlog';
  return 'fresh';
}

/** The steps that a caller waits for have a second entry in the log, here, so that they are found in any backlog. */
export function awaitedQueueOf(queue: string): string {
  return `${queue}!`;
}

export function isAwaitedQueue(queue: string): boolean {
  return queue.endsWith('!');
}
