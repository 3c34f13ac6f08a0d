/**
 * What a connection is wanted for. A `rootTry` is expected to hold its connection while it calls other services, and a
 * `subscriber` may. `locked` is phase two that has met a locked row. `upkeep` is Tercet's own short transactions.
 */
export type WorkKind = 'try' | 'rootTry' | 'phaseTwo' | 'locked' | 'step' | 'subscriber' | 'upkeep';

/** Each action, step and topic has a queue of its own for each kind of work. */
export interface QueueName {
  readonly kind: WorkKind;
  readonly name: string;
}

export interface Waiter {
  readonly sinceMs: number;
  /** A caller is waiting for it, though it is of a background kind. */
  readonly foreground: boolean;
  admit(): void;
}

/** A connection that is held. */
export interface Turn {
  readonly queue: WorkQueue;
  readonly sinceMs: number;
  /** Set while the work could be rolled back to free its connection. Says whether it was. */
  displace: (() => boolean) | undefined;
}

/** Where queues compete, one that callers wait for gets this many times the share of one in the background. */
export const CALLER_WEIGHT = 3;

/** A queue's demand is remembered for between one and two of these. */
const DEMAND_PERIOD_MS = 1_000;

/** Phase two that has waited this long may be behind a locked row, which says nothing about the newest. */
const STALLED_MS = 250;

export function isForCaller(kind: WorkKind): boolean {
  return kind === 'try' || kind === 'rootTry';
}

/** The work of one queue that waits for a connection or holds one. */
export class WorkQueue {
  readonly kind: WorkKind;
  readonly name: string;
  readonly weight: number;
  /** Whether it runs users' handlers that no caller has to wait for. */
  readonly isBackground: boolean;
  readonly turns = new Set<Turn>();
  /** How long it has held connections, by weight. Of queues that are otherwise equal, the lowest goes first. */
  servedMs = -Infinity;
  restsUntilMs = -Infinity;
  readonly #foreground = new Set<Waiter>();
  readonly #others = new Set<Waiter>();
  #admitted = 0;
  #demand = { period: -Infinity, peak: 0, peakBefore: 0 };

  constructor({ kind, name }: QueueName) {
    this.kind = kind;
    this.name = name;
    this.weight = isForCaller(kind) ? CALLER_WEIGHT : 1;
    this.isBackground = !isForCaller(kind) && kind !== 'upkeep';
  }

  get held(): number {
    return this.turns.size;
  }

  get depth(): number {
    return this.#foreground.size + this.#others.size;
  }

  get hasForegroundWaiting(): boolean {
    return isForCaller(this.kind) ? this.depth > 0 : this.#foreground.size > 0;
  }

  /** How long its oldest waiter has waited. */
  ageMs(nowMs: number): number {
    const [[foreground], [other]] = [this.#foreground, this.#others];
    return nowMs - Math.min(foreground?.sinceMs ?? nowMs, other?.sinceMs ?? nowMs);
  }

  add(waiter: Waiter): void {
    (waiter.foreground ? this.#foreground : this.#others).add(waiter);
  }

  remove(waiter: Waiter): void {
    (waiter.foreground ? this.#foreground : this.#others).delete(waiter);
  }

  takeNext(nowMs: number): Waiter | undefined {
    const turn = this.#admitted++;
    const othersGo = this.#foreground.size === 0 || (this.#others.size > 0 && turn % (CALLER_WEIGHT + 1) === 0);
    const waiters = othersGo ? this.#others : this.#foreground;
    const [oldest] = waiters;
    if (!oldest) return undefined;
    const newestGoes = this.kind === 'phaseTwo' && turn % 2 === 1 && nowMs - oldest.sinceMs >= STALLED_MS;
    const next = newestGoes ? [...waiters].at(-1)! : oldest;
    waiters.delete(next);
    return next;
  }

  /** The most connections that it has lately held and waited for at once. */
  demand(nowMs: number): number {
    const period = Math.floor(nowMs / DEMAND_PERIOD_MS);
    if (period !== this.#demand.period) {
      this.#demand = { period, peak: 0, peakBefore: period === this.#demand.period + 1 ? this.#demand.peak : 0 };
    }
    this.#demand.peak = Math.max(this.#demand.peak, this.held + this.depth);
    return Math.max(this.#demand.peak, this.#demand.peakBefore);
  }
}
