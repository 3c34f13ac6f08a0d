import { createHash } from 'node:crypto';

/** A seeded stream of choices. Each purpose has its own, so that the load's pace does not shift the faults. */
export class Random {
  #drawn = 0;

  constructor(
    private readonly seed: number,
    private readonly purpose: string,
  ) {}

  /** From `low` up to, but not including, `high`. */
  between(low: number, high: number): number {
    return low + Math.floor(this.#fraction() * (high - low));
  }

  chance(probability: number): boolean {
    return this.#fraction() < probability;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.between(0, items.length)] as T;
  }

  #fraction(): number {
    return createHash('sha1').update(`${this.seed} ${this.purpose} ${this.#drawn++}`).digest().readUInt32BE() / 2 ** 32;
  }
}
