import { activeWork } from '../../model/transaction/active-work.js';
import { decisionOf, type Transaction } from '../../model/transaction/model.js';
import type { Stored } from './records.js';

/** Some twenty thousand ordinary transactions. */
const CACHE_MAX_CHARS = 8 * 1024 * 1024;

/** A state of more than this is dear to read again. */
const LARGE_MIN_CHARS = 32 * 1024;
/** Three transactions at all their limits. Apart from the rest, so that neither kind pushes the other out. */
const LARGE_MAX_CHARS = 16 * 1024 * 1024;

/** The last known state of transactions that are likely to change here soon. It saves reads, and may be stale. */
export class StateCache {
  readonly #ordinary = new Shelf(CACHE_MAX_CHARS);
  readonly #large = new Shelf(LARGE_MAX_CHARS);

  get(id: string): Stored | undefined {
    return this.#ordinary.get(id) ?? this.#large.get(id);
  }

  remember(stored: Stored): void {
    this.forget(stored.transaction.id);
    // A large one is kept while it waits too, so that it can be read by its new deltas alone.
    if (stored.chain && stored.chars > LARGE_MIN_CHARS) this.#large.add(stored);
    else if (changesSoon(stored.transaction)) this.#ordinary.add(stored);
  }

  forget(id: string): void {
    this.#ordinary.remove(id);
    this.#large.remove(id);
  }
}

class Shelf {
  readonly #maxChars: number;
  readonly #entries = new Map<string, Stored>();
  #chars = 0;

  constructor(maxChars: number) {
    this.#maxChars = maxChars;
  }

  get(id: string): Stored | undefined {
    return this.#entries.get(id);
  }

  add(stored: Stored): void {
    this.#entries.set(stored.transaction.id, stored);
    this.#chars += stored.chars;
    if (this.#chars <= this.#maxChars) return;
    // Oldest first, and many at once, because each walk from the start of a Map passes its deleted entries.
    for (const oldest of this.#entries.keys()) {
      if (this.#chars <= this.#maxChars / 2 || this.#entries.size === 1) break;
      this.remove(oldest);
    }
  }

  remove(id: string): void {
    this.#chars -= this.#entries.get(id)?.chars ?? 0;
    this.#entries.delete(id);
  }
}

function changesSoon({ saga, status, work }: Transaction): boolean {
  // These move on when work that is out is answered. With none out, they are finished or may wait for long.
  if (saga || decisionOf(status)) return activeWork({ work }).some((item) => item.lease);
  // One that is prepared may be held for days.
  return status !== 'prepared';
}
