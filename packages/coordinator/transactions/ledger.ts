import { Activity } from '../../kit/activity.js';
import { type Clock, settlesWithin } from '../../kit/environment.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { age } from '../../model/transaction/decision.js';
import type { Transaction } from '../../model/transaction/model.js';
import type { Moment } from '../../model/transaction/work.js';
import type { Log, LogRecord, LogWrite } from '../store/port.js';
import { type Change, ChangeQueue, type Company, type PendingChanges } from './change-queue.js';
import type { Events } from '../common/events.js';
import { storedAs } from './encoding.js';
import { withoutPayloads } from './light-state.js';
import { fromRecord, transactionNotFound, type Stored, toWrite } from './records.js';
import { StateCache } from './state-cache.js';

/** Keeps a batch under MariaDB's default packet limit, even when escaping doubles it. */
const BATCH_MAX_CHARS = 4 * 1024 * 1024;
/** A batch fetches states of up to this size for all its transactions, and larger ones for only a few. */
const SMALL_STATE_MAX_BYTES = 32 * 1024;
/** Each lost race is another coordinator's progress, so this many in a row means that something is wrong. */
const RACES_MAX = 100;
/** An operator must be able to read a log that takes no writes. */
const CATCH_UP_MAX_MS = 500;

export interface LedgerHooks {
  moment(): Moment;
  /** Called for each batch. The change that it returns is made last, to every transaction in the batch. */
  lastChange(): Change;
  /** Called with each state that is known to be durable. Only `light`, which may lack the payloads, is for keeping. */
  durable(transaction: Transaction, light: Transaction): void;
  readonly events?: Events;
  /** How long a parked change waits for company. */
  readonly lingerMs?: number;
}

type Known = ReadonlyMap<string, Stored | undefined>;

interface Planned {
  readonly entry: PendingChanges;
  readonly before: Transaction | undefined;
  readonly transaction: Transaction;
  readonly write: LogWrite;
}

/**
 * Applies changes to the log by group commit: whatever arrives while one batch is in flight goes into the next.
 * No promise of its own rests on memory alone: it follows a conditional write that held, or a read made after the question.
 */
export class Ledger {
  readonly #log: Log;
  readonly #clock: Clock;
  readonly #hooks: LedgerHooks;
  readonly #cache = new StateCache();
  readonly #flushing = new Activity();
  readonly #queue = new ChangeQueue();
  #batch = Promise.resolve();
  #lingerMs: number;
  #cancelLinger: (() => void) | undefined;

  constructor(log: Log, clock: Clock, hooks: LedgerHooks) {
    this.#log = log;
    this.#clock = clock;
    this.#hooks = hooks;
    this.#lingerMs = hooks.lingerMs ?? 0;
  }

  /** Resolves to the durable state, which later changes in the same batch may have moved on. It may lack payloads. */
  update(id: string, change: Change): Promise<Transaction> {
    return this.#wait(this.#queue.entry(id), change);
  }

  /** Reads the present state. As with any change, what is overdue is done and what is due is claimed. */
  refresh(id: string): Promise<Transaction> {
    const entry = this.#queue.entry(id);
    entry.mustRead = true;
    return this.#wait(entry, unchanged);
  }

  /** Resolves to the transaction of this id, new or not. `NOT_FOUND` means that the insert lost a race, as for its key. */
  create(id: string, make: (at: Moment) => Transaction, takesKeyFrom?: string): Promise<Transaction> {
    const entry = this.#queue.entry(id);
    entry.creation = { make, takesKeyFrom };
    return this.#wait(entry, unchanged);
  }

  /** As `update`, but it waits up to `lingerMs` to share a write that would be made anyway. */
  park(id: string, change: Change, company: Company): Promise<Transaction> {
    return this.#wait(this.#park(id, company), change);
  }

  /** As `create`, but it waits up to `lingerMs` for the transaction's first change. */
  parkNew(id: string, make: (at: Moment) => Transaction): Promise<Transaction> {
    const entry = this.#park(id, 'own');
    // A late copy of the request must not put off the deadline.
    entry.creation ??= { make };
    return this.#wait(entry, unchanged);
  }

