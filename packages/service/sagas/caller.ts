// Starting a saga and waiting for it. None of this drives it: the coordinators do.
import { checkInteger } from '../../kit/checks.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { newTransactionId } from '../../model/ids.js';
import { HOLD_MAX_MS } from '../../model/limits.js';
import type { Ref, StartSagaRequest, TransactionState } from '../../model/rpc/index.js';
import { unpackValues } from '../../protocol/saga-values.js';
import { copyOf, expiryOf, statusOf } from '../scopes/decisions.js';
import { checkStartOptions, nest } from '../scopes/initiator.js';
import { onSettledOf } from '../scopes/on-settled.js';
import { checkOptionNames } from '../options.js';
import { blocksOwnDatabase, type Service, type Storage } from '../service.js';
import { currentTraceparent, noteTransaction, traced } from '../tracing.js';
import {
  checkWait,
  finishWait,
  outcomeUnknown,
  unlessAborted,
  waitForCancels,
  waitLikeFirstRun,
  waitUntil,
} from '../scopes/waiting.js';
import type { Definition } from './definition.js';
import type { Saga, SagaStartOptions, SagaWaitOptions } from './types.js';
import { decodeResults, encodeValue } from './values.js';

const START_OPTIONS = ['key', 'retryCancelled', 'timeoutMs', 'onSettled'];
const RUN_OPTIONS = [...START_OPTIONS, 'wait', 'signal'];

type Results = Record<string, unknown>;

export function sagaFor<Tx>(service: Service<Tx>, storage: Storage<Tx> | undefined, definition: Definition<Tx>): Saga {
  const caller = new Caller(service, storage, definition);
  const run: (...args: Parameters<Saga>) => Promise<Results> = (input, options = {}) => caller.run(input, options);
  const methods: Pick<Saga, 'start' | 'result'> = {
    start: (input, options = {}) => caller.start(input, options),
    result: (ref, options = {}) => caller.result(ref, options),
  };
  return Object.assign(run, methods);
}

