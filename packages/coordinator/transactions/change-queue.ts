import type { Transaction } from '../../model/transaction/model.js';
import type { Moment } from '../../model/transaction/work.js';

const BATCH_MAX_TRANSACTIONS = 256;
/** Bounds the memory of a batch, which fetches these states whatever their size. */
const BATCH_MAX_LARGE_READS = 4;

/** Pure, and safe to apply again to a state that it has already changed. It throws to refuse. */
export type Change = (transaction: Transaction, at: Moment) => Transaction;

interface Waiter {
  readonly change: Change;
  readonly resolve: (transaction: Transaction) => void;
  readonly reject: (error: unknown) => void;
  refusal?: unknown;
}

/** All that is waiting for one transaction. */
export interface PendingChanges {
  readonly id: string;
  readonly waiters: Waiter[];
  creation?: { readonly make: (at: Moment) => Transaction; readonly takesKeyFrom?: string };
  mustRead: boolean;
  isLarge?: boolean;
  racesLost: number;
}

/** What a parked change waits for: the next change of its own transaction, or a batch of any. */
export type Company = 'own' | 'any';

/** The changes that wait for the ledger's next batch, by transaction, oldest first. Parked ones ask for no batch. */
export class ChangeQueue {
  readonly #entries = new Map<string, PendingChanges>();
  readonly #parked = new Map<string, { readonly entry: PendingChanges; readonly sinceMs: number }>();
  readonly #joinAnyBatch: string[] = [];

  get size(): number {
    return this.#entries.size;
  }

  /** Adds one if the transaction has none. What it had parked goes into the batch too. */
  entry(id: string): PendingChanges {
    let entry = this.#entries.get(id);
    if (entry) return entry;
    this.#entries.set(id, (entry = this.parked(id) ?? newEntry(id)));
    this.#parked.delete(id);
    return entry;
  }

  /** As `entry`, but one that it adds is parked. */
  park(id: string, company: Company, nowMs: number): PendingChanges {
    let entry = this.#entries.get(id) ?? this.parked(id);
    if (!entry) this.#parked.set(id, { entry: (entry = newEntry(id)), sinceMs: nowMs });
    if (company === 'any') this.#joinAnyBatch.push(id);
    return entry;
  }

  parked(id: string): PendingChanges | undefined {
    return this.#parked.get(id)?.entry;
  }

  /** Queues all that was parked by `byMs`. Says since when the oldest of the rest has been. */
  unpark(byMs: number): number | undefined {
    for (const [id, { sinceMs }] of this.#parked) {
      if (sinceMs > byMs) return sinceMs;
      this.entry(id);
    }
    return undefined;
  }

  takeBatch(): PendingChanges[] {
    for (const id of this.#joinAnyBatch.splice(0)) if (this.#parked.has(id)) this.entry(id);
    const batch: PendingChanges[] = [];
    let large = 0;
    for (const entry of this.#entries.values()) {
      if (entry.isLarge && ++large > BATCH_MAX_LARGE_READS) continue;
      if (batch.push(entry) === BATCH_MAX_TRANSACTIONS) break;
    }
    for (const { id } of batch) this.#entries.delete(id);
    return batch;
  }

  /** Its waiters stay ahead of any that have come since. */
  putBack(entry: PendingChanges): void {
    const later = this.#entries.get(entry.id) ?? this.parked(entry.id);
    this.#parked.delete(entry.id);
    this.#entries.set(entry.id, {
      ...entry,
      waiters: [...entry.waiters, ...(later?.waiters ?? [])],
      creation: entry.creation ?? later?.creation,
      mustRead: entry.mustRead || (later?.mustRead ?? false),
    });
  }
}

function newEntry(id: string): PendingChanges {
  return { id, waiters: [], mustRead: false, racesLost: 0 };
}
