// Starting a saga and waiting for it. None of this drives it: the coordinators do.
import { checkInteger } from '../../kit/checks.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { newTransactionId } from '../../model/ids.js';
import { HOLD_MAX_MS } from '../../model/limits.js';
import type { Ref, StartSagaRequest, TransactionState } from '../../model/rpc/index.js';
import { copyOf, expiryOf, statusOf } from '../scopes/decisions.js';
import { checkStartOptions, nest } from '../scopes/initiator.js';
import { onSettledOf } from '../scopes/on-settled.js';
import { checkOptionNames } from '../options.js';
import { blocksOwnDatabase, orOnItsWay, type Service, type Storage } from '../service.js';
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
import type { WorkflowWorker } from '../workflows/workflow-worker.js';
import { type Definition, planOn } from './definition.js';
import type { Start } from './start-rows.js';
import type { Saga, SagaStartOptions, SagaStartWithTxOptions, SagaWaitOptions } from './types.js';
import { encodeValue } from './values.js';

const START_OPTIONS = ['key', 'retryCancelled', 'timeoutMs', 'onSettled'];
const RUN_OPTIONS = [...START_OPTIONS, 'wait', 'signal'];

type Results = Record<string, unknown>;

export function sagaFor<Tx>(
  service: Service<Tx>,
  storage: Storage<Tx> | undefined,
  definition: Definition<Tx>,
  workflows: WorkflowWorker<Tx> | undefined,
): Saga {
  const caller = new Caller(service, storage, definition, workflows);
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
  readonly #workflows: WorkflowWorker<Tx> | undefined;

  constructor(
    service: Service<Tx>,
    storage: Storage<Tx> | undefined,
    definition: Definition<Tx>,
    workflows: WorkflowWorker<Tx> | undefined,
  ) {
    this.#workflows = workflows;
    this.#service = service;
    this.#storage = storage;
    this.#definition = definition;
  }

  run(input: unknown, options: SagaStartOptions & SagaWaitOptions): Promise<Results> {
    return this.#enter('wait', async () => {
      if ((options as { tx?: unknown } | null)?.tx !== undefined) {
        const message = `Saga ${this.#definition.name} cannot be awaited in the transaction that starts it. Give tx to start(), and call result() after the commit.`;
        throw new TercetError('INVALID_ARGUMENT', message);
      }
      this.#checkOptions(options, RUN_OPTIONS);
      this.#refuseToBlockIt(options);
      return this.#finish(await this.#start(input, options, true), options);
    });
  }

  start(input: unknown, options: SagaStartWithTxOptions): ReturnType<Saga['start']> {
    // A tx that is undefined by mistake must not make it start whatever becomes of the transaction.
    const hasTx = typeof options === 'object' && options !== null && 'tx' in options;
    return this.#enter(hasTx ? 'store' : 'start', async () => {
      this.#checkOptions(options, [...START_OPTIONS, 'tx']);
      if (hasTx) return this.#store(options.tx as Tx, this.#plan(input, options));
      const state = await this.#start(input, options, false);
      return { ...statusOf(this.#service, state), ...expiryOf(state) };
    });
  }

  result(ref: Ref, options: SagaWaitOptions): Promise<Results> {
    return this.#enter('wait', async () => {
      const { link, name: service } = this.#service;
      const { name, names } = this.#definition;
      checkOptionNames(`The result of saga ${name}`, options, ['wait', 'signal']);
      checkWait(options);
      this.#refuseToBlockIt({});
      const request = { op: 'status', ref: copyOf(ref), service, waitMs: 0 } as const;
      const find = (): Promise<TransactionState> =>
        orOnItsWay(this.#service, request.ref, 'anywhere', () => link.request(request));
      const state = await unlessAborted(options.signal, find).catch((error: unknown) => {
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

  async #enter<T>(deed: 'wait' | 'start' | 'store', body: () => Promise<T>): Promise<T> {
    const service = this.#service;
    const { name } = this.#definition;
    service.context.refuseInWorkflow(`Saga ${name}`);
    const { scope, handler } = service.context.frame;
    if (scope) {
      const message = `Saga ${name} cannot be used inside a transaction, whose cancel would not undo it. Start it afterwards.`;
      return nest(service, scope, () => Promise.reject(new TercetError('INVALID_ARGUMENT', message, scope.membership)));
    }
    if (deed === 'wait' && handler?.setting.local && !handler.ended) {
      const message = `A handler cannot wait for saga ${name} while it holds a local transaction. Use start(), with { tx }.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    if (!handler) service.refuseUnlessRunning();
    const { subscriber } = service.context.frame;
    if (deed !== 'store') handler?.noteCallOut();
    if (deed !== 'store' && subscriber) subscriber.calledOut = true;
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
    const { timeoutMs, tx: _, ...others } = options as typeof options & { tx?: unknown };
    if (timeoutMs !== undefined) checkInteger('timeoutMs', timeoutMs, 1, HOLD_MAX_MS);
    checkStartOptions(others);
  }

  #plan(input: unknown, options: SagaStartOptions): Start {
    const service = this.#service;
    const { codec, payloads, environment } = service;
    const { name, names } = this.#definition;
    const { key, retryCancelled, timeoutMs = this.#definition.timeoutMs } = options;
    const what = `the input of saga ${name}`;
    const request = {
      op: 'startSaga',
      transactionId: newTransactionId(environment),
      service: service.name,
      name,
      steps: planOn(this.#storage, this.#definition),
      input: encodeValue(payloads, input, what),
      timeoutMs,
      key,
      retryCancelled,
      onSettled: onSettledOf(service, options.onSettled ?? this.#definition.onSettled),
      waitMs: 0,
      traceparent: currentTraceparent(),
    } as const;
    const inputDigest = key === undefined ? undefined : codec.digest(input, what);
    return { request, digests: inputDigest ? names.map((each) => codec.digest([each, inputDigest], what)) : [] };
  }

  async #store(tx: Tx, start: Start): ReturnType<Saga['start']> {
    const { starts, name } = this.#service;
    if (!starts)
      throw new TercetError('INVALID_ARGUMENT', `${name} has no database for tx to be in. Give new Tercet() a db.`);
    await starts.store(tx, start);
    const { transactionId } = start.request;
    noteTransaction(transactionId);
    return { transactionId, status: 'trying', stuck: false, reason: undefined };
  }

  /** Gives the state of the new saga or of its key's holder, which is decided if it `waits`. */
  async #start(input: unknown, options: SagaStartOptions & SagaWaitOptions, waits: boolean): Promise<TransactionState> {
    const service = this.#service;
    const { payloads, timings, environment } = service;
    const { retryCancelled, signal } = options;
    const {
      request,
      digests: [digest, ...former],
    } = this.#plan(input, options);
    const waitMs = waits && !signal ? timings.shortWaitMs : 0;
    const [first] = request.steps;
    for (let { transactionId } = request; ; transactionId = newTransactionId(environment)) {
      const turn =
        first?.role === 'function'
          ? await this.#workflows?.ridingTurn(transactionId, {
              from: 0,
              events: [],
              total: 0,
              calls: 0,
              handler: first.handler,
              input: request.input,
            })
          : undefined;
      let state = await payloads.withDigest(
        digest,
        (fingerprint) => this.#send({ ...request, transactionId, fingerprint, waitMs, turn }),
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
      return this.#definition.readResult(service.payloads, result) as Results;
    } catch (error) {
      // Any other code would tell the caller that nothing was done.
      throw outcomeUnknown(transactionId, error);
    }
  }
}
