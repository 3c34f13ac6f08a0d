// Each makes one change through the ledger, and says what came of it.
import type { ActionResult, BranchResolution, HoldExtension, TransactionAction } from '../../admin-api/contract.js';
import { branchOf, type Transaction } from '../../model/transaction/model.js';
import { cancelByOperator, extendByOperator, resolveByHand, retryNow } from '../../model/transaction/operator.js';
import { isUnclaimed } from '../../model/transaction/work.js';
import type { Change } from '../transactions/change-queue.js';
import type { Ledger } from '../transactions/ledger.js';

const WAS_RUNNING = ' Its handler was running, and may yet take effect: check the service.';

export async function retry(
  ledger: Ledger,
  { transactionId }: TransactionAction,
  isPaused: (service: string) => boolean,
): Promise<ActionResult> {
  const { changed, after } = await apply(ledger, transactionId, retryNow);
  const waitedFor = after.work.filter(isUnclaimed).map((item) => branchOf(after, item).service);
  const paused = waitedFor.find(isPaused);
  if (paused !== undefined)
    return { changed, message: `Its work is due, but ${paused} is paused. Resume that service.` };
  if (changed) return { changed, message: 'Its work is being retried now.' };
  if (waitedFor.length === 0) return { changed, message: 'It has no work that is waiting for a retry.' };
  return { changed, message: `Its work is already due, and waits for an instance of ${waitedFor[0]} to take it.` };
}

export async function cancel(
  ledger: Ledger,
  { transactionId, reason }: TransactionAction,
  actor: string,
): Promise<ActionResult> {
  const { changed, before, after } = await apply(ledger, transactionId, (transaction, at) =>
    cancelByOperator(transaction, { actor, reason }, at),
  );
  if (after.reason)
    return { changed, message: changed ? 'It is decided to cancel.' : `It is already ${after.status}.` };
  if (after.work.at(-1)?.ruledOut) {
    const warning = changed && before.work.some((item) => item.lease) ? WAS_RUNNING : '';
    const message = `It will be cancelled on your word that its point of no return did not happen, unless a run has succeeded since.${warning}`;
    return { changed, message };
  }
  return { changed, message: 'Its point of no return has been sent. It will be cancelled unless that step succeeded.' };
}

export async function extend(ledger: Ledger, { transactionId, holdMs }: HoldExtension): Promise<ActionResult> {
  const { changed, after } = await apply(ledger, transactionId, (transaction, at) =>
    extendByOperator(transaction, holdMs, at),
  );
  const end = new Date(after.holdUntilMs ?? 0).toISOString();
  return { changed, message: changed ? `Its hold now ends at ${end}.` : `Its hold already lasts until ${end}.` };
}

export async function resolve(
  ledger: Ledger,
  { transactionId, position, reason }: BranchResolution,
  actor: string,
): Promise<ActionResult> {
  const { changed, before } = await apply(ledger, transactionId, (transaction, at) =>
    resolveByHand(transaction, { position, actor, reason }, at),
  );
  if (!changed) return { changed, message: `The branch at ${position} is already done.` };
  const wasOut = before.work.some((item) => item.lease && branchOf(before, item).position === position);
  const warning = wasOut ? WAS_RUNNING : '';
  return { changed, message: `The branch at ${position} is marked as done, and will not be sent again.${warning}` };
}

/** A change can be applied several times, and the last is the one that the ledger answers for. */
async function apply(
  ledger: Ledger,
  transactionId: string,
  change: Change,
): Promise<{ changed: boolean; before: Transaction; after: Transaction }> {
  let before: Transaction | undefined;
  let changed = false;
  const after = await ledger.update(transactionId, (transaction, at) => {
    const next = change((before = transaction), at);
    changed = next !== transaction;
    return next;
  });
  return { changed, before: before ?? after, after };
}
