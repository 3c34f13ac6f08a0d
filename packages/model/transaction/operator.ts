// What an operator can do to a transaction. None reverses a decision, and each returns its input if it has nothing to do.
import { quote, shorten } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { cancel } from './decision.js';
import { canBeFenced, hold, release } from './fence.js';
import {
  branchOf,
  decisionOf,
  NOTICE_BRANCH,
  NOTICE_POSITION,
  noticeOf,
  type Transaction,
  type WorkItem,
} from './model.js';
import { extendHold } from './hold.js';
import { addSignal, completeStep, isOutcomeUnknown, overrule, sentPointOfNoReturn } from './saga.js';
import { completeWork, isUnclaimed, type Moment, progress } from './work.js';

/** Ends every wait for a retry, but no hold. Work stays flagged as stuck until it succeeds. */
export function retryNow(transaction: Transaction, { nowMs }: Moment): Transaction {
  const isBackingOff = (item: WorkItem): boolean => isUnclaimed(item) && item.dueMs > nowMs && !item.held;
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

/** One of many is given no thought of its own, so this leaves whatever may have had its effect, or is being repaired. */
export function cancelInBulk(
  transaction: Transaction,
  who: { actor: string; reason?: string },
  at: Moment,
): Transaction {
  const mayHavePassed = decisionOf(transaction.status) || sentPointOfNoReturn(transaction) !== undefined;
  const needsThought = transaction.work.some(
    (item) => !item.done && (item.held ?? isOutcomeUnknown(transaction, item)),
  );
  return mayHavePassed || needsThought ? transaction : cancelByOperator(transaction, who, at);
}

/** In the name of the saga's own service, which any step takes. A workflow would keep one that is misspelt. */
export function signalByOperator(transaction: Transaction, name: string, value: string, at: Moment): Transaction {
  const { id: transactionId, service, saga, branches } = transaction;
  const names = branches.flatMap(({ step }) => (step?.signal && step.role !== 'sleep' ? step.name : []));
  if (names.includes(name) && decisionOf(transaction.status) !== 'cancel') {
    return addSignal(transaction, { name, value, service }, at);
  }
  const problem = !saga
    ? 'is no saga, and takes no signals.'
    : names.includes(name)
      ? 'is cancelled.'
      : `does not wait for the signal ${quote(name)}. Its signals${saga.flow ? ' so far' : ''} are: ${names.map(quote).join(', ') || 'none'}.`;
  throw new TercetError('CONFLICT', `Transaction ${transactionId} ${problem}`, { transactionId });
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
  const [index, item] = workToResolve(transaction, position);
  if (item.done) return transaction;
  if (!item.held && transaction.work.some(({ branch, held }) => held && branch === item.branch)) {
    const problem = `has moved on since it was held, as when its saga times out, so this would mark its ${item.phase} as done. Look at it again. If you mean that, hold it first.`;
    throw refusal(transaction, position, problem);
  }
  const { work } = outOfTurn(transaction, index);
  const marked = { ...transaction, work: work.with(index, { ...item, resolved: { actor, reason, atMs: at.nowMs } }) };
  return isPhaseTwo(item) ? completeWork(marked, index, at) : completeStep(marked, index, '', at);
}

/** Holds work that `resolveByHand` could mark as done, so that no run of it can commit meanwhile. */
export function holdByOperator(transaction: Transaction, position: string, actor: string, at: Moment): Transaction {
  const [index, item] = workToResolve(transaction, position);
  if (item.done || item.held) return transaction;
  if (canBeFenced(transaction, item)) return hold(outOfTurn(transaction, index), index, actor, at);
  throw refusal(transaction, position, 'runs no handler of its own, so there is nothing to hold. Resolve it at once.');
}

export function releaseByOperator(transaction: Transaction, position: string, at: Moment): Transaction {
  const index = latestWorkAt(transaction, position);
  return index < 0 || transaction.work[index]?.done ? transaction : release(transaction, index, at);
}

/**
 * Sends a finished confirm or cancel again, for a database that has lost it. Where it is not lost, the barrier lets it
 * have no effect. The decision stands, and the transaction is unfinished until the work is done.
 */
export function redoByOperator(transaction: Transaction, position: string, at: Moment): Transaction {
  const { work, status } = transaction;
  const index = latestWorkAt(transaction, position);
  const item = work[index];
  if (!item || !isPhaseTwo(item) || !canBeFenced(transaction, item))
    throw refusal(transaction, position, 'has no confirm or cancel to send again.');
  if (item.resolved) throw refusal(transaction, position, 'was resolved by hand, so its handler must not run.');
  if (!item.done) return transaction;
  const reopened = work.with(index, { branch: item.branch, phase: item.phase, after: item.after });
  const unfinished = status === 'confirmed' ? 'confirming' : status === 'cancelled' ? 'cancelling' : status;
  return progress({ ...transaction, status: unfinished, finishedMs: undefined }, reopened, at);
}

/** The index of the latest work of the branch at a position, or -1 if it has none. */
export function latestWorkAt(transaction: Transaction, position: string): number {
  const { id: transactionId } = transaction;
  const isNotice = position === NOTICE_POSITION && noticeOf(transaction) !== undefined;
  const branch = isNotice ? NOTICE_BRANCH : transaction.branches.findIndex((each) => each.position === position);
  if (branch < 0 && !isNotice) {
    throw new TercetError('NOT_FOUND', `Transaction ${transactionId} has no branch at ${position}.`, { transactionId });
  }
  return transaction.work.findLastIndex((each) => each.branch === branch);
}

/** Whether a change made by hand can take this work's place. */
export function canBeResolved(transaction: Transaction, item: WorkItem): boolean {
  // Once a saga is decided, a run is either past the point of no return or the undoing of a workflow's transaction.
  const isPastNoReturn =
    item.phase === 'run' &&
    (decisionOf(transaction.status) === 'confirm' || branchOf(transaction, item).step?.role === 'undo');
  return isPhaseTwo(item) || isPastNoReturn || isOutcomeUnknown(transaction, item);
}

function workToResolve(transaction: Transaction, position: string): [number, WorkItem] {
  const index = latestWorkAt(transaction, position);
  const item = transaction.work[index];
  if (item && canBeResolved(transaction, item)) return [index, item];
  const problem =
    'has no confirm or cancel to resolve, and is no step whose outcome is unknown. Retry the transaction, or cancel it first.';
  throw refusal(transaction, position, problem);
}

/** Lets an item end before those that it waits for. What was behind it stays behind them. */
function outOfTurn(transaction: Transaction, index: number): Transaction {
  const { after: leaders = [] } = transaction.work[index] as WorkItem;
  const work = transaction.work.map((each) =>
    each.after?.includes(index) ? { ...each, after: [...new Set([...each.after, ...leaders])] } : each,
  );
  return { ...transaction, work };
}

function isPhaseTwo({ phase }: WorkItem): boolean {
  return phase === 'confirm' || phase === 'cancel';
}

function refusal({ id: transactionId }: Transaction, position: string, problem: string): TercetError {
  const message = `The branch at ${position} of transaction ${transactionId} ${problem}`;
  return new TercetError('CONFLICT', message, { transactionId });
}
