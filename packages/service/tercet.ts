import type { Knex } from 'knex';
import { TercetError } from '../kit/errors.js';
import type { HeaderSource } from '../model/header.js';
import type { Ref } from '../model/rpc/index.js';
import type { ActionHandlers, ActionOptions } from './actions/action-types.js';
import { type Action, Actions } from './actions/actions.js';
import { assemble } from './assemble.js';
import { attempt } from './scopes/attempt.js';
import { call, callByFetch, join } from './scopes/calls.js';
import {
  cancel,
  type CancelOptions,
  confirm,
  type ConfirmOptions,
  extend,
  type Extended,
  type ExtendOptions,
  findStatus,
  type TransactionStatus,
} from './scopes/decisions.js';
import { registerActions } from './actions/decorator.js';
import { callAction, prepare, transaction } from './scopes/entry-points.js';
import type { BranchInfo } from './actions/handler.js';
import type { Prepared, PrepareOptions, TransactionOptions } from './scopes/initiator.js';
import { exposeInternals } from './internals.js';
import type { Lifecycle } from './lifecycle.js';
import { checkFunction } from './options.js';
import type { Sagas } from './sagas/sagas.js';
import type { ScheduleOptions } from './sagas/schedule.js';
import { signal, type SignalResult } from './sagas/signal.js';
import type { AnyResults, DefineSaga, Saga, SagaOptions, StepHandlers } from './sagas/types.js';
import type { Service, Storage } from './service.js';
import type { TercetOptions } from './tercet-options.js';
import type { Flow, StepHandle, WorkflowOptions } from './workflows/types.js';

/**
 * One service's part in distributed transactions. `Tx` is the local transaction that its handlers are given.
 *
 * @example
 * const tercet = new Tercet({ service: 'bank-a', coordinator: '127.0.0.1:7091', db: knex });
 * const accounts = tercet.register(new Accounts());
 * await tercet.start();
 */
export class Tercet<Tx = Knex.Transaction> {
  readonly #service: Service<Tx>;
  readonly #actions = new Actions<Tx>();
  readonly #sagas: Sagas<Tx>;
  readonly #storage: Storage<Tx> | undefined;
  readonly #lifecycle: Lifecycle<Tx>;

