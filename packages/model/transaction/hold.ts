// What a service can do with a prepared transaction besides a plain decision: extend its hold, or confirm it with a value.
import { quote } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { isEncrypted, keyNameOf } from '../codec/sealed-payload.js';
import { checkTopic } from '../message/names.js';
import { confirm } from './decision.js';
import {
  type Branch,
  type DecisionValue,
  decisionOf,
  NOTICE_BRANCH,
  type OnSettled,
  type Transaction,
} from './model.js';
import { branchesWithoutWork, checkRoomForPayload, refuseIfCancelled } from './tree.js';
import type { Moment } from './work.js';

export const VALUE_UNREAD =
  'a transaction was confirmed with a value that no confirm read, so it had no effect: read tercet.branch.decision';

/** One that is still `trying` is left as it is. `age` comes first, so a hold that has ended is cancelled by now. */
export function extendHold(transaction: Transaction, holdMs: number, { nowMs }: Moment): Transaction {
  refuseIfCancelled(transaction);
  const { id: transactionId, status, holdUntilMs } = transaction;
  if (decisionOf(status)) {
    const message = `Transaction ${transactionId} is already confirmed, so it has no hold to extend.`;
    throw new TercetError('CONFLICT', message, { transactionId });
  }
  if (holdUntilMs === undefined || nowMs + holdMs <= holdUntilMs) return transaction;
  return { ...transaction, holdUntilMs: nowMs + holdMs, extendedMs: nowMs };
}

/** The value is part of the decision: a repeat must bring the same one, and none if there was none. */
export function confirmHold(transaction: Transaction, value: DecisionValue | undefined, at: Moment): Transaction {
  refuseOtherValue(transaction, value);
  if (!value || transaction.status !== 'prepared') return confirm(transaction, at);
  refuseUnreadable(transaction, value);
  checkRoomForPayload(transaction, value.payload + (transaction.result ?? ''));
  return confirm({ ...transaction, value }, at);
}

function refuseOtherValue(transaction: Transaction, value: DecisionValue | undefined): void {
  const { id: transactionId, status, value: standing } = transaction;
  if (decisionOf(status) !== 'confirm' || standing?.digest === value?.digest) return;
  const first = !standing ? 'with no value' : value ? 'with another value' : 'with a value, and this confirm has none';
  const message = `Transaction ${transactionId} was already confirmed ${first}. That decision stands. Repeat a confirm with the same value.`;
  throw new TercetError('CONFLICT', message, { transactionId });
}

/** Whether every confirm is known to have run without a look at the value. */
export function isValueUnread({ value, work }: Transaction): boolean {
  if (!value) return false;
  return work.every(({ branch, phase, valueUnread }) => valueUnread || phase !== 'confirm' || branch === NOTICE_BRANCH);
}

/** A service checks these to fail early, the coordinator to be safe. */
export function checkTopics({ confirmed, cancelled }: Omit<OnSettled, 'database'>): void {
  const topics = [confirmed, cancelled].filter((topic) => topic !== undefined);
  if (topics.length === 0) {
    throw new TercetError('INVALID_ARGUMENT', 'onSettled names no topic. Give confirmed, cancelled or both.');
  }
  topics.forEach(checkTopic);
}

/** After the decision it would be too late: a confirm would take all that it reserved, or be stuck. */
function refuseUnreadable(transaction: Transaction, value: DecisionValue): void {
  const { id: transactionId, branches } = transaction;
  const payload = Buffer.from(value.payload, 'base64');
  const keyName = isEncrypted(payload) ? keyNameOf(payload) : undefined;
  for (const index of branchesWithoutWork(transaction)) {
    const { service, action, takesValue, keyNames } = branches[index] as Branch;
    const refuse = (problem: string, remedy: string): never => {
      const message = `Transaction ${transactionId} cannot be confirmed with a value: ${problem}. It is still held. Confirm it without a value or cancel it, and ${remedy}.`;
      throw new TercetError('INVALID_ARGUMENT', message, { transactionId });
    };
    if (!takesValue) {
      const problem = `${service}'s ${action} was reserved through an older library or coordinator, and its confirm would ignore the value`;
      refuse(problem, `upgrade Tercet in ${service}`);
    }
    if (keyName !== undefined && service !== transaction.service && !keyNames?.includes(keyName)) {
      const problem = `${service} did not have the encryption key ${quote(keyName)} at its try, and could not read the value`;
      refuse(problem, 'give these services a key in common');
    }
  }
}
