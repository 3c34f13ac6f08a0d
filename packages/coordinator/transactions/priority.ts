import { decisionOf, type Transaction, type WorkItem } from '../../model/transaction/model.js';

/** `foreground` work is what a caller is waiting for, or is about to. All the rest is `background`. */
export type Priority = 'foreground' | 'background';

/** How long a commit waits for phase two by default. It may be waiting on another coordinator. */
const JUST_DECIDED_MS = 2_000;

/** @param isWatched whether a request on this coordinator is waiting for the transaction */
export function priorityOf(transaction: Transaction, item: WorkItem, nowMs: number, isWatched: boolean): Priority {
  if (item.failures) return 'background';
  if (isWatched) return 'foreground';
  if (item.phase === 'run' || item.phase === 'resolve') return 'background';
  // The cancels of an abandoned attempt, which its caller is about to wait for.
  if (!decisionOf(transaction.status)) return 'foreground';
  return nowMs - (transaction.decidedMs ?? -Infinity) < JUST_DECIDED_MS ? 'foreground' : 'background';
}
