// A service that does what the plan says through Tercet's public API, and tells the oracle what it sees.
import { isDeepStrictEqual } from 'node:util';
import type { ContextStore } from '../../packages/service/scopes/context-store.js';
import { type Tercet, TercetError } from '../../packages/service/index.js';
import type { Saga } from '../../packages/service/sagas/types.js';
import type { Tx } from './database.js';
import { deliverCall } from './deliveries.js';
import type { Effect, Oracle, Used } from './oracle.js';
import { type ActionName, type Body, type CallStep, JOINT_ACCOUNTS, type Plan, type Step } from './plan.js';
import type { SagaPlan } from './sagas/plan.js';
import type { StepEffect } from './sagas/record.js';
import type { Process } from './scheduler.js';
import { SimulatedError, type World } from './world.js';

/** What all the instances of a run share. */
export interface Stage {
  readonly world: World;
  readonly oracle: Oracle;
  readonly plan: Plan;
  readonly sagas: readonly SagaPlan[];
  /** The bodies that have thrown. */
  readonly thrown: Set<Body>;
  /** How many tries, steps and signals there have been. Each gives its own number. */
  tryRuns: number;
  /** Called when the try of a root action starts, by the id of its body. */
  readonly rootStarts: Map<number, (transactionId: string) => void>;
  callsInFlight: number;
  instanceOf(service: number): Application | undefined;
}

interface Arguments {
  readonly position: string;
  readonly body: number;
  readonly account: number;
  readonly value: unknown;
}

/**
 * A store with no hooks into promises, which would triple the cost of a run. It holds only until the next `await`, so
 * the application enters its frame again for each step.
 */
export class ExplicitStore implements ContextStore {
  #value: unknown;

  get(): unknown {
    return this.#value;
  }

  run<T>(value: unknown, fn: () => T): T {
    const outer = this.#value;
    this.#value = value;
    try {
      return fn();
    } finally {
      this.#value = outer;
    }
  }
}

/** The application's own account of one run of a scope, against which Tercet's verdict is checked. */
export class ScopeModel {
  readonly used: Used = { tries: [], calls: [] };
  /** The attempts here that threw. */
  readonly abandoned: string[] = [];
  transactionId = '';
  frame: unknown;
  steps = 0;
  running = 0;
  failed = false;
  endedWell = false;

  constructor(
    readonly position: string,
    /** Whether its tries would share an open local transaction. */
    readonly inLocal = false,
  ) {}
}

export class Application {
  readonly process: Process;
  readonly tercet: Tercet<Tx>;
  readonly database: string;
  sagas: ReadonlyMap<SagaPlan, Saga> = new Map();
  readonly #stage: Stage;
  readonly #world: World;
  readonly #store: ContextStore;
  readonly #actions: Record<ActionName, (args: Arguments) => Promise<number>>;