  constructor(options: TercetOptions<Tx>) {
    const { service, storage, lifecycle, sagas } = assemble(options, this.#actions);
    this.#service = service;
    this.#storage = storage;
    this.#lifecycle = lifecycle;
    this.#sagas = sagas;
    exposeInternals(this, { service, storage, lifecycle, createTables: options.createTables ?? true });
  }

  /**
   * Sets up the tables and resolves once connected. Throws `UNAVAILABLE` if the database or coordinator is not there,
   * and `UNAUTHENTICATED` or `PERMISSION_DENIED` if the credentials are refused. After that it reconnects by itself.
   */
  start(): Promise<void> {
    return this.#lifecycle.start();
  }

  /**
   * Stops any started `Bus`, `MessageService` or `HalfMessages`. Then refuses new transactions and joins, waits up to
   * `drainMs` for work in progress, and disconnects. `db` stays open.
   */
  stop(): Promise<void> {
    return this.#lifecycle.stop();
  }

  /** Makes the instance's `@Tcc` methods actions of this service, and returns the same object. */
  register<T extends object>(instance: T): T {
    return registerActions(instance, (actions) => this.#define(actions));
  }

  /**
   * Defines an action, and returns the function that runs its try. That resolves to the try's result or rejects with
   * its error. Each handler has one effect on the database, however often it is asked.
   *
   * @example
   * const hold = tercet.action('hold', {
   *   try: async (tx, seat: string) => { await tx('hold').insert({ seat }); },
   *   cancel: (tx, seat) => tx('hold').where({ seat }).delete(),
   * });
   */
  action<Args extends unknown[], Result>(
    name: string,
    handlers: ActionHandlers<Tx, Args, Result>,
    options: NoInfer<ActionOptions<Args>> = {},
  ): (...args: Args) => Promise<Awaited<Result>> {
    const [run] = this.#define([{ name, handlers, options } as unknown as Action<Tx>]);
    return run as (...args: Args) => Promise<Awaited<Result>>;
  }

  /**
   * Defines a saga, and returns the function that runs it. The steps run in order, those in an inner array in parallel,
   * each with one effect. If one throws, those that committed are compensated in reverse. Once started, it goes on
   * without this process. Throws `INVALID_ARGUMENT` for a wrong definition, and `CONFLICT` for a name that is taken.
   *
   * @example
   * const buy = tercet.saga('buy-ticket', [
   *   { name: 'lock', run: (tx, order: Order) => lock(tx, order), compensate: (tx, order) => unlock(tx, order) },
   *   { name: 'pay', service: 'bank' },
   * ]);
   * const { lock, pay } = await buy(order, { key: order.id });
   */
  readonly saga: DefineSaga<Tx> = (name: string, steps: unknown, options: SagaOptions = {}) =>
    this.#sagas.addSaga(name, steps, options) as never;

  /**
   * Defines a saga as code, and returns the function that runs it, which resolves to what `fn` returns. If `fn` throws, or
   * the run times out or is cancelled, the steps that committed are compensated in reverse. `fn` is replayed from the log,
   * so it must act and wait only through `flow`. Throws as `saga` does.
   *
   * @example
   * const payout = tercet.workflow('payout', async (flow, order: Order) => {
   *   await flow.sleep(14 * DAY_MS);
   *   for (const share of order.shares) await flow.step(pay, share);
   * });
   * await payout.start(order, { key: order.id });
   */
  workflow<Input = void, Result = unknown>(
    name: string,
    fn: (flow: Flow, input: Input) => Result | Promise<Result>,
    options: WorkflowOptions<NoInfer<Input>> = {},
  ): Saga<Input, Result> {
    return this.#sagas.addWorkflow(name, fn, options) as never;
  }

  /**
   * Offers a step to the workflows and sagas of any service, and returns its handle for `flow.step`. A list names it as
   * `{ name, service }`. Throws as `saga` does.
   */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
  step<Input = any, Results = AnyResults, Result = any>(
    name: string,
    handlers: StepHandlers<Tx, Input, Result, Results>,
  ): StepHandle<Input, Awaited<Result>> {
    return this.#sagas.addStep(name, handlers as StepHandlers<Tx>) as never;
  }

  /**
   * Starts one run of a workflow or a saga for each tick, however many instances declare the schedule, and only while
   * one does. The run's input is the tick's time. Throws `INVALID_ARGUMENT` for a bad option, and `CONFLICT` for a name
   * that is taken.
   *
   * @example
   * tercet.schedule('settlement', { cron: '0 2 * * *', timeZone: 'Europe/Berlin' }, settle);
   */
  schedule<Input extends Date | void = Date>(name: string, options: ScheduleOptions, run: Saga<Input, unknown>): void {
    this.#sagas.addSchedule(name, options, run);
  }

  /**
   * Gives a saga's signal step its result, durably, whether or not it is waiting yet. The first value stands, and
   * `accepted` says whether that is this one. Throws `TRANSACTION_CANCELLED` if the saga is cancelled, `NOT_FOUND` if
   * there is none, and `OUTCOME_UNKNOWN` if it may or may not have arrived: send it again.
   */
  signal(ref: Ref, step: string, value?: unknown): Promise<SignalResult> {
    return signal(this.#service, ref, step, value);
  }

  /** The running handler's or subscriber's local transaction. Throws outside a handler, after it, and in an `external` one. */
  get tx(): Tx {
    return this.#service.context.tx;
  }

  /**
   * Runs `fn`, and all that it starts, apart from the running handler: its queries through `db` take a connection of
   * their own and commit by themselves, whatever `strayQueries` says. On SQLite they wait until the handler has ended.
   *
   * @example
   * await tercet.outside(() => db('audit').insert({ event: 'refused' }));
   */
  outside<T>(fn: () => PromiseLike<T>): Promise<T>;
  outside<T>(fn: () => T): T;
  outside(fn: () => unknown): unknown {
    checkFunction('The argument of tercet.outside()', fn);
    return this.#service.context.strays.outside(fn);
  }

  /** The running handler's branch. Throws outside a handler and after it. */
  get branch(): BranchInfo {
    return this.#service.context.handlerFor('tercet.branch').info;
  }

  /** The current transaction, or `undefined` outside one. */
  get transactionId(): string | undefined {
    return this.#service.context.transactionId;
  }

  /**
   * Runs `fn`. If it returns, every action that it used, on any service, is confirmed; if it throws, every one is
   * cancelled and the error is rethrown. Success means that it is decided to confirm. Any error but `OUTCOME_UNKNOWN`
   * means that this run never will be. Inside another transaction it joins that one.
   *
   * @example
   * await tercet.transaction(async () => {
   *   await accounts.debit(move);
   *   await tercet.fetch(`${bankB}/credit`, { method: 'POST', body });
   * }, { key: request.id });
   */
  transaction<T>(fn: () => T | Promise<T>, options: TransactionOptions = {}): Promise<T> {
    return transaction(this.#service, fn, options);
  }

  /**
   * Reserves now, and leaves the decision to `confirm` or `cancel`, from any process of this service. If neither
   * comes within `holdMs`, it is cancelled. Errors are as for `transaction`.
   */
  prepare<T>(fn: () => T | Promise<T>, options: PrepareOptions): Promise<Prepared<T>> {
    return prepare(this.#service, fn, options);
  }

  /**
   * Confirms a prepared transaction, waiting if its `fn` is still running. `TRANSACTION_CANCELLED` if that came first,
   * and `CONFLICT` if it was confirmed with another value, or with none.
   *
   * @example
   * await tercet.confirm({ key: order }, { value: { cents: 1200 } });
   */
  confirm(ref: Ref, options: ConfirmOptions = {}): Promise<TransactionStatus> {
    return confirm(this.#service, ref, options);
  }

  /** Cancels an undecided transaction or saga of this service. `CONFLICT` if it is confirmed or past its point of no return. */
  cancel(ref: Ref, options: CancelOptions = {}): Promise<TransactionStatus> {
    return cancel(this.#service, ref, options);
  }

  /**
   * Makes a prepared transaction's hold end `holdMs` from now, unless it ends later already, waiting if its `fn` is still
   * running. `TRANSACTION_CANCELLED` if the hold has ended or was cancelled, and `CONFLICT` if it is confirmed.
   */
  extend(ref: Ref, options: ExtendOptions): Promise<Extended> {
    return extend(this.#service, ref, options);
  }

  /** What the log says of a transaction, or `undefined` if it holds none. */
  status(ref: Ref): Promise<TransactionStatus | undefined> {
    return findStatus(this.#service, ref);
  }

  /**
   * Makes one request to another participant, on any transport. Send the headers with it; the other side must `join`.
   * Sending it again inside `send` is a redelivery, with no second effect. If `send` throws, the scope is poisoned.
   */
  async call<T>(send: (headers: Record<string, string>) => T | Promise<T>): Promise<T> {
    return await call(this.#service, (headers) => {
      checkFunction('The argument of tercet.call()', send);
      return send(headers);
    });
  }

  /**
   * `call` with `fetch`. It gives up at the deadline, and rejects with `CALL_FAILED` on a status of 400 or more, or a
   * redirect that the option `redirectOrigins` does not allow.
   */
  fetch(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    return callByFetch(this.#service, input, init);
  }

  /** Runs `fn` in the transaction that the headers name, once per request. With no header, it runs outside any. */
  async join<T>(headers: HeaderSource, fn: () => T | Promise<T>): Promise<T> {
    checkFunction('The second argument of tercet.join()', fn);
    return await join(this.#service, headers, fn);
  }

  /** If `fn` throws, all that it reserved is cancelled before the error is rethrown, and the transaction can go on. */
  async attempt<T>(fn: () => T | Promise<T>): Promise<T> {
    checkFunction('The argument of tercet.attempt()', fn);
    return await attempt(this.#service, fn);
  }

  #define(actions: readonly Action<Tx>[]): ((...args: unknown[]) => Promise<unknown>)[] {
    const storage = this.#storage;
    if (!storage) {
      const message = `${this.#service.name} has no database, and actions need one for their barrier. Give new Tercet() a db.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    this.#actions.add(actions);
    this.#service.link.announce();
    return actions.map(
      (action) =>
        (...args) =>
          callAction(this.#service, storage, action, args),
    );
  }
}