  /** The last durable state that is known here, if any is. Another coordinator may have moved it on. */
  lastKnown(id: string): Transaction | undefined {
    return this.#cache.get(id)?.transaction;
  }

  /** What `lastKnown` would become with its parked changes and then this one. Undefined if one of them refuses. */
  foresee(id: string, last: Change): Transaction | undefined {
    const known = this.lastKnown(id);
    if (!known) return undefined;
    const at = this.#hooks.moment();
    const parked = this.#queue.parked(id)?.waiters ?? [];
    try {
      const withParked = parked.reduce((transaction, { change }) => change(transaction, at), age(known, at));
      return last(withParked, at);
    } catch {
      return undefined;
    }
  }

  /** Writes what is parked, for a reader that goes to the log directly. It never rejects. */
  async catchUp(): Promise<void> {
    this.#unpark(Infinity);
    if (this.#flushing.count === 0) return;
    // The batch in flight, and then the one that takes what was queued behind it.
    const written = this.#batch.then(() => this.#batch);
    await settlesWithin(this.#clock, CATCH_UP_MAX_MS, written);
  }

  /** Writes what is parked, and parks nothing from now on. */
  stopLingering(): void {
    this.#lingerMs = 0;
    this.#unpark(Infinity);
  }

  /** Whether this coordinator has lately handled the transaction. */
  knows(id: string): boolean {
    return this.#cache.get(id) !== undefined;
  }

  idle(): Promise<void> {
    return this.#flushing.idle();
  }

  #park(id: string, company: Company): PendingChanges {
    if (this.#lingerMs === 0) return this.#queue.entry(id);
    const nowMs = this.#clock.monotonicMs();
    this.#cancelLinger ??= this.#clock.after(this.#lingerMs, () => this.#unpark(nowMs));
    return this.#queue.park(id, company, nowMs);
  }

  #unpark(byMs: number): void {
    this.#cancelLinger?.();
    this.#cancelLinger = undefined;
    const nowMs = this.#clock.monotonicMs();
    const oldestMs = this.#queue.unpark(Math.max(byMs, nowMs - this.#lingerMs));
    if (oldestMs !== undefined) {
      this.#cancelLinger = this.#clock.after(oldestMs + this.#lingerMs - nowMs, () => this.#unpark(oldestMs));
    }
    this.#startFlushing();
  }

  #startFlushing(): void {
    if (this.#flushing.count === 0 && this.#queue.size > 0) void this.#flushAll();
  }

  #wait(entry: PendingChanges, change: Change): Promise<Transaction> {
    this.#startFlushing();
    return new Promise((resolve, reject) => entry.waiters.push({ change, resolve, reject }));
  }

