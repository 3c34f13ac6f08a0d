// Begins a transaction, runs its body and asks for the decision.
import { checkInteger } from '../../kit/checks.js';
import { checkKey } from '../../model/checks.js';
import { settlesWithin } from '../../kit/environment.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { newTransactionId, ROOT_POSITION } from '../../model/ids.js';
import { HOLD_MAX_MS, TIMEOUT_MAX_MS } from '../../model/limits.js';
import type { TransactionState, Usage } from '../../model/rpc/index.js';
import { expiryOf } from './decisions.js';
import { checkSettledTopics, onSettledOf, type SettledTopics } from './on-settled.js';
import { checkFlag } from '../options.js';
import type { StoredResult } from '../values/results.js';
import { type ScopeFailure, type Membership, Scope } from './scope.js';
import type { Service } from '../service.js';
import { currentTraceparent, decisionSpan, noteTransaction, traced } from '../tracing.js';
import { requestIn } from './unlogged-begin.js';
import {
  checkWait,
  finishWait,
  firstWaitMs,
  outcomeUnknown,
  type SignalOptions,
  waitForCancels,
  waitLikeFirstRun,
  type WaitOptions,
  waitUntil,
} from './waiting.js';

export interface StartOptions {
  /** Makes it run once: a repeat waits for the first run and gives its result. The result must then be encodable. */
  key?: string;
  /** Any encodable value that describes the request. A repeat of the key with another is a `CONFLICT`. */
  fingerprint?: unknown;
  /** If the key's run was cancelled, runs afresh once its cancels are done. */
  retryCancelled?: boolean;
  /** It is cancelled if the body has not ended by then. */
  timeoutMs?: number;
  /** The topics on which its end is published. With `confirmed`, the result must be encodable. */
  onSettled?: SettledTopics;
}

/** The options of `tercet.transaction`. */
export interface TransactionOptions extends StartOptions, WaitOptions {}

/** The options of `tercet.prepare`. */
export interface PrepareOptions extends StartOptions, SignalOptions {
  /** It is cancelled if it is not confirmed within this long of the body's end. A repeat of a key does not change it. */
  holdMs: number;
}

/** What `tercet.prepare` resolves to: the id to confirm or cancel by, and what its `fn` returned. */
export interface Prepared<T> {
  readonly transactionId: string;
  readonly result: T;
  /**
   * When the hold ends, by the log's clock. For a repeat of a key that is the first run's hold, whatever `holdMs` the
   * repeat gave. Absent if the coordinator is too old to say.
   */
  readonly expiresAt?: Date;
}

interface Options extends TransactionOptions {
  holdMs?: number;
  /** What the same request was known by before a rename. */
  formerFingerprints?: readonly unknown[];
}

/** The digests by which a repeat of a key is known for the same request. */
interface Fingerprints {
  readonly digest: string | undefined;
  readonly former: string[] | undefined;
}

export function checkStartOptions(options: Options): void {
  const { key, fingerprint, retryCancelled, timeoutMs, holdMs } = options;
  if (key !== undefined) checkKey(key);
  if (timeoutMs !== undefined) checkInteger('timeoutMs', timeoutMs, 1, TIMEOUT_MAX_MS);
  if ('holdMs' in options) checkInteger('holdMs', holdMs, 1, HOLD_MAX_MS);
  checkFlag('retryCancelled', retryCancelled);
  checkWait(options);
  checkSettledTopics(options.onSettled);
  if (key === undefined && (fingerprint !== undefined || retryCancelled)) {
    throw new TercetError(
      'INVALID_ARGUMENT',
      'fingerprint and retryCancelled describe repeats of a key. Give the key too.',
    );
  }
}

/** Runs a new transaction, or gives the outcome of the one that holds its key. With `holdMs` it stops at `prepared`. */
export function initiate<Tx, T>(
  service: Service<Tx>,
  body: (scope: Scope) => T | Promise<T>,
  options: Options,
): Promise<Prepared<T>> {
  return traced({ name: 'transaction' }, () => runOnce(service, body, options));
}

