// What an operator can do to a transaction. None reverses a decision, and each returns its input if it has nothing to do.
import { shorten } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { cancel } from './decision.js';
import { decisionOf, NOTICE_BRANCH, NOTICE_POSITION, noticeOf, type Transaction, type WorkItem } from './model.js';
import { extendHold } from './hold.js';
import { completeStep, isOutcomeUnknown, overrule } from './saga.js';
import { completeWork, isUnclaimed, type Moment } from './work.js';

/** Ends every wait for a retry. Work stays flagged as stuck until it succeeds. */
export function retryNow(transaction: Transaction, { nowMs }: Moment): Transaction {
  const isBackingOff = (item: WorkItem): boolean => isUnclaimed(item) && item.dueMs > nowMs;
  if (!transaction.work.some(isBackingOff)) return transaction;
  return {
    ...transaction,
    work: transaction.work.map((item) => (isBackingOff(item) ? { ...item, dueMs: nowMs } : item)),
  };
}

/** For a point of no return whose outcome is unknown, this is the operator's word that it did not happen. */
export function cancelByOperator(
  transaction: Transaction,
  { actor, reason }: { actor: string; reason?: string },
  at: Moment,
): Transaction {
  refuseIfConfirmed(transaction);
  const message = shorten(`the operator ${actor} cancelled it${reason === undefined ? '.' : `: ${reason}`}`);
  const why = {
    kind: 'operator',
    service: transaction.service,
    message,
    by: { kind: 'operator', name: actor },
  } as const;
  return overrule(transaction, why, at) ?? cancel(transaction, why, at);
}

/** Unlike a service, an operator is not kept waiting for the tries to end, and is told of a cancel as a `CONFLICT`. */
export function extendByOperator(transaction: Transaction, holdMs: number, at: Moment): Transaction {
  const { id: transactionId, status } = transaction;
  if (status === 'prepared') return extendHold(transaction, holdMs, at);
  const message = `Transaction ${transactionId} is ${status}, and only a prepared one has a hold to extend.`;
  throw new TercetError('CONFLICT', message, { transactionId });
}

export function refuseIfConfirmed({ id: transactionId, status, saga }: Transaction): void {
  if (decisionOf(status) !== 'confirm') return;
  const standing = saga ? 'past its point of no return' : 'already confirmed';
  const message = `Transaction ${transactionId} is ${standing}, and a decision is final. Undo it with a new transaction.`;
  throw new TercetError('CONFLICT', message, { transactionId });
}

/**
 * Marks a branch's confirm or cancel as done, so that it is never sent again. So too a saga's step past the point of no
 * return, which can only go forward, and one whose outcome is unknown. A step's result is then undefined. A notice is then
 * never published.
 */
export function resolveByHand(
  transaction: Transaction,
  { position, actor, reason }: { position: string; actor: string; reason: string },
  at: Moment,
): Transaction {
  const { id: transactionId } = transaction;
  const isNotice = position === NOTICE_POSITION && noticeOf(transaction) !== undefined;
  const branch = isNotice ? NOTICE_BRANCH : transaction.branches.findIndex((each) => each.position === position);
  if (branch < 0 && !isNotice) {
    throw new TercetError('NOT_FOUND', `Transaction ${transactionId} has no branch at ${position}.`, { transactionId });
  }
  const index = transaction.work.findLastIndex((each) => each.branch === branch);
  const item = transaction.work[index];
  // Once a saga is decided, a run is either past the point of no return or the undoing of a workflow's transaction.
  const isPastNoReturn =
    item?.phase === 'run' &&
    (decisionOf(transaction.status) === 'confirm' || transaction.branches[branch]?.step?.role === 'undo');
  const isForwardStep = isPastNoReturn || (item !== undefined && isOutcomeUnknown(transaction, item));
  if (!item || !(isForwardStep || item.phase === 'confirm' || item.phase === 'cancel')) {
    const message = `The branch at ${position} of transaction ${transactionId} has no confirm or cancel to resolve, and is no step whose outcome is unknown. Retry the transaction, or cancel it first.`;
    throw new TercetError('CONFLICT', message, { transactionId });
  }
  if (item.done) return transaction;
  const work = transaction.work.map((each) => {
    if (each === item) return { ...item, resolved: { actor, reason, atMs: at.nowMs } };
    // What was behind it stays behind whatever it was itself waiting for.
    return item.after && each.after?.includes(index) ? { ...each, after: [...each.after, ...item.after] } : each;
  });
  const marked = { ...transaction, work };
  return isForwardStep ? completeStep(marked, index, '', at) : completeWork(marked, index, at);
}
