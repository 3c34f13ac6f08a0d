// Deciding, extending and asking about a transaction from outside it.
import { checkInteger, invalid, overLimit } from '../../kit/checks.js';
import { MESSAGE_MAX_CHARS } from '../../kit/error-text.js';
import { hasCode, type Reason, TercetError } from '../../kit/errors.js';
import { checkRef } from '../../model/checks.js';
import { HOLD_MAX_MS } from '../../model/limits.js';
import type { DecideRequest, OpenStep, Phase, Ref, Status, TransactionState } from '../../model/rpc/index.js';
import { VALUE_UNREAD } from '../../model/transaction/hold.js';
import { checkOptionNames } from '../options.js';
import { orOnItsWay, type Service } from '../service.js';
import { decisionSpan, noteTransaction, traced } from '../tracing.js';
import { askWithEach } from '../values/payloads.js';
import {
  checkWait,
  finishWait,
  firstWaitMs,
  outcomeUnknown,
  type SignalOptions,
  type WaitOptions,
  waitUntil,
} from './waiting.js';

/** What the log says of a transaction or a saga. */
export interface TransactionStatus {
  readonly transactionId: string;
  readonly status: Status;
  /** Its phase two keeps failing or has waited long. It is still retried. */
  readonly stuck: boolean;
  /** Why it was cancelled, if it was. */
  readonly reason: Reason | undefined;
  /** From `tercet.status`: the end of its hold or of a saga's timeout, if it has one, by the log's clock. */
  readonly expiresAt?: Date;
  /** From `tercet.status`, for a saga that has not ended: the step that it is at, or those that run in parallel. */
  readonly steps?: readonly StepStatus[];
}

/** A step that a saga is at. */
export interface StepStatus {
  readonly name: string;
  /** The service that runs it. */
  readonly service: string;
  readonly phase: 'run' | 'compensate';
  /**
   * Its `signal`; the end of a workflow's `sleep`; its `handler`, which is running; the time of a `retry`; a place within its `limit`; or an `instance`
   * that offers the step and has room for it. Later releases may add others.
   */
  readonly waitsFor: 'signal' | 'sleep' | 'handler' | 'retry' | 'limit' | 'instance';
  /** When a sleep, or the wait for a signal or a retry, ends, by the log's clock. */
  readonly until?: Date;
  /** Why it last failed, if it has. */
  readonly lastError?: string;
}

/** The options of `tercet.confirm`. */
export interface ConfirmOptions extends WaitOptions {
  /**
   * Stored with the decision, and read by every confirm as `tercet.branch.decision`. A confirm cannot refuse, so check
   * it first. If any branch was made by an older library, or by a service that could not decrypt it, this is `INVALID_ARGUMENT` and nothing is decided.
   */
  value?: unknown;
}

/** The options of `tercet.cancel`. */
export interface CancelOptions extends WaitOptions {
  /** Becomes the `message` of the transaction's `Reason`. At most 500 characters, which are never encrypted. */
  reason?: string;
}

/** The options of `tercet.extend`. */
export interface ExtendOptions extends SignalOptions {
  /** From now. */
  holdMs: number;
}

/** What `tercet.extend` resolves to. */
export interface Extended {
  readonly transactionId: string;
  /** When the hold ends, by the log's clock. */
  readonly expiresAt: Date;
}

type Ask = (ref: Ref) => Promise<TransactionState>;

export async function confirm<Tx>(service: Service<Tx>, ref: Ref, options: ConfirmOptions): Promise<TransactionStatus> {
  checkOptionNames('tercet.confirm()', options, ['wait', 'signal', 'value']);
  refuseOptionInRef('confirm', ref, 'value');
  const { value } = options;
  if (value === undefined) return await decide(service, ref, 'confirm', options, (send) => send({}));
  const { payloads, codec } = service;
  const what = 'the value of a confirm';
  const sealings = payloads.encodeWithEachKey(value, what);
  const digest = codec.digest(value, what);
  return await decide(service, ref, 'confirm', options, (send) =>
    askWithEach(sealings, 'INVALID_ARGUMENT', (payload) =>
      payloads.withDigest(digest, (form) => send({ value: { payload, digest: form } })),
    ),
  );
}

export async function cancel<Tx>(service: Service<Tx>, ref: Ref, options: CancelOptions): Promise<TransactionStatus> {
  checkOptionNames('tercet.cancel()', options, ['wait', 'signal', 'reason']);
  refuseOptionInRef('cancel', ref, 'reason');
  const reason = reasonOf(service.name, options.reason);
  return await decide(service, ref, 'cancel', options, (send) => send({ reason }));
}

export async function extend<Tx>(service: Service<Tx>, ref: Ref, options: ExtendOptions): Promise<Extended> {
  checkOptionNames('tercet.extend()', options, ['holdMs', 'signal']);
  checkWait(options);
  const { holdMs } = options;
  checkInteger('holdMs', holdMs, 1, HOLD_MAX_MS);
  const ask: Ask = (ref) => service.link.request({ op: 'extend', ref, service: service.name, holdMs });
  const { transactionId, expiresMs = NaN } = await service.activity.during(() =>
    askOnceSealed(service, ref, options, ask),
  );
  return { transactionId, expiresAt: new Date(expiresMs) };
}

