// Judges sagas by their plans, by what became durable and by what the application saw. It shares no code with the product.
import { isDeepStrictEqual } from 'node:util';
import type { StepWork } from '../coverage.js';
import type { HoldOracle } from '../holds.js';
import type { World } from '../world.js';
import { checkLogged } from './decisions.js';
import { checkEffect, checkResults, checkStart } from './effects.js';
import type { Call, SagaPlan, StepPlan } from './plan.js';
import { type LoggedSaga, outcomesIn, SagaRecord, type StepEffect } from './record.js';

interface Caller {
  readonly plan: SagaPlan;
  readonly call: Call;
  readonly input: unknown;
  readonly database: string;
}

export class SagaOracle {
  /** Called when a saga first appears in the log. */
  onStart: (saga: SagaRecord) => void = () => {};
  /** How long the coordinators give one run of a step. */
  workTimeoutMs = 0;
  readonly #world: World;
  readonly #holds: HoldOracle;
  readonly #sagas = new Map<string, SagaRecord>();
  /** All but those that were told that nothing was started. */
  readonly #callers = new Set<Caller>();

  constructor(world: World, holds: HoldOracle) {
    this.#world = world;
    this.#holds = holds;
  }

  find(transactionId: string | undefined): SagaRecord | undefined {
    return this.#sagas.get(transactionId ?? '');
  }

