import { Chance } from './chance.js';
import {
  COMMON_POINTS,
  type Fault,
  FAULT_NAMES,
  FAULTS,
  type Hits,
  type Outcome,
  type Point,
  SAGA_POINTS,
} from './coverage.js';
import { MESSAGE_AMBUSH_SHARES, MESSAGE_FAULTS, MESSAGE_POINTS } from './messages/coverage.js';
import { type Process, Scheduler } from './scheduler.js';
import { FLOW_POINTS } from './workflows/coverage.js';

/** Reached by few transactions, so struck more readily. */
const RARE_POINTS = new Set<Point>(
  COMMON_POINTS.filter((point) => /prepared|confirmed|cancelled|external|commit: (cancel|notice)/.test(point)),
);
const RARE_POINT_RATE = 0.15;

const MESSAGE_AMBUSHES = [...MESSAGE_POINTS, ...FAULT_NAMES.filter((fault) => fault in MESSAGE_FAULTS)];
const TRANSACTION_FAULTS = FAULT_NAMES.filter((fault) => !(fault in MESSAGE_FAULTS));

/** The share of runs with an ambush at a saga's point, larger if few sagas reach it. The first match counts. */
const AMBUSH_SHARES = [
  [/flow (undo$|cancel|failure)|external flow compensation/, 0.7],
  [/flow (try|confirm|compensation|undoing|end)|external flow/, 0.3],
  [/flow|writing/, 0.2],
  [/before local commit: compensation 4/, 0.6],
  [/commit: compensation 4/, 0.9],
  [/commit: compensation 3|external compensation/, 0.4],
  [/compensation|step [34]/, 0.15],
  [/step/, 0.08],
] as const;

/** One seed in this many has sagas. */
const SAGA_SEED_STRIDE = 4;
/** One in this many has messages instead of transactions. It is an odd one, so that none is taken from the sagas. */
export const MESSAGE_SEED_STRIDE = 8;

/** In this many seeds, one has a crowd of sagas at a step with limits, and one of those with messages has limits too. */
const LIMIT_SEED_STRIDE = 64;

/** In one seed in this many, which has no sagas, an operator holds branches. */
const REPAIR_SEED_STRIDE = 8;

export function isMessageSeed(seed: number): boolean {
  return seed % MESSAGE_SEED_STRIDE === 1;
}

/** One seed in this many has workflows instead of transactions. */
const WORKFLOW_SEED_STRIDE = 8;

export function isWorkflowSeed(seed: number): boolean {
  return seed % WORKFLOW_SEED_STRIDE === 3;
}

export type Invariant =
  | '1 one decision'
  | '2 log first'
  | '3 no confirm without its try'
  | '4 no silent partial commit'
  | '5 exactly one effect'
  | '6 a redelivery is not a second call'
  | '7 the caller is never misled'
  | '8 a key runs once'
  | '9 nothing unfinished is dropped'
  | '10 values arrive as they left'
  | '11 steps run in order'
  | '12 compensations run in reverse'
  | '13 no return'
  | '14 all done or all undone'
  | '15 no cancel without a cause'
  | '16 sent if and only if committed'
  | '17 one effect in each service'
  | '18 each key in order'
  | '19 never early'
  | '20 healthy messages are never dead'
  | '21 receipts are true'
  | '22 a hold ends when it was said to'
  | '23 one value'
  | '24 one notice, after the end'
  | '25 limits hold'
  | '26 a replay is faithful'
  | '27 started if and only if committed'
  | '28 one run for each tick'
  | '29 a held branch is made once'
  | 'no failure without a cause';

export interface Violation {
  /** Absent if the simulation itself could not go on, which proves nothing about the product. */
  readonly invariant?: Invariant;
  readonly message: string;
}

/** Every error that the simulation makes up. Its message keeps the mark when the product quotes it. */
export class SimulatedError extends Error {
  constructor(message: string) {
    super(`simulated: ${message}`);
  }
}

/** What all parts of one run share: time, chance, the choice of faults, and the verdict. */
export class World {
  readonly scheduler = new Scheduler();
  /** By transaction, how often its begin was sent before it had an answer. Each copy starts a timeout of its own. */
  readonly beginCopies = new Map<string, number>();
  readonly chance: Chance;
  /** A calm run has no faults, so what can succeed must. */
  readonly calm: boolean;
  /** Whether finished transactions and barrier rows are purged during the run. */
  readonly purges: boolean;
  readonly hasSagas: boolean;
  readonly hasMessages: boolean;
  readonly hasLimits: boolean;
  readonly hasRepairs: boolean;
  /** Call it as `trace?.(...)`, so that no text is built unless it is wanted. */
  readonly trace: ((who: string, text: string) => void) | undefined;
  violation: Violation | undefined;
  #faultsLeft = 0;
  readonly #hits: Hits;
  readonly #enabled: Set<Fault>;
  readonly #pointRate: number;
  /** Struck often, so that rare steps get their share. */
  readonly #focus: Point;
  /** Each is struck once, even if the other faults are used up by then, as they often are late in a saga. */
  readonly #ambushes: Set<Point | Fault>;
  #hasBegun = false;