async function runOnce<Tx, T>(
  service: Service<Tx>,
  body: (scope: Scope) => T | Promise<T>,
  options: Options,
): Promise<Prepared<T>> {
  service.refuseUnlessRunning();
  const { activity, environment, name } = service;
  const fingerprints = fingerprintsOf(service, options);
  activity.enter();
  try {
    for (;;) {
      const transactionId = newTransactionId(environment);
      const membership = { transactionId, service: name, deadlineMs: Infinity };
      const state = await begin(service, membership, fingerprints, options);
      noteTransaction(state.transactionId);
      if (state.transactionId !== transactionId) {
        const outcome = await followKeyHolder<Tx, T>(service, state, options);
        if (outcome === 'keyIsFree') continue;
        return outcome;
      }
      if (state.reason) throw service.refusals.cancelled(transactionId, state.reason);
      membership.deadlineMs = environment.clock.monotonicMs() + state.remainingMs;
      return await runBody(service, membership, body, options);
    }
  } finally {
    activity.leave();
  }
}

/** Gives the new transaction's state or, if another run holds the key, that one's. */
async function begin<Tx>(
  service: Service<Tx>,
  membership: Membership,
  { digest, former }: Fingerprints,
  { key, retryCancelled, timeoutMs = service.timings.timeoutMs, onSettled: topics }: Options,
): Promise<TransactionState> {
  const { link, payloads, name } = service;
  const { transactionId } = membership;
  const onSettled = onSettledOf(service, topics);
  try {
    const traceparent = currentTraceparent();
    const request = {
      op: 'begin',
      transactionId,
      service: name,
      timeoutMs,
      key,
      retryCancelled,
      onSettled,
      traceparent,
    } as const;
    const state = await payloads.withDigest(digest, (fingerprint) => link.request({ ...request, fingerprint }), former);
    const { begunMs } = state;
    if (begunMs !== undefined) membership.unlogged = { ...request, begunMs, deadlineMs: begunMs + timeoutMs };
    return state;
  } catch (error) {
    // It may have begun all the same, and would keep repeats of its key waiting until the timeout.
    const mayHaveBegun = hasCode(error, 'UNAVAILABLE') || hasCode(error, 'INTERNAL');
    if (key !== undefined && mayHaveBegun) requestCancel(service, membership, { error }, 0).catch(() => undefined);
    throw error;
  }
}

/** Waits for the run that holds the key, and ends as it did, unless `retryCancelled` lets this one take the key over. */
async function followKeyHolder<Tx, T>(
  service: Service<Tx>,
  found: TransactionState,
  options: Options,
): Promise<Prepared<T> | 'keyIsFree'> {
  const { retryCancelled, holdMs, timeoutMs = service.timings.timeoutMs } = options;
  const holder = found.transactionId;
  let state: TransactionState;
  try {
    state = await waitUntil(service, found, holdMs === undefined ? 'decided' : 'sealed', options);
  } catch (error) {
    throw outcomeUnknown(holder, error);
  }
  if (state.reason && retryCancelled) {
    const { status } = await waitForCancels(service, state, { signal: options.signal, limitMs: timeoutMs });
    if (status === 'cancelled') return 'keyIsFree';
  } else if (holdMs === undefined) {
    await waitLikeFirstRun(service, state, options);
  }
  if (state.reason) throw service.refusals.cancelled(holder, state.reason);
  try {
    const result = (state.result && service.payloads.decode(state.result)) as T;
    return { transactionId: holder, result, ...expiryOf(state) };
  } catch (error) {
    // Any other code would tell the caller that nothing was confirmed.
    throw outcomeUnknown(holder, error);
  }
}

/** A `transaction` inside another: it decides nothing, and its failure poisons the scope around it. */
export async function nest<Tx, T>({ context }: Service<Tx>, parent: Scope, body: () => T | Promise<T>): Promise<T> {
  const position = parent.begin('A nested transaction');
  const scope = parent.child(position);
  const ending = await scope.run(() => context.run({ ...context.frame, scope }, body));
  if (ending.kind === 'badly') {
    parent.fail(ending.failure, position);
    throw ending.error;
  }
  parent.succeed(position, undefined, ending.used);
  return ending.value;
}