  unfinished(): string | undefined {
    for (const { isFinished, logged } of this.#sagas.values())
      if (!isFinished) return `the saga ${logged.id} is ${logged.status}`;
    return undefined;
  }

  /** The outcomes that this write would add to the log. */
  newOutcomes(id: string, state: string): StepWork[] {
    const saga = this.#sagas.get(id);
    if (!saga) return [];
    const known = outcomesIn(saga.logged);
    return outcomesIn(JSON.parse(state) as LoggedSaga).filter((outcome) => !known.includes(outcome));
  }

  logged(who: string, version: number, logged: LoggedSaga): void {
    this.#world.trace?.(who, `LOG ${logged.id} v${version} ${describe(logged)}`);
    const known = this.#sagas.get(logged.id);
    const before = known?.logged;
    const saga = known ?? this.#admit(logged);
    if (!saga) return;
    saga.logged = logged;
    checkLogged(this.#world, saga, before);
  }

  logKeepsOnly(kept: readonly { transactionId: string }[]): void {
    for (const [id, saga] of this.#sagas) {
      saga.purged ||= !kept.some(({ transactionId }) => transactionId === id);
      if (saga.purged && !saga.isFinished) this.#world.violate('9 nothing unfinished is dropped', `${id} was purged`);
    }
  }

  started(effect: StepEffect): void {
    const { transactionId, step, input, database } = effect;
    const saga = this.#sagas.get(transactionId);
    if (!saga) return this.#world.violate('2 log first', `${transactionId} is running and is not in the log`);
    const callers = this.#callersOf(saga.plan).filter((caller) => isDeepStrictEqual(caller.input, input));
    if (callers.length === 0)
      this.#world.violate('10 values arrive as they left', `${transactionId} runs with an input that nobody gave`);
    else if (step.kind === 'own' && !callers.some((caller) => caller.database === database))
      this.#world.violate('5 exactly one effect', `${step.name} of ${transactionId} left its initiator's database`);
    if (step.kind === 'offered' && database.endsWith('2')) this.#world.saw('step bound to a second database');
    checkStart(this.#world, saga, effect);
  }

  /** A local transaction has committed, or an external handler has acted. */
  committed(who: string, effect: StepEffect): void {
    const { phase, step, transactionId } = effect;
    this.#world.trace?.(who, `EFFECT ${phase} ${step.index + 1} ${transactionId}${step.external ? ' (external)' : ''}`);
    const saga = this.#sagas.get(transactionId);
    if (saga) checkEffect(this.#world, saga, effect, this.workTimeoutMs);
  }

  calls(caller: Caller): void {
    this.#callers.add(caller);
  }

  toldNothingStarted(caller: Caller): void {
    this.#callers.delete(caller);
    this.#checkRunCount(caller.plan);
  }

  toldResults({ plan, input }: Caller, results: object): void {
    // Past the point of no return the last result may be told before it is logged. It must be a real one all the same.
    const confirmed = this.#runsOf(plan).filter(({ logged }) => logged.status.startsWith('confirm'));
    const saga = confirmed.at(-1);
    if (!saga) return this.#world.violate('7 the caller is never misled', `success, and no ${plan.name} is confirmed`);
    if (saga.input !== undefined && !isDeepStrictEqual(saga.input, input))
      this.#world.violate('8 a key runs once', `${plan.key} gave the results of another input`);
    checkResults(this.#world, saga.steps, results, `the caller of ${saga.logged.id}`);
  }

  /** A status may be out of date when it is heard, but the log must have come at least that far. */
  toldStatus(plan: SagaPlan, transactionId: string | undefined, told: string): void {
    const saga = this.find(transactionId);
    const status = saga?.plan === plan ? saga.logged.status : undefined;
    if (status && saga?.plan.onSettled && this.#holds.hasEnded(saga.logged.id, told)) return;
    if (!status || (told !== 'trying' && status !== told && status !== told.replace(/ing$/, 'ed')))
      this.#world.violate('7 the caller is never misled', `told ${told}, while ${transactionId} is ${status}`);
  }

  signalSent(saga: SagaRecord, plan: StepPlan, value: string): void {
    const step = saga.step(plan);
    if (!step.isResultFixed) step.results.push(value);
  }

  signalAcknowledged(saga: SagaRecord, plan: StepPlan): void {
    const { id, branches } = saga.logged;
    saga.step(plan).isResultFixed = true;
    if (branches[plan.index]?.result === undefined)
      this.#world.violate('7 the caller is never misled', `the signal ${plan.name} of ${id} was taken, and not logged`);
  }

  #admit(logged: LoggedSaga): SagaRecord | undefined {
    const world = this.#world;
    const plan = [...this.#callers].find((caller) => caller.plan.name === logged.saga.name)?.plan;
    if (!plan) return void world.violate('7 the caller is never misled', `${logged.id} started after it was refused`);
    for (const earlier of this.#runsOf(plan).filter(({ purged }) => !purged)) {
      const { id, status } = earlier.logged;
      if (status === 'cancelled' && this.#callersOf(plan).some(({ call }) => call.retryCancelled))
        world.saw('saga run afresh after a cancel');
      else world.violate('8 a key runs once', `${plan.name} runs again while ${id} is ${status}`);
    }
    const saga = new SagaRecord(plan, logged);
    this.#sagas.set(logged.id, saga);
    this.#checkRunCount(plan);
    this.onStart(saga);
    return saga;
  }

  #checkRunCount(plan: SagaPlan): void {
    if (this.#runsOf(plan).length > this.#callersOf(plan).length)
      this.#world.violate(
        '7 the caller is never misled',
        `${plan.name} has more runs than calls that were not refused`,
      );
  }

  #runsOf(plan: SagaPlan): SagaRecord[] {
    return [...this.#sagas.values()].filter((saga) => saga.plan === plan);
  }

  #callersOf(plan: SagaPlan): Caller[] {
    return [...this.#callers].filter((caller) => caller.plan === plan);
  }
}

function describe({ saga, status, work, reason }: LoggedSaga): string {
  const items = work.map(({ phase, branch, done }) => `${phase} ${branch + 1}${done ? ' done' : ''}`);
  const why = reason ? ` (${reason.message.slice(0, 60)})` : '';
  return `${saga.name} ${status}${saga.doubt ? ', in doubt' : ''} [${items.join(', ')}]${why}`;
}
