// An operator holds one branch, to repair it by hand. The log stops sending it, but a run that was sent earlier may still
// be alive somewhere. So holds are numbered, all work carries the latest number, and the participant's barrier is asked
// to refuse lower ones. A release needs no word to the barrier: the work that follows it has a number that passes.
import { NO_DEADLINE_MS } from '../limits.js';
import type { Fenced } from '../rpc/stream.js';
import { branchOf, NOTICE_BRANCH, type Transaction, type WorkItem } from './model.js';
import { changeHeldWork, madeDue, type Moment } from './work.js';

/** An operator is waiting, so a fence does not sit out the backoff of the work that it stands in for. */
const FENCE_RETRY_MS = 500;

/** Whether its effect is a handler's, behind a barrier. Nothing else can be made by hand. */
export function canBeFenced(transaction: Transaction, item: WorkItem): boolean {
  const { step } = branchOf(transaction, item);
  return item.branch !== NOTICE_BRANCH && !item.signal && step?.role !== 'function' && step?.settles === undefined;
}

/** Its next delivery places the fence, in place of running the handler. */
export function hold(transaction: Transaction, index: number, actor: string, at: Moment): Transaction {
  const item = transaction.work[index] as WorkItem;
  if (item.held) return transaction;
  const fence = (transaction.fence ?? 0) + 1;
  const due = item.dueMs === undefined ? madeDue(item, at) : { ...item, dueMs: at.nowMs };
  const held = { fence, actor, atMs: at.nowMs };
  return { ...transaction, fence, work: transaction.work.with(index, { ...due, held }) };
}

export function release(transaction: Transaction, index: number, { nowMs }: Moment): Transaction {
  const { work } = transaction;
  const item = work[index] as WorkItem;
  if (!item.held) return transaction;
  const { branch, phase, after } = item;
  // Only its fence was allowed to go before the work that it is behind, so all that has befallen it was the fence's.
  const isBehind = after?.some((leader) => !work[leader]?.done);
  const released = isBehind ? { branch, phase, after } : { ...item, dueMs: nowMs, held: undefined };
  return { ...transaction, work: work.with(index, released) };
}

/** The barrier's answer that the work has not committed, and now cannot. One for an earlier hold counts for nothing. */
export function noteFenced(transaction: Transaction, index: number, holder: string, fenced: Fenced): Transaction {
  return changeHeldWork(transaction, index, holder, ({ held }) => {
    if (!held || fenced.fence < held.fence) return { lease: undefined };
    const finding = fenced.external ? 'external' : 'notCommitted';
    return { lease: undefined, dueMs: NO_DEADLINE_MS, held: { ...held, finding } };
  });
}

/** Follows any other outcome of work that is held. */
export function hurryFence(transaction: Transaction, index: number, { nowMs }: Moment): Transaction {
  const item = transaction.work[index];
  if (!item?.held || item.held.finding || (item.dueMs ?? 0) <= nowMs + FENCE_RETRY_MS) return transaction;
  return { ...transaction, work: transaction.work.with(index, { ...item, dueMs: nowMs + FENCE_RETRY_MS }) };
}