async function runBody<Tx, T>(
  service: Service<Tx>,
  membership: Membership,
  body: (scope: Scope) => T | Promise<T>,
  options: Options,
): Promise<Prepared<T>> {
  const scope = new Scope(membership, ROOT_POSITION);
  const ending = await scope.run(() => service.context.run({ scope }, () => body(scope)));
  if (ending.kind === 'badly') {
    await giveUp(service, membership, ending.failure, options, ending.error);
    throw ending.error;
  }
  let stored: StoredResult<T> | undefined;
  try {
    if ((options.key ?? options.onSettled?.confirmed) !== undefined && ending.value !== undefined) {
      const what = `the result of a transaction with ${options.key === undefined ? 'onSettled' : 'a key'}`;
      const encode = (value: T): Uint8Array => service.payloads.encode(value, what);
      stored = service.results.store<T>(ending.value, encode);
    }
  } catch (error) {
    await giveUp(service, membership, { error }, options);
    throw error;
  }
  const state = await commit(service, membership, ending.used, stored?.bytes, options);
  return { transactionId: membership.transactionId, result: stored ? stored.result : ending.value, ...expiryOf(state) };
}

async function commit<Tx>(
  service: Service<Tx>,
  membership: Membership,
  used: Usage,
  result: Uint8Array | undefined,
  options: Options,
): Promise<TransactionState> {
  const { transactionId } = membership;
  let state: TransactionState;
  try {
    const request = {
      op: 'commit',
      transactionId,
      service: service.name,
      used,
      result,
      holdMs: options.holdMs,
      reportWaitMs: service.timings.shortWaitMs,
      waitMs: firstWaitMs(service, options),
    } as const;
    const span = decisionSpan(options.holdMs === undefined ? 'confirm' : 'prepare', transactionId);
    state = await traced(span, () => requestIn(service, membership, request));
  } catch (error) {
    if (hasCode(error, 'UNAVAILABLE')) throw outcomeUnknown(transactionId, error);
    if (hasCode(error, 'TRANSACTION_CANCELLED')) {
      if (options.wait === 'settled') await giveUp(service, membership, { error }, options);
      throw service.refusals.rebuild(error);
    }
    // An earlier copy of the request may have been granted. Only a cancel that holds proves that it was not.
    await requestCancel(service, membership, { error }, firstWaitMs(service, options)).catch(() => {
      throw outcomeUnknown(transactionId, error);
    });
    throw error;
  }
  return finishWait(service, state, options);
}

/** Cancels, and never throws: with no commit sent, the timeout would do the same. */
async function giveUp<Tx>(
  service: Service<Tx>,
  membership: Membership,
  failure: ScopeFailure,
  options: Options,
  thrown = failure.error,
): Promise<void> {
  const waitMs = firstWaitMs(service, options);
  const cancelled = requestCancel(service, membership, failure, waitMs, thrown);
  if (options.wait !== 'settled') {
    const waited = options.signal ? cancelled.then((state) => finishWait(service, state, options)) : cancelled;
    await settlesWithin(service.environment.clock, waitMs + service.timings.shortWaitMs, waited);
    return;
  }
  const presumed = {
    transactionId: membership.transactionId,
    status: 'cancelling',
    stuck: false,
    remainingMs: 0,
  } as const;
  await finishWait(service, await cancelled.catch(() => presumed), options).catch(() => undefined);
}

function requestCancel<Tx>(
  service: Service<Tx>,
  membership: Membership,
  failure: ScopeFailure,
  waitMs: number,
  thrown = failure.error,
): Promise<TransactionState> {
  const request = {
    op: 'decide',
    ref: membership.transactionId,
    service: service.name,
    decision: 'cancel',
    reason: service.refusals.reasonFor(thrown, failure, membership),
    failedAt: failure.position,
    waitMs,
  } as const;
  return traced(decisionSpan('cancel', membership.transactionId), () => requestIn(service, membership, request));
}

function fingerprintsOf<Tx>(service: Service<Tx>, options: Options): Fingerprints {
  return {
    digest: options.key === undefined ? undefined : fingerprintOf(service, options),
    former: options.formerFingerprints?.map((each) => service.codec.digest(each, 'the fingerprint')),
  };
}

/** A prepare and a transaction end differently, so one is never a repeat of the other. */
function fingerprintOf<Tx>({ codec }: Service<Tx>, { fingerprint, holdMs }: Options): string | undefined {
  const digest = fingerprint === undefined ? undefined : codec.digest(fingerprint, 'the fingerprint');
  return holdMs === undefined ? digest : `prepare ${digest ?? ''}`;
}
