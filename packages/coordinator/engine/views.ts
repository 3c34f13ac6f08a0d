// What callers and operators are shown of a transaction.
import type { BranchDetail, TransactionDetail, TransactionState } from '../../core/messages.js';
import { expiryMs } from '../../core/transaction/decision.js';
import { isStuck, type Transaction, type WorkItem } from '../../core/transaction/model.js';

/** The result goes only to the service that stored it, if that is the `asker`. */
export function stateOf(transaction: Transaction, nowMs: number, asker?: string): TransactionState {
  const { id, status, reason, deadlineMs, result, service } = transaction;
  return {
    transactionId: id,
    status,
    stuck: isStuck(transaction),
    reason,
    remainingMs: deadlineMs - nowMs,
    result: result !== undefined && asker === service ? Buffer.from(result, 'base64') : undefined,
  };
}

export function detailOf(transaction: Transaction): TransactionDetail {
  const { id, kind, service, key, status, createdMs, reason } = transaction;
  const workOf = new Map(transaction.work.map((item) => [item.branch, item]));
  const branches = transaction.branches.map(({ position, service, action, database }, index): BranchDetail => {
    const item = workOf.get(index);
    const state = branchState(item);
    const { phase, failures = 0, lastError, dueMs } = item ?? {};
    return {
      position,
      service,
      action,
      database,
      phase,
      state,
      failures,
      lastError,
      dueMs: state === 'waiting' ? dueMs : undefined,
    };
  });
  const stuck = isStuck(transaction);
  return {
    transactionId: id,
    kind,
    service,
    key,
    status,
    stuck,
    createdMs,
    reason,
    deadlineMs: expiryMs(transaction),
    branches,
  };
}

function branchState(item: WorkItem | undefined): BranchDetail['state'] {
  if (!item) return 'registered';
  if (item.done) return 'done';
  if (item.lease) return 'running';
  return item.dueMs === undefined ? 'blocked' : 'waiting';
}
