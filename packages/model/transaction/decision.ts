// The one decision. Each function returns the same object when there is nothing to change.
import type { Reason } from '../../kit/errors.js';
import type { Usage } from '../rpc/index.js';
import { decisionOf, type Transaction } from './model.js';
import { lateReason, sagaExpiryMs, stopSaga } from './saga.js';
import { branchesWithoutWork, checkRoomForPayload, checkTree, explanationOf } from './tree.js';
import { addWork, ageWork, type Moment, nextAgeingMs } from './work.js';
import { isWorkflow, wake } from './workflow.js';

export interface Commit {
  readonly used: Usage;
  readonly result?: string;
  readonly holdMs?: number;
  /** Until the wait for reports is over, a missing one leaves the transaction as it is. */
  readonly mayWait: boolean;
  /** Whether the coordinator that decides is the transaction's `home`. */
  readonly isAtHome?: boolean;
}

export function commit(transaction: Transaction, request: Commit, at: Moment): Transaction {
  const { used, result, holdMs, mayWait, isAtHome } = request;
  if (transaction.status !== 'trying') return transaction;
  if (result !== undefined) checkRoomForPayload(transaction, result);
  const check = checkTree(transaction, used, isAtHome);
  if (check.kind === 'whole') {
    const sealed = { ...transaction, status: 'prepared' as const, result };
    return holdMs === undefined
      ? confirm(sealed, at)
      : { ...sealed, preparedMs: at.nowMs, holdUntilMs: at.nowMs + holdMs };
  }
  if (check.kind === 'awaitingReport' && mayWait) return transaction;
  const reason: Reason = { kind: 'error', service: transaction.service, message: check.message };
  return cancel(transaction, explanationOf(transaction, check.position) ?? reason, at);
}

/** Only a prepared transaction has passed the check of its tree. */
export function confirm(transaction: Transaction, at: Moment): Transaction {
  if (transaction.status !== 'prepared') return transaction;
  return addWork(
    { ...transaction, status: 'confirming', decidedMs: at.nowMs },
    'confirm',
    branchesWithoutWork(transaction),
    at,
  );
}

export function cancel(transaction: Transaction, reason: Reason, at: Moment): Transaction {
  if (decisionOf(transaction.status)) return transaction;
  if (transaction.saga) return stopSaga(transaction, transaction.saga, reason, at);
  const reserved = branchesWithoutWork(transaction).reverse();
  return addWork({ ...transaction, status: 'cancelling', decidedMs: at.nowMs, reason }, 'cancel', reserved, at);
}

/** Does what the passing of time calls for. It comes before every other change. */
export function age(transaction: Transaction, at: Moment): Transaction {
  const aged = ageWork(isWorkflow(transaction) ? wake(transaction, at) : transaction, at);
  if (decisionOf(aged.status) || at.nowMs < expiryMs(aged)) return aged;
  if (aged.saga) return cancel(aged, lateReason(aged, at), at);
  const message =
    aged.status === 'prepared'
      ? 'its hold ended before it was confirmed.'
      : `it was not finished within its timeout of ${aged.deadlineMs - aged.createdMs} ms.`;
  return cancel(aged, { kind: 'timeout', service: aged.service, message }, at);
}

/** When `age` next has something to do or, for a finished transaction, when it finished. */
export function dueMs(transaction: Transaction): number {
  if (transaction.finishedMs !== undefined) return transaction.finishedMs;
  const ageingMs = nextAgeingMs(transaction);
  return decisionOf(transaction.status) ? ageingMs : Math.min(ageingMs, expiryMs(transaction));
}

function expiryMs(transaction: Transaction): number {
  if (transaction.saga) return sagaExpiryMs(transaction, transaction.saga);
  return transaction.holdUntilMs ?? transaction.deadlineMs;
}