/** A confirm that dropped its value would take all. A ref with more fields is a caller's own record, which may have any. */
function refuseOptionInRef(call: Phase, ref: Ref, option: 'value' | 'reason'): void {
  if (typeof ref !== 'object' || ref === null || !Object.hasOwn(ref, option)) return;
  if (Object.keys(ref).some((name) => !['key', 'wait', 'signal', option].includes(name))) return;
  const message = `tercet.${call}() takes ${option} in its second argument. Write tercet.${call}({ key }, { ${option} }).`;
  throw new TercetError('INVALID_ARGUMENT', message);
}

function reasonOf(service: string, message: string | undefined): Reason {
  // With no `by`, it suits any coordinator. A newer one adds that itself.
  if (message === undefined) return { kind: 'operator', service, message: 'tercet.cancel() was called.' };
  if (typeof message !== 'string' || message.trim() === '') throw invalid('reason', message, 'text that is not blank');
  if (message.length > MESSAGE_MAX_CHARS) throw overLimit('reason', message.length, MESSAGE_MAX_CHARS, 'characters');
  return { kind: 'operator', service, message, by: { kind: 'service', name: service } };
}

function decide<Tx>(
  service: Service<Tx>,
  ref: Ref,
  decision: Phase,
  options: WaitOptions,
  ask: (
    send: (terms: Pick<DecideRequest, 'reason' | 'value'>) => Promise<TransactionState>,
  ) => Promise<TransactionState>,
): Promise<TransactionStatus> {
  checkWait(options);
  const { link, name, activity, environment } = service;
  const waitMs = firstWaitMs(service, options);
  const run = async (): Promise<TransactionStatus> => {
    const decided = await askOnceSealed(service, ref, options, (ref) => {
      const send = (): Promise<TransactionState> =>
        ask((terms) => link.request({ op: 'decide', ref, service: name, decision, ...terms, waitMs }));
      return decision === 'cancel' ? orOnItsWay(service, ref, 'here', send) : send();
    });
    const state = await finishWait(service, decided, options);
    if (state.valueUnread) environment.logger.warn({ transactionId: state.transactionId }, VALUE_UNREAD);
    return statusOf(service, state);
  };
  return activity.during(() => traced(decisionSpan(decision), run));
}

/** A request that finds the transaction still trying has done nothing, and is made again when that has ended. */
async function askOnceSealed<Tx>(
  service: Service<Tx>,
  given: Ref,
  { signal }: SignalOptions,
  ask: Ask,
): Promise<TransactionState> {
  service.context.refuseInWorkflow('A decision on a transaction');
  service.refuseUnlessRunning();
  let ref = copyOf(given);
  try {
    for (;;) {
      const state = await ask(ref);
      noteTransaction(state.transactionId);
      if (state.status !== 'trying') return state;
      // By id from here on, since the key may pass to a fresh run.
      ref = state.transactionId;
      await waitUntil(service, state, 'sealed', { signal });
    }
  } catch (error) {
    const wasAborted = signal?.aborted && error === signal.reason;
    if (!wasAborted && !hasCode(error, 'UNAVAILABLE') && !hasCode(error, 'INTERNAL')) throw error;
    throw outcomeUnknown(typeof ref === 'string' ? ref : undefined, error);
  }
}

export async function findStatus<Tx>(service: Service<Tx>, ref: Ref): Promise<TransactionStatus | undefined> {
  const { link, name } = service;
  try {
    const request = { op: 'status', ref: copyOf(ref), service: name, waitMs: 0 } as const;
    const state = await orOnItsWay(service, request.ref, 'here', () => link.request(request));
    const settled = link.sawSettled(state.transactionId) && ({ status: 'confirmed', stuck: false } as const);
    return {
      ...statusOf(service, state),
      ...expiryOf(state),
      ...(settled || (state.steps && { steps: state.steps.map(stepStatusOf) })),
    };
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return undefined;
    throw error;
  }
}

function stepStatusOf({ name, service, compensating, waitsFor, untilMs, lastError }: OpenStep): StepStatus {
  return {
    name,
    service,
    phase: compensating ? 'compensate' : 'run',
    waitsFor,
    ...(untilMs !== undefined && { until: new Date(untilMs) }),
    ...(lastError !== undefined && { lastError }),
  };
}

export function copyOf(ref: Ref): Ref {
  checkRef(ref);
  return typeof ref === 'string' ? ref : { key: ref.key };
}

/** Nothing at all if the coordinator names no time, as an older one never does. */
export function expiryOf({ expiresMs }: TransactionState): { expiresAt?: Date } {
  return expiresMs === undefined ? {} : { expiresAt: new Date(expiresMs) };
}

/** The subscriber of an `onSettled` message may ask before the log has heard that it was published. */
export function statusOf<Tx>({ refusals }: Service<Tx>, state: TransactionState): TransactionStatus {
  const { transactionId, status, stuck, reason, publishing } = state;
  const final = reason ? 'cancelled' : 'confirmed';
  return { transactionId, status: publishing ? final : status, stuck, reason: reason && refusals.open(reason) };
}
