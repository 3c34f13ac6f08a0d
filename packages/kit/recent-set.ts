/** Remembers at least the latest `size` members, and at most twice as many. */
export class RecentSet<T> {
  readonly #size: number;
  #newer = new Set<T>();
  #older = new Set<T>();

  constructor(size: number) {
    this.#size = size;
  }

  add(member: T): void {
    if (this.#newer.size >= this.#size) [this.#older, this.#newer] = [this.#newer, new Set()];
    this.#newer.add(member);
  }

  has(member: T): boolean {
    return this.#newer.has(member) || this.#older.has(member);
  }

  delete(member: T): void {
    this.#newer.delete(member);
    this.#older.delete(member);
  }
}
