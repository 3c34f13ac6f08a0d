// What a search keeps of the states that it has seen: some 60 bytes each, outside the heap.

const FIRST_CAPACITY = 1 << 12;

/** A list of 32-bit numbers that only grows. */
class Numbers {
  length = 0;
  #items = new Int32Array(FIRST_CAPACITY);

  at(index: number): number {
    return this.#items[index]!;
  }

  set(index: number, item: number): void {
    this.#items[index] = item;
  }

  /** Gives its index. */
  add(item: number): number {
    if (this.length === this.#items.length) {
      const larger = new Int32Array(2 * this.length);
      larger.set(this.#items);
      this.#items = larger;
    }
    this.#items[this.length] = item;
    return this.length++;
  }
}

/**
 * Numbers the keys that it is given, in order, and keeps only a 64-bit hash of each. The chance that two of ten million
 * keys share one, so that a state is passed over, is 3 in a million.
 */
export class KeyNumbers {
  readonly #highs = new Numbers();
  readonly #lows = new Numbers();
  /** An open hash table of the numbers, in which -1 is a free place. */
  #places = new Int32Array(FIRST_CAPACITY).fill(-1);

  get size(): number {
    return this.#highs.length;
  }

  numberOf(key: readonly number[]): number {
    const high = hashOf(key, 0x85ebca6b, 0xc2b2ae35);
    const low = hashOf(key, 0x7feb352d, 0x846ca68b);
    const place = this.#placeOf(high, low);
    if (this.#places[place]! >= 0) return this.#places[place]!;
    this.#lows.add(low);
    const number = (this.#places[place] = this.#highs.add(high));
    if (2 * this.size > this.#places.length) this.#grow();
    return number;
  }

  #placeOf(high: number, low: number): number {
    const mask = this.#places.length - 1;
    for (let place = low & mask; ; place = (place + 1) & mask) {
      const number = this.#places[place]!;
      if (number < 0 || (this.#highs.at(number) === high && this.#lows.at(number) === low)) return place;
    }
  }

  #grow(): void {
    this.#places = new Int32Array(2 * this.#places.length).fill(-1);
    for (let number = 0; number < this.size; number++) {
      this.#places[this.#placeOf(this.#highs.at(number), this.#lows.at(number))] = number;
    }
  }
}

/** Each pair of odd multipliers gives another hash. */
function hashOf(key: readonly number[], first: number, second: number): number {
  let hash = first;
  for (const item of key) {
    hash ^= item;
    hash = Math.imul(hash ^ (hash >>> 16), first);
    hash = Math.imul(hash ^ (hash >>> 15), second);
    hash = (hash ^ (hash >>> 16)) + 1;
  }
  return hash | 0;
}

/** The way to each visit of a state, as the steps that were taken. Visits are numbered in order, from the start's 0. */
export class Trail {
  readonly #parents = new Numbers();
  /** Which of its parent's steps led to it. */
  readonly #ordinals = new Numbers();

  add(parent: number, ordinal: number): number {
    this.#ordinals.add(ordinal);
    return this.#parents.add(parent);
  }

  ordinalsTo(visit: number): number[] {
    const ordinals: number[] = [];
    for (let at = visit; at > 0; at = this.#parents.at(at)) ordinals.unshift(this.#ordinals.at(at));
    return ordinals;
  }
}

/** The states, by number, and the steps between them that are sure to happen. */
export class Graph {
  readonly firstVisits = new Numbers();
  /** The most that any visit of the state had. */
  readonly faultsLeft = new Numbers();
  readonly #finished = new Numbers();
  /** For each state, the last sure step that leads to it. For each sure step, its source and the one before it. */
  readonly #lastInto = new Numbers();
  readonly #sources = new Numbers();
  readonly #previousInto = new Numbers();

  get size(): number {
    return this.firstVisits.length;
  }

  addState(visit: number, faultsLeft: number, isFinished: boolean): void {
    const state = this.firstVisits.add(visit);
    this.faultsLeft.add(faultsLeft);
    this.#lastInto.add(-1);
    if (isFinished) this.#finished.add(state);
  }

  addSureStep(from: number, to: number): void {
    this.#previousInto.add(this.#lastInto.at(to));
    this.#lastInto.set(to, this.#sources.add(from));
  }

  /** The nearest state to the start from which no sure steps lead to a finished one. */
  firstDeadEnd(): number | undefined {
    const canFinish = new Uint8Array(this.size);
    const found = new Numbers();
    const note = (state: number): void => {
      if (!canFinish[state]) found.add(state);
      canFinish[state] = 1;
    };
    for (let index = 0; index < this.#finished.length; index++) note(this.#finished.at(index));
    for (let index = 0; index < found.length; index++) {
      for (let step = this.#lastInto.at(found.at(index)); step >= 0; step = this.#previousInto.at(step)) {
        note(this.#sources.at(step));
      }
    }
    const first = canFinish.indexOf(0);
    return first < 0 ? undefined : first;
  }
}