class Caller<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx> | undefined;
  readonly #definition: Definition<Tx>;

  constructor(service: Service<Tx>, storage: Storage<Tx> | undefined, definition: Definition<Tx>) {
    this.#service = service;
    this.#storage = storage;
    this.#definition = definition;
  }

  run(input: unknown, options: SagaStartOptions & SagaWaitOptions): Promise<Results> {
    return this.#enter(true, async () => {
      this.#checkOptions(options, RUN_OPTIONS);
      this.#refuseToBlockIt(options);
      return this.#finish(await this.#start(input, options, true), options);
    });
  }

  start(input: unknown, options: SagaStartOptions): ReturnType<Saga['start']> {
    return this.#enter(false, async () => {
      this.#checkOptions(options, START_OPTIONS);
      const state = await this.#start(input, options, false);
      return { ...statusOf(this.#service, state), ...expiryOf(state) };
    });
  }

  result(ref: Ref, options: SagaWaitOptions): Promise<Results> {
    return this.#enter(true, async () => {
      const { link, name: service } = this.#service;
      const { name, names } = this.#definition;
      checkOptionNames(`The result of saga ${name}`, options, ['wait', 'signal']);
      checkWait(options);
      this.#refuseToBlockIt({});
      const request = { op: 'status', ref: copyOf(ref), service, waitMs: 0 } as const;
      const state = await unlessAborted(options.signal, () => link.request(request)).catch((error: unknown) => {
        throw options.signal?.aborted ? outcomeUnknown(typeof ref === 'string' ? ref : undefined, error) : error;
      });
      const { transactionId, saga } = state;
      noteTransaction(transactionId);
      if (saga === undefined || !names.includes(saga)) {
        throw new TercetError('CONFLICT', `Transaction ${transactionId} is not a run of saga ${name}.`, {
          transactionId,
        });
      }
      return this.#finish(await this.#untilDecided(state, options), options);
    });
  }

  async #enter<T>(waits: boolean, body: () => Promise<T>): Promise<T> {
    const service = this.#service;
    const { name } = this.#definition;
    const { scope, handler } = service.context.frame;
    if (scope) {
      const message = `Saga ${name} cannot be used inside a transaction, whose cancel would not undo it. Start it afterwards.`;
      return nest(service, scope, () => Promise.reject(new TercetError('INVALID_ARGUMENT', message, scope.membership)));
    }
    if (waits && handler?.setting.local && !handler.ended) {
      const message = `A handler cannot wait for saga ${name} while it holds a local transaction. Use start(), with a key.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    if (!handler) service.refuseUnlessRunning();
    handler?.noteCallOut();
    const { subscriber } = service.context.frame;
    if (subscriber) subscriber.calledOut = true;
    return service.activity.during(() => traced({ name: `saga ${name}` }, body));
  }

  #refuseToBlockIt({ onSettled = this.#definition.onSettled }: SagaStartOptions): void {
    const { name, plan } = this.#definition;
    if (!blocksOwnDatabase(this.#service, this.#storage) || !(onSettled || plan.some(({ own }) => own))) return;
    const message = `A subscriber cannot wait for saga ${name} on SQLite: it holds the only write lock, which the steps and onSettled need. Use start(), with { key: message.id }.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }

  #checkOptions(options: SagaStartOptions & SagaWaitOptions, known: readonly string[]): void {
    checkOptionNames(`saga ${this.#definition.name}`, options, known);
    const { timeoutMs, ...others } = options;
    if (timeoutMs !== undefined) checkInteger('timeoutMs', timeoutMs, 1, HOLD_MAX_MS);
    checkStartOptions(others);
  }

  /** Gives the state of the new saga or of its key's holder, which is decided if it `waits`. */
  async #start(input: unknown, options: SagaStartOptions & SagaWaitOptions, waits: boolean): Promise<TransactionState> {
    const service = this.#service;
    const { codec, payloads, timings, environment } = service;
    const { name, names, plan } = this.#definition;
    const { key, retryCancelled, signal, timeoutMs = this.#definition.timeoutMs } = options;
    const what = `the input of saga ${name}`;
    const request = {
      op: 'startSaga',
      service: service.name,
      name,
      steps: plan.map((step) => (step.own ? { ...step, database: this.#storage?.identity } : step)),
      input: encodeValue(payloads, input, what),
      timeoutMs,
      key,
      retryCancelled,
      onSettled: onSettledOf(service, options.onSettled ?? this.#definition.onSettled),
      waitMs: waits && !signal ? timings.shortWaitMs : 0,
      traceparent: currentTraceparent(),
    } as const;
    const inputDigest = key === undefined ? undefined : codec.digest(input, what);
    const [digest, ...former] = inputDigest ? names.map((each) => codec.digest([each, inputDigest], what)) : [];
    for (;;) {
      const transactionId = newTransactionId(environment);
      let state = await payloads.withDigest(
        digest,
        (fingerprint) => this.#send({ ...request, transactionId, fingerprint }),
        former,
      );
      noteTransaction(state.transactionId);
      if (waits) state = await this.#untilDecided(state, options);
      if (!retryCancelled || !state.reason || state.transactionId === transactionId) return state;
      state = await waitForCancels(service, state, { signal, limitMs: timings.timeoutMs });
      if (state.status !== 'cancelled') return state;
    }
  }

  /** Nothing cancels a saga whose caller gave up, so an error must not pass for a refusal if any copy may have held. */
  async #send(request: StartSagaRequest): Promise<TransactionState> {
    let copies = 0;
    try {
      return await this.#service.link.request(request, { sent: () => copies++ });
    } catch (error) {
      const isRefusal = !hasCode(error, 'UNAVAILABLE') && !hasCode(error, 'INTERNAL');
      if (copies === 0 || (copies === 1 && isRefusal) || hasCode(error, 'CONFLICT')) throw error;
      throw outcomeUnknown(request.transactionId, error);
    }
  }

  async #untilDecided(state: TransactionState, { signal }: SagaWaitOptions): Promise<TransactionState> {
    try {
      return await waitUntil(this.#service, state, 'decided', { signal });
    } catch (error) {
      throw outcomeUnknown(state.transactionId, error);
    }
  }

  async #finish(decided: TransactionState, options: SagaWaitOptions): Promise<Results> {
    const service = this.#service;
    const { transactionId, reason } = decided;
    if (reason) {
      // The cancel stands, however the wait for it ends.
      await waitLikeFirstRun(service, decided, options).catch(() => undefined);
      throw service.refusals.cancelled(transactionId, reason);
    }
    const { result } = await finishWait(service, decided, { wait: 'settled', signal: options.signal });
    if (!result) {
      const message = `Saga ${transactionId} was started by another service, and only that one is given its results.`;
      throw new TercetError('CONFLICT', message, { transactionId });
    }
    try {
      return decodeResults(service.payloads, unpackValues(result).results, this.#definition.renamed);
    } catch (error) {
      // Any other code would tell the caller that nothing was done.
      throw outcomeUnknown(transactionId, error);
    }
  }
}