  constructor(stage: Stage, process: Process, tercet: Tercet<Tx>, store: ContextStore, database: string) {
    this.process = process;
    this.tercet = tercet;
    this.#stage = stage;
    this.#world = stage.world;
    this.#store = store;
    this.database = database;
    this.#actions = {
      reserve: this.#define('reserve', {}),
      reserveAlone: this.#define('reserveAlone', { groupConfirms: false }),
      external: this.#define('external', { external: true }),
      root: this.#define('root', { root: true }),
    };
  }

  /** Counts the work until it ends, so that the run waits for it. */
  task(work: Promise<unknown>): void {
    this.process.tasks++;
    work.then(
      () => this.process.tasks--,
      (error: unknown) => {
        this.process.tasks--;
        this.checkError(error);
      },
    );
  }

  checkError(error: unknown): void {
    if (!this.process.alive || error instanceof SimulatedError) return;
    const isExplained =
      error instanceof TercetError &&
      !['NO_TRANSACTION', 'INVALID_ARGUMENT', 'LIMIT_EXCEEDED'].includes(error.code) &&
      (error.code !== 'INTERNAL' || error.message.includes('simulated'));
    if (!isExplained) this.#world.violate('no failure without a cause', `the application was given ${String(error)}`);
  }

  /** Has an effect outside the database. */
  actOutside(effect: Effect | StepEffect): Promise<void> {
    const world = this.#world;
    const { process } = this;
    world.reach(`before external ${effect.phase}`, process);
    return new Promise((resolve) =>
      process.send(world.latencyMs(), () => {
        this.#stage.oracle.committed(process.name, [effect]);
        world.reach(`after external ${effect.phase}`, process);
        process.receive(resolve);
      }),
    );
  }

  callRoot(body: Body): Promise<number> {
    return this.#actions.root(argumentsFor('1', body, 0));
  }

  /** Call it at once from the function that Tercet runs in the scope. */
  async runBody(scope: ScopeModel, body: Body): Promise<void> {
    scope.frame ??= this.#store.get();
    scope.transactionId ||= this.tercet.transactionId ?? '';
    const parallel: Promise<void>[] = [];
    for (const step of body.steps) {
      const taken = this.#take(scope, step);
      if (step.manner === 'awaited') await taken;
      else if (step.manner === 'caught') await taken.catch(ignore);
      else this.task(taken);
      if (step.manner === 'parallel') parallel.push(taken);
    }
    if (parallel.length > 0) await Promise.all(parallel);
    // Ending in an event of its own leaves no doubt about whether a forgotten step was still running.
    if (body.thinkMs > 0 || scope.running > 0) await this.process.sleep(body.thinkMs);
    if (body.throws === 'always' || (body.throws === 'first' && !this.#stage.thrown.has(body))) {
      this.#stage.thrown.add(body);
      throw new SimulatedError('the application says no');
    }
    if (scope.failed) this.#world.saw('scope poisoned by a caught error');
    else if (scope.running > 0) this.#world.saw('scope ended with a step running');
    else scope.endedWell = true;
  }

  /** Runs the body of a transaction or a join, which the commit check will ask about. */
  async runReportedBody(scope: ScopeModel, body: Body): Promise<void> {
    await this.runBody(scope, body);
    if (scope.endedWell && this.process.alive)
      this.#stage.oracle.scopeEndedWell(scope.transactionId, scope.position, scope.used);
  }

  /** Call it when Tercet has said that the scope succeeded. */
  checkEndedWell(scope: ScopeModel): void {
    if (scope.endedWell || !this.process.alive) return;
    const message = `the scope at "${scope.position}" of ${scope.transactionId} succeeded with a failed or running step`;
    this.#world.violate('4 no silent partial commit', message);
  }

  async join(headers: Record<string, string>, position: string, body: Body): Promise<void> {
    const scope = new ScopeModel(position);
    try {
      await this.tercet.join(headers, () => this.runReportedBody(scope, body));
    } catch (error) {
      if (error instanceof TercetError && error.code === 'CONFLICT')
        this.#world.saw('redelivery refused as a CONFLICT');
      throw error;
    }
    this.checkEndedWell(scope);
    if (this.process.alive) this.#stage.oracle.joinReturned(scope.transactionId, position, scope.used);
  }

  async #take(scope: ScopeModel, step: Step): Promise<void> {
    const position = scope.position === '' ? String(++scope.steps) : `${scope.position}.${++scope.steps}`;
    const wasPoisoned = scope.failed;
    const abandoned = [...scope.abandoned];
    // Called at the first sign that Tercet has let the step go ahead.
    const admitted = (): void => {
      if (!this.process.alive) return;
      if (wasPoisoned)
        this.#world.violate(
          '4 no silent partial commit',
          `${position} of ${scope.transactionId} ran in a poisoned scope`,
        );
      for (const attempt of abandoned) this.#stage.oracle.wentOnAfter(scope.transactionId, attempt);
    };
    scope.running++;
    try {
      await this.#store.run(scope.frame, () => this.#start(scope, step, position, admitted));
      scope.running--;
    } catch (error) {
      scope.running--;
      this.checkError(error);
      this.#world.trace?.(this.process.name, `${step.kind} ${scope.transactionId} ${position} threw ${String(error)}`);
      if (wasPoisoned) this.#world.saw('step refused in a poisoned scope');
      if (step.kind !== 'attempt') {
        scope.failed = true;
        throw error;
      }
      this.#world.saw('attempt abandoned');
      scope.abandoned.push(position);
      if (!step.fallback) throw error;
      await this.#take(scope, step.fallback);
    }
  }

  async #start(scope: ScopeModel, step: Step, position: string, admitted: () => void): Promise<void> {
    const { oracle, tryRuns: runsBefore } = this.#stage;
    const { tercet, process } = this;
    if (step.kind === 'try') {
      const args = argumentsFor(position, step.body, step.account);
      const result = await this.#actions[step.action](args).catch((error: unknown) => {
        if (String(error).includes('arrived after its cancel')) this.#world.saw('try refused after its cancel');
        throw error;
      });
      admitted();
      if (result < runsBefore) this.#world.saw('redelivered try given the first result');
      if (scope.inLocal && step.action !== 'external') this.#world.saw('try shared a local transaction');
      else if (process.alive) oracle.tryReturned(scope.transactionId, position, signatureOf(step.action, args), result);
      scope.used.tries.push(position);
    } else if (step.kind === 'call') {
      await tercet.call((headers) => {
        admitted();
        if (process.alive) oracle.callSent(scope.transactionId);
        return this.#send(step, position, headers);
      });
      scope.used.calls.push(position);
    } else {
      const inner = new ScopeModel(position, scope.inLocal);
      const body = (): Promise<void> => {
        admitted();
        return this.runBody(inner, step.body);
      };
      await (step.kind === 'attempt' ? tercet.attempt(body) : tercet.transaction(body));
      this.checkEndedWell(inner);
      if (step.kind === 'attempt' && process.alive) oracle.attemptKept(scope.transactionId, position);
      scope.used.tries.push(...inner.used.tries);
      scope.used.calls.push(...inner.used.calls);
    }
  }

  #send(step: CallStep, position: string, headers: Record<string, string>): Promise<void> {
    return deliverCall(this.#stage, this.process, step, (callee, body) => callee.join(headers, position, body));
  }

  #define(action: ActionName, options: object): (args: Arguments) => Promise<number> {
    const handlers = {
      try: (tx: Tx, args: Arguments) => this.#try(tx, action, args),
      confirm: (tx: Tx, args: Arguments) => this.#settle(tx, this.#effect('confirm', action, args), args),
      cancel: (tx: Tx, args: Arguments) => this.#settle(tx, this.#effect('cancel', action, args), args),
    };
    return this.tercet.action(action, handlers, options);
  }

  async #try(tx: Tx, action: ActionName, args: Arguments): Promise<number> {
    const { oracle, plan, rootStarts } = this.#stage;
    const effect = this.#effect('try', action, args);
    const scope = new ScopeModel(args.position, !effect.external);
    scope.frame = this.#store.get();
    scope.transactionId = effect.transactionId;
    if (action === 'root') rootStarts.get(args.body)?.(effect.transactionId);
    if (this.process.alive) oracle.tryStarted(effect);
    await this.#act(tx, effect, args);
    await this.runBody(scope, plan.bodies[args.body] as Body);
    if (scope.endedWell) effect.used = scope.used;
    return effect.result as number;
  }

  async #settle(tx: Tx, effect: Effect, args: Arguments): Promise<void> {
    this.#stage.oracle.poison.meet(this.process, { ...effect, undoes: effect.phase === 'cancel' });
    const fails = this.#world.strikes('handler fails', this.process.name);
    if (fails && this.#world.chance.happens(0.5)) throw new SimulatedError('the handler failed at once');
    await this.#act(tx, effect, args);
    if (fails) throw new SimulatedError('the handler failed after its work');
  }

  async #act(tx: Tx, effect: Effect, { account }: Arguments): Promise<void> {
    const world = this.#world;
    const { process } = this;
    if (world.strikes('handler slow', process.name)) await process.sleep(world.delayMs());
    if (!effect.external && JOINT_ACCOUNTS.includes(account)) await tx.write(account ^ 1);
    await (effect.external ? this.actOutside(effect) : tx.write(account, effect));
  }

  #effect(phase: Effect['phase'], action: ActionName, args: Arguments): Effect {
    const { transactionId, result, decision } = this.tercet.branch;
    if (phase === 'confirm') this.#stage.oracle.holds.confirmRan(transactionId, decision);
    if (!isDeepStrictEqual(args.value, valueFor(args.body)))
      this.#world.violate('10 values arrive as they left', `a ${phase} of ${transactionId} was given another value`);
    return {
      phase,
      transactionId,
      position: args.position,
      database: this.database,
      external: action === 'external',
      signature: signatureOf(action, args),
      result: phase === 'try' ? this.#stage.tryRuns++ : (result as number | undefined),
    };
  }
}

const VALUES = [
  2n ** 70n,
  new Date(86_400_000),
  new Map([['a', new Set([1])]]),
  Buffer.from([0, 255]),
  undefined,
  "'é\0",
];

export function valueFor(body: number): unknown {
  return VALUES[body % VALUES.length];
}

function argumentsFor(position: string, { id }: Body, account: number): Arguments {
  return { position, body: id, account, value: valueFor(id) };
}

function signatureOf(action: ActionName, { body, account }: Arguments): string {
  return `${action} ${body} ${account}`;
}

function ignore(): void {}
