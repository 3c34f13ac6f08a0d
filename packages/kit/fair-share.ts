// The one rule by which queues share something scarce: a service's connections, or the places on its stream.
import type { Clock } from './environment.js';

/** A queue leaves this part of what it could reach to the queues that come after it. */
const LEFT_TO_OTHERS = 1 / 5;

/** What a queue finished in the last one or two of these, it can be expected to finish again as soon. */
const PACE_MS = 250;

/**
 * How many more places a queue may take, given how many it holds and how many nobody holds. Alone it gets four fifths.
 * If it hangs, the next gets four fifths of the rest, and so on. The last free place goes only to a queue that has none.
 */
export function roomFor(held: number, free: number): number {
  if (free <= 0) return 0;
  const left = Math.max(Math.floor((held + free) * LEFT_TO_OTHERS), 1);
  return Math.max(free - left, held === 0 ? 1 : 0);
}

/** How fast an instance gets through one queue, and so how much of it the instance should take. */
export class Pace {
  readonly #clock: Clock;
  #period = -Infinity;
  #current = 0;
  #previous = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get finishedLately(): number {
    this.#turnPeriod();
    return this.#current + this.#previous;
  }

  noteFinished(): void {
    this.#turnPeriod();
    this.#current++;
  }

  /** It counts one more than can run `atOnce`, so that the instance's scheduler knows that the queue wants more. */
  canStartSoon(atOnce: number): number {
    return atOnce + 1 + this.finishedLately;
  }

  #turnPeriod(): void {
    const period = Math.floor(this.#clock.monotonicMs() / PACE_MS);
    if (period === this.#period) return;
    this.#previous = period === this.#period + 1 ? this.#current : 0;
    this.#current = 0;
    this.#period = period;
  }
}

/** The first of every queue, then the second of every queue, so that a long one does not crowd out the rest. */
export function takeTurns<T>(items: readonly T[], queueOf: (item: T) => unknown): T[] {
  const seen = new Map<unknown, number>();
  const ranked = items.map((item) => {
    const queue = queueOf(item);
    const rank = (seen.get(queue) ?? 0) + 1;
    seen.set(queue, rank);
    return { rank, item };
  });
  return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
}
