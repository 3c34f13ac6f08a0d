// Puts a world's parts, moves and guarantees together as a space to search.
import type { Hello } from '../../packages/model/rpc/index.js';
import { hasReached } from '../../packages/model/transaction/model.js';
import type { Offers } from './coordinator.js';
import { needlessFailureIn, violationBetween, violationIn } from './guarantees.js';
import { TICKS_MAX } from './machine.js';
import { type ServiceName, SERVICES } from './messages.js';
import { faultyMoves, idleMoves, make, type Move, ordinaryMoves, strayMoves, TICK } from './moves.js';
import type { Space, Step } from './search.js';
import { keyOf, Parts, type State } from './state.js';
import { nameIn } from './still-clock.js';
import { TaskProgram } from './task.js';
import type { Size, World } from './worlds.js';

export class WorldSpace implements Space<State, Move> {
  readonly start: State;
  readonly parts: Parts;
  readonly keyOf = keyOf;
  /** The kinds of fault that have struck. */
  readonly faultsSeen = new Set<string>();
  readonly #world: World;
  readonly #size: Size;
  readonly #checked = new Map<string, string | undefined>();

  private constructor(parts: Parts, start: State, world: World, size: Size) {
    this.parts = parts;
    this.start = start;
    this.#world = world;
    this.#size = size;
  }

  static async of(world: World, size: Size): Promise<WorldSpace> {
    const parts = new Parts(world, await offersIn(world));
    return new WorldSpace(parts, await parts.start(size.faults), world, size);
  }

  async stepsFrom(state: State): Promise<Step<State, Move>[]> {
    const steps: Step<State, Move>[] = [];
    await this.#add(steps, state, await ordinaryMoves(this.parts, state), true);
    const isIdle = steps.length === 0;
    if (isIdle) await this.#add(steps, state, idleMoves(state), true);
    if (state.tick < this.#size.ticks && hasDeadline(state)) await this.#add(steps, state, [TICK], false);
    await this.#add(steps, state, strayMoves(state), false);
    if (state.faultsLeft === 0) return steps;
    const faults = faultyMoves(state).filter(({ fault }) => this.#world.faults?.includes(fault!) ?? true);
    await this.#add(steps, state, faults, false);
    return steps;
  }

  unfinished({ tasks: [task], log, c1, c2 }: State): string | undefined {
    if (task) return `${task.view.name} never ends`;
    const open = log.view.transactions.find(({ status }) => !hasReached(status, 'settled'));
    if (open) return `${nameIn(open.id)} stays ${open.status}`;
    return c1.view.ledgerCalls.length + c2.view.ledgerCalls.length > 0 ? 'a change is never written' : undefined;
  }

  async #add(steps: Step<State, Move>[], from: State, moves: readonly Move[], isSure: boolean): Promise<void> {
    for (const move of moves) {
      const to = await make(this.parts, from, move);
      // A poll that finds nothing new is no step.
      if (move.kind === 'timer' && to[move.coordinator] === from[move.coordinator] && to.tasks === from.tasks) continue;
      if (move.fault) this.faultsSeen.add(move.fault);
      steps.push({ move, to, isSure, violation: this.#violation(from, to) });
    }
  }

  #violation(from: State, to: State): string | undefined {
    const { tick, log, shop, bank, facts } = to;
    if (tick === TICKS_MAX) return `every state can finish: time keeps passing, and ${this.unfinished(to)}`;
    if (log === from.log && shop === from.shop && bank === from.bank && facts === from.facts) return undefined;
    const key = [from.log.number, log.number, shop.number, bank.number, facts.number].join();
    if (!this.#checked.has(key)) this.#checked.set(key, violationBetween(from, to) ?? violationIn(to));
    const mustSucceed = this.#world.mustSucceed && tick === 0 && to.faultsLeft === this.#size.faults;
    return this.#checked.get(key) ?? (mustSucceed ? needlessFailureIn(to) : undefined);
  }
}

/** With none, the passing of time would change nothing but the numbers. */
function hasDeadline({ log, c1, c2 }: State): boolean {
  if (c1.view.ledgerCalls.length + c2.view.ledgerCalls.length > 0) return true;
  return log.view.transactions.some(({ status }) => !hasReached(status, 'settled'));
}

/** Every service can ask either coordinator, but takes work only from those that the world gives it. */
async function offersIn(world: World): Promise<Offers> {
  const hellos = new Map<ServiceName, Hello>();
  for (const service of SERVICES) {
    const task = new TaskProgram(world);
    await task.start(service);
    hellos.set(service, task.hello!);
  }
  return (coordinator, service) => {
    const hello = hellos.get(service)!;
    return world.workFrom[service].includes(coordinator)
      ? hello
      : { ...hello, database: undefined, actions: [], capacity: 0 };
  };
}
