import { invalid } from '../../kit/checks.js';
import { sleep } from '../../kit/environment.js';
import { hasCode, messageOf, TercetError } from '../../kit/errors.js';
import type { Milestone, TransactionState } from '../../model/rpc/index.js';
import { decisionOf, hasReached } from '../../model/transaction/model.js';
import type { Service } from '../service.js';

/** One request of a wait that may be much longer. */
export const LONG_POLL_MS = 10_000;

/** Keeps a wait from spinning if a coordinator answers early, as one that is draining does. */
const POLL_PAUSE_MS = 20;

export interface SignalOptions {
  /**
   * Ends the call's waits, and cancels nothing. If it has aborted before the call, that rejects with its reason and does
   * nothing. A wait that it cuts short is `OUTCOME_UNKNOWN`, with that reason as the `cause`.
   */
  signal?: AbortSignal;
}

export interface WaitOptions extends SignalOptions {
  /**
   * `decided` returns at the decision; `settled` only when phase two is done, however long that takes. By default it
   * waits for phase two for up to `shortWaitMs`, so that the caller normally reads its own writes.
   */
  wait?: 'decided' | 'settled';
}

export function checkWait({ wait, signal }: WaitOptions): void {
  if (wait !== undefined && wait !== 'decided' && wait !== 'settled')
    throw invalid('wait', wait, '"decided" or "settled"');
  if (signal !== undefined && typeof signal?.throwIfAborted !== 'function')
    throw invalid('signal', signal, 'an AbortSignal');
  signal?.throwIfAborted();
}

/** How long the request that decides should wait for phase two. No signal could end that wait, so with one it is asked apart. */
export function firstWaitMs<Tx>({ timings }: Service<Tx>, { wait, signal }: WaitOptions): number {
  return wait === 'decided' || signal ? 0 : timings.shortWaitMs;
}

/** Asks until the transaction reaches the milestone, or `limitMs` has passed. Returns the latest state. */
export async function waitUntil<Tx>(
  { link, name, environment: { clock } }: Service<Tx>,
  from: TransactionState,
  until: Milestone,
  { signal, limitMs = Infinity }: SignalOptions & { limitMs?: number },
): Promise<TransactionState> {
  const endMs = clock.monotonicMs() + limitMs;
  let state = from;
  while (!hasReached(state.status, until) && clock.monotonicMs() < endMs) {
    if (state !== from) await sleep(clock, POLL_PAUSE_MS);
    const waitMs = Math.ceil(Math.min(Math.max(endMs - clock.monotonicMs(), 0), LONG_POLL_MS));
    const request = { op: 'status', ref: state.transactionId, service: name, until, waitMs } as const;
    state = await unlessAborted(signal, () => link.request(request));
  }
  return state;
}

/** For a request that changes nothing, and so can be left to end by itself. */
export async function unlessAborted<T>(signal: AbortSignal | undefined, read: () => Promise<T>): Promise<T> {
  if (!signal) return read();
  signal.throwIfAborted();
  let abort = (): void => {};
  const aborted = new Promise<never>((_, reject) => (abort = () => reject(signal.reason as Error)));
  signal.addEventListener('abort', abort);
  return Promise.race([read(), aborted]).finally(() => signal.removeEventListener('abort', abort));
}

/** Finishes a wait for `settled`, through any outage. Only a stop or the signal ends it early. */
export async function finishWait<Tx>(
  service: Service<Tx>,
  state: TransactionState,
  { wait, signal }: WaitOptions,
): Promise<TransactionState> {
  if (wait === undefined && signal && decisionOf(state.status)) return waitBriefly(service, state, signal);
  if (wait !== 'settled') return state;
  for (;;) {
    try {
      return await waitUntil(service, state, 'settled', { signal });
    } catch (error) {
      if (hasCode(error, 'UNAVAILABLE') && service.link.isOpen && !signal?.aborted) continue;
      const { transactionId, status } = state;
      const message = `Transaction ${transactionId} is ${status}, and that stands, but the wait for its phase two was cut short: ${messageOf(error)}`;
      throw new TercetError('OUTCOME_UNKNOWN', message, { transactionId, cause: error });
    }
  }
}

/** Waits for a decided transaction's phase two, as long as the request that decided it would have. */
export async function waitLikeFirstRun<Tx>(
  service: Service<Tx>,
  state: TransactionState,
  options: WaitOptions,
): Promise<void> {
  if (options.wait === 'settled') await finishWait(service, state, options);
  else if (options.wait === undefined) await waitBriefly(service, state, options.signal);
}

/** Waits for the cancels of a key's run, which free the key. The signal ends the wait as the limit does. */
export async function waitForCancels<Tx>(
  service: Service<Tx>,
  cancelled: TransactionState,
  { signal, limitMs }: SignalOptions & { limitMs: number },
): Promise<TransactionState> {
  try {
    return await waitUntil(service, cancelled, 'settled', { signal, limitMs });
  } catch (error) {
    if (signal?.aborted) return cancelled;
    throw error;
  }
}

/** The decision stands however this ends, so it never throws. */
function waitBriefly<Tx>(
  service: Service<Tx>,
  state: TransactionState,
  signal?: AbortSignal,
): Promise<TransactionState> {
  return waitUntil(service, state, 'settled', { signal, limitMs: service.timings.shortWaitMs }).catch(() => state);
}

export function outcomeUnknown(transactionId: string | undefined, cause: unknown): TercetError {
  const message = `The transaction's outcome is not known. Ask tercet.status() later, or repeat the request with the same key. ${messageOf(cause)}`;
  return new TercetError('OUTCOME_UNKNOWN', message, { transactionId, cause });
}
