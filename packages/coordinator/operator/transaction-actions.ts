// Each makes one change through the ledger, and says what came of it.
import type {
  ActionResult,
  BranchAction,
  BranchResolution,
  HoldExtension,
  HoldResult,
  SagaSignal,
  TransactionAction,
} from '../../admin-api/contract.js';
import { toBase64 } from '../../kit/bytes.js';
import { type Clock, sleep } from '../../kit/environment.js';
import { TercetError } from '../../kit/errors.js';
import { Codec } from '../../model/codec/codec.js';
import { withLargeIntegers } from '../../model/message/large-integers.js';
import { branchOf, type Transaction, type WorkItem } from '../../model/transaction/model.js';
import {
  cancelByOperator,
  extendByOperator,
  holdByOperator,
  latestWorkAt,
  redoByOperator,
  releaseByOperator,
  resolveByHand,
  retryNow,
  signalByOperator,
} from '../../model/transaction/operator.js';
import { isUnclaimed } from '../../model/transaction/work.js';
import type { Change } from '../transactions/change-queue.js';
import type { Ledger } from '../transactions/ledger.js';

const WAS_RUNNING = ' Its handler was running, and may yet take effect: check the service.';

/** Several of another coordinator's scans, and well within a request's time. */
const FENCE_WAIT_MS = 4_000;
const FENCE_POLL_MS = 50;

/** Why a service cannot be expected to answer, if it cannot. It completes "It is unknown, because ...". */
export type Obstacle = (service: string) => Promise<string | undefined>;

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
  if (after.work.some(({ held, done }) => held && !done)) return { changed, message: 'Its work is held. Release it.' };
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
  if (!changed)
    return {
      changed,
      message: `The branch at ${position} is already done. If its handler ran, make no change by hand.`,
    };
  const item = before.work[latestWorkAt(before, position)] as WorkItem;
  const warning = item.lease ? WAS_RUNNING : '';
  return {
    changed,
    message: `${resolvedText(position)}, and its ${phaseText(item)} will not be sent again.${warning}`,
  };
}

/** The doctor finds a resolve in the audit log by these words, so they never change. */
export function resolvedText(position: string): string {
  return `The branch at ${position} is marked as done`;
}

export async function hold(
  ledger: Ledger,
  { transactionId, position }: BranchAction,
  actor: string,
  { clock, obstacle }: { clock: Clock; obstacle: Obstacle },
): Promise<HoldResult> {
  const { changed, after } = await apply(ledger, transactionId, (transaction, at) =>
    holdByOperator(transaction, position, actor, at),
  );
  const index = latestWorkAt(after, position);
  let item = after.work[index] as WorkItem;
  const { service } = branchOf(after, item);
  const why = await obstacle(service);
  const endMs = clock.monotonicMs() + (why === undefined ? FENCE_WAIT_MS : 0);
  while (!item.done && item.held && !item.held.finding && clock.monotonicMs() < endMs) {
    await sleep(clock, FENCE_POLL_MS);
    item = (await ledger.refresh(transactionId)).work[index] as WorkItem;
  }
  const subject = `The ${phaseText(item)} at ${position}`;
  // A run is also closed when its saga gives it up.
  if (item.doneMs !== undefined) {
    const how = item.resolved ? 'was resolved by hand' : `has committed in ${service}, or had nothing to do there`;
    return { changed, finding: 'committed', message: `${subject} ${how}. Make no change by hand.` };
  }
  const finding = (item.done ? undefined : item.held?.finding) ?? 'unknown';
  const messages = {
    notCommitted: `${subject} is held. It has not committed in ${service}, and now cannot. Make its change by hand and resolve it, or release it.`,
    external: `${subject} is held, and will not start again. It acts outside the database, so it may have had its effect: ask the other system. Then resolve it, or release it.`,
    unknown:
      item.done || !item.held
        ? `${subject} has moved on meanwhile, and is not held. Look at it again.`
        : `${subject} is held, but whether it has committed is unknown, because ${why ?? `${service} has not answered yet`}. Make no change by hand until that is known.`,
  };
  const timeout = after.status === 'trying' ? " Its saga's timeout still runs." : '';
  return { changed, finding, message: messages[finding] + timeout };
}

export async function release(ledger: Ledger, { transactionId, position }: BranchAction): Promise<ActionResult> {
  const { changed } = await apply(ledger, transactionId, (transaction, at) =>
    releaseByOperator(transaction, position, at),
  );
  return {
    changed,
    message: `The branch at ${position} ${changed ? 'is released, and its handler will run' : 'is not held'}.`,
  };
}

export async function redo(ledger: Ledger, { transactionId, position }: BranchAction): Promise<ActionResult> {
  const { changed } = await apply(ledger, transactionId, (transaction, at) =>
    redoByOperator(transaction, position, at),
  );
  const standing = changed ? 'is being sent again. It takes effect only if its database lacks it' : 'is not done yet';
  return { changed, message: `The branch at ${position} ${standing}.` };
}

export async function signal(ledger: Ledger, { transactionId, step, value }: SagaSignal): Promise<ActionResult> {
  const encoded = value === undefined ? '' : toBase64(new Codec().encode(parsed(value), "the signal's value"));
  const { changed } = await apply(ledger, transactionId, (transaction, at) =>
    signalByOperator(transaction, step, encoded, at),
  );
  return {
    changed,
    message: changed ? `The signal ${step} is sent.` : `The wait for ${step} is over, so this had no effect.`,
  };
}

function phaseText({ phase }: WorkItem): string {
  return phase === 'resolve' ? 'run' : phase;
}

function parsed(json: string): unknown {
  try {
    return withLargeIntegers(JSON.parse(json), Buffer.from(json), true);
  } catch {
    // The parser's own message quotes the value, which would go into the audit log.
    throw new TercetError('INVALID_ARGUMENT', 'The value is not JSON. Text needs its double quotes, as in "yes".');
  }
}

/** A change can be applied several times, and the last is the one that the ledger answers for. */
export async function apply(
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
