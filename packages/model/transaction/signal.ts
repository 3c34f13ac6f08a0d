// Who may send a signal, for lists and workflows alike.
import { quote } from '../../kit/checks.js';
import { cancelledError, TercetError } from '../../kit/errors.js';
import type { Signal, Transaction } from './model.js';
import type { Step } from './plan.js';

export function maySignal(transaction: Transaction, step: Step | undefined, sender: string): boolean {
  return sender === transaction.service || (step?.signalFrom?.includes(sender) ?? true);
}

/** Throws unless the saga takes signals, and the step, if it is known yet, takes one from this sender. */
export function refuseSignal(transaction: Transaction, step: Step | undefined, { name, service }: Signal): void {
  const { id: transactionId, reason } = transaction;
  if (!maySignal(transaction, step, service)) {
    const message = `${service} may not send the signal ${quote(name)} to saga ${transactionId}. Only ${transaction.service} and the services in that step's from may.`;
    throw new TercetError('PERMISSION_DENIED', message, { transactionId });
  }
  if (reason) throw cancelledError(transactionId, reason);
}