  constructor(seed: number, hits: Hits, lines?: string[]) {
    const chance = (this.chance = new Chance(seed));
    this.#hits = hits;
    const hasMessages = (this.hasMessages = isMessageSeed(seed));
    this.hasLimits = seed % LIMIT_SEED_STRIDE === (hasMessages ? 1 : 2);
    this.hasSagas = seed % SAGA_SEED_STRIDE === 0 || (this.hasLimits && !hasMessages);
    this.calm = chance.happens(0.08);
    this.hasRepairs = seed % REPAIR_SEED_STRIDE === 6 && !this.calm;
    this.purges = chance.happens(hasMessages ? 0.35 : 0.05) && !isWorkflowSeed(seed);
    // A few kinds at a time reach deeper than all at once, which would cancel everything early.
    const share = chance.pick([0.03, 0.1, 0.25, 0.5]);
    const faults = hasMessages ? FAULT_NAMES : TRANSACTION_FAULTS;
    this.#enabled = new Set(faults.filter(() => chance.happens(share)));
    this.#pointRate = chance.pick([0, 0.003, 0.015]);
    this.#focus = chance.pick<Point>(hasMessages ? MESSAGE_POINTS : COMMON_POINTS);
    const shares = hasMessages ? MESSAGE_AMBUSH_SHARES : AMBUSH_SHARES;
    const shareOf = (name: string): number => shares.find(([pattern]) => pattern.test(name))?.[1] ?? 0;
    const ofSagas = isWorkflowSeed(seed) ? FLOW_POINTS : this.hasSagas ? SAGA_POINTS : [];
    const exposed = this.calm ? [] : hasMessages ? MESSAGE_AMBUSHES : ofSagas;
    this.#ambushes = new Set<Point | Fault>(exposed.filter((point) => chance.happens(shareOf(point))));
    this.trace =
      lines && ((who, text) => lines.push(`${this.scheduler.nowMs.toFixed(2).padStart(10)} ${who.padEnd(8)} ${text}`));
  }

  startFaults(): void {
    this.#hasBegun = true;
    this.#faultsLeft = this.calm ? 0 : this.chance.pick([2, 4, 8, 16]);
  }

  stopFaults(): void {
    this.#faultsLeft = 0;
    this.#ambushes.clear();
    this.trace?.('world', 'faults stop');
  }

  /** Whether this fault strikes now. */
  strikes(fault: Fault, who: string): boolean {
    if (this.#hasBegun && this.#ambushes.delete(fault)) this.#faultsLeft++;
    else if (this.#faultsLeft === 0 || !this.#enabled.has(fault) || !this.chance.happens(FAULTS[fault])) return false;
    this.#inject(fault, who);
    return true;
  }

  /** May crash or pause the process at this step. */
  reach(point: Point, process: Process): void {
    if (!this.#hasBegun || !process.alive || process.nowMs > this.scheduler.nowMs) return;
    const rate = point === this.#focus ? 0.5 : RARE_POINTS.has(point) ? RARE_POINT_RATE : this.#pointRate;
    if (this.#ambushes.delete(point)) this.#faultsLeft++;
    else if (this.#faultsLeft === 0 || !this.chance.happens(rate)) return;
    if (this.chance.happens(0.5)) {
      this.#inject(`crash ${point}`, process.name);
      process.kill();
    } else {
      this.#inject(`pause ${point}`, process.name);
      process.pausedUntilMs = process.nowMs + this.delayMs();
      this.trace?.(process.name, `is paused until ${process.pausedUntilMs.toFixed(2)}`);
    }
  }

  /** How long a pause or a slow operation takes. The product assumes that it is far less than the retention. */
  delayMs(): number {
    return this.chance.scale(5, this.purges ? 600 : 8_000);
  }

  latencyMs(): number {
    return this.chance.between(0.05, 1);
  }

  saw(outcome: Outcome): void {
    this.#count(outcome);
  }

  /** Ends the run. It does not throw, because the product would catch that. */
  violate(invariant: Invariant | undefined, message: string): void {
    this.trace?.('ORACLE', message);
    this.violation ??= { invariant, message };
  }

  #inject(name: string, who: string): void {
    this.#faultsLeft--;
    this.#count(name);
    this.trace?.(who, `FAULT ${name}`);
  }

  #count(name: string): void {
    this.#hits.set(name, (this.#hits.get(name) ?? 0) + 1);
  }
}