  async #flushAll(): Promise<void> {
    this.#flushing.enter();
    do await (this.#batch = this.#flush());
    while (this.#queue.size > 0);
    this.#flushing.leave();
  }

  async #flush(): Promise<void> {
    await new Promise<void>((resolve) => this.#clock.defer(resolve));
    const batch = this.#queue.takeBatch();
    const toRead = batch.filter((entry) => entry.mustRead || (!entry.creation && !this.knows(entry.id)));
    const records = new Map<string, LogRecord | undefined>(toRead.map(({ id }) => [id, undefined]));
    // Held here, since the cache may drop a state whose later deltas alone were read.
    const known = new Map(toRead.map(({ id }) => [id, this.#cache.get(id)]));
    try {
      for (const record of await this.#read(toRead, known)) records.set(record.id, record);
    } catch (error) {
      for (const entry of batch) this.#fail(entry, error);
      return;
    }

    const at = this.#hooks.moment();
    const lastChange = this.#hooks.lastChange();
    const planned: Planned[] = [];
    let chars = 0;
    for (const entry of batch) {
      if (!entry.isLarge && records.get(entry.id)?.state === '') {
        this.#queue.putBack({ ...entry, isLarge: true, mustRead: true });
        continue;
      }
      try {
        const plan = this.#plan(entry, records, known, at, lastChange);
        if (!plan) continue;
        chars += plan.write.state.length + (plan.write.delta?.length ?? 0);
        if (chars <= BATCH_MAX_CHARS || planned.length === 0) planned.push(plan);
        else this.#queue.putBack(entry);
      } catch (error) {
        this.#fail(entry, error);
      }
    }
    if (planned.length > 0) await this.#write(planned);
  }

  async #read(entries: readonly PendingChanges[], known: Known): Promise<LogRecord[]> {
    const small = entries.flatMap(({ id, isLarge }) => (isLarge ? [] : [id]));
    const large = entries.flatMap(({ id, isLarge }) => (isLarge ? [id] : []));
    const records = small.length > 0 ? await this.#log.read(small, SMALL_STATE_MAX_BYTES, known) : [];
    return large.length > 0 ? records.concat(await this.#log.read(large, undefined, known)) : records;
  }

  /** Returns what to write. If there is nothing, the entry has been answered or queued again. */
  #plan(
    entry: PendingChanges,
    records: ReadonlyMap<string, LogRecord | undefined>,
    known: Known,
    at: Moment,
    lastChange: Change,
  ): Planned | undefined {
    const wasRead = records.has(entry.id);
    const record = records.get(entry.id);
    const before = wasRead ? record && fromRecord(record, known.get(entry.id)) : this.#cache.get(entry.id);
    let transaction = before?.transaction ?? entry.creation?.make(at);
    if (!transaction && wasRead) throw transactionNotFound(entry.id);
    if (transaction) {
      transaction = age(transaction, at);
      for (const waiter of entry.waiters) {
        try {
          waiter.refusal = undefined;
          transaction = waiter.change(transaction, at);
        } catch (error) {
          waiter.refusal = error;
        }
      }
      transaction = lastChange(transaction, at);
      if (transaction !== before?.transaction) {
        const wholeMaxChars = this.#log.switched ? this.#log.wholeMaxChars : Infinity;
        const write = toWrite(before, transaction, entry.creation?.takesKeyFrom, wholeMaxChars);
        return { entry, before: before?.transaction, transaction, write };
      }
    }
    if (before && wasRead) this.#answer(entry, before);
    else this.#queue.putBack({ ...entry, mustRead: true });
    return undefined;
  }

  async #write(planned: readonly Planned[]): Promise<void> {
    const { events } = this.#hooks;
    const startMs = this.#clock.monotonicMs();
    const tell = (failed: boolean, outage?: string): void => {
      const durationMs = this.#clock.monotonicMs() - startMs;
      events?.emit({ type: 'batch', size: planned.length, durationMs, failed, outage });
    };
    let written: Set<string>;
    try {
      written = await this.#log.write(planned.map(({ write }) => write));
    } catch (error) {
      tell(true, hasCode(error, 'UNAVAILABLE') ? error.message : undefined);
      // One record that the database will not take must not fail its neighbours.
      if (planned.length > 1 && !hasCode(error, 'UNAVAILABLE')) for (const plan of planned) await this.#write([plan]);
      else for (const { entry } of planned) this.#fail(entry, error);
      return;
    }
    tell(false);
    const { nowMs } = this.#hooks.moment();
    for (const { entry, before, transaction, write } of planned) {
      if (written.has(entry.id)) {
        events?.written(before, transaction, nowMs);
        this.#answer(entry, storedAs(transaction, write));
      } else if (entry.racesLost < RACES_MAX) {
        this.#queue.putBack({ ...entry, creation: undefined, mustRead: true, racesLost: entry.racesLost + 1 });
      } else {
        const message = `The log refused ${RACES_MAX} writes in a row to transaction ${entry.id}. Try again.`;
        this.#fail(entry, new TercetError('UNAVAILABLE', message, { transactionId: entry.id }));
      }
    }
  }

  #answer(entry: PendingChanges, stored: Stored): void {
    this.#cache.remember(stored);
    const light = stored.chars > SMALL_STATE_MAX_BYTES ? withoutPayloads(stored.transaction) : stored.transaction;
    this.#hooks.durable(stored.transaction, light);
    for (const { refusal, resolve, reject } of entry.waiters) {
      if (refusal) reject(refusal);
      else resolve(light);
    }
  }

  #fail(entry: PendingChanges, error: unknown): void {
    this.#cache.forget(entry.id);
    for (const { reject } of entry.waiters) reject(error);
  }
}

function unchanged(transaction: Transaction): Transaction {
  return transaction;
}
