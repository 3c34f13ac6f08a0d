import type { Clock } from '../../kit/environment.js';
import type { Transaction } from '../../model/transaction/model.js';
import type { EngineContext } from '../common/context.js';
import type { Change } from './change-queue.js';
import type { Ledger } from './ledger.js';
import type { ParticipantSlots } from './participant-slot.js';
import { pollDelayMs } from '../common/jobs.js';

/** A state that a request is answered with. A `provisional` one is true, but the log does not say so yet. */
export type Seen = Transaction & { readonly provisional?: true };

/** The requests that wait for one transaction. */
interface Watch {
  /** Each with whether it takes a provisional state. */
  readonly listeners: Map<(transaction: Seen | undefined) => void, boolean>;
  /** What the work that has succeeded since its last write does to it. */
  readonly successes: Change[];
}

/** Lets requests wait for a transaction to change, whichever coordinator changes it. */
export class Watchers {
  readonly #clock: Clock;
  readonly #slowestPollMs: number;
  readonly #ledger: Ledger;
  readonly #slots: ParticipantSlots;
  readonly #watches = new Map<string, Watch>();
  readonly #expected = new Set<string>();
  #closed = false;

  constructor({ environment, settings }: EngineContext, ledger: Ledger, slots: ParticipantSlots) {
    this.#clock = environment.clock;
    this.#slowestPollMs = settings.recoveryIntervalMs;
    this.#ledger = ledger;
    this.#slots = slots;
  }

  /** Resolves to the first state that passes, or to the latest one when the time is up. It never rejects. */
  until(
    from: Transaction,
    passes: (transaction: Transaction) => boolean,
    waitMs: number,
    takesProvisional = false,
  ): Promise<Seen> {
    if (waitMs === 0 || this.#closed || passes(from)) return Promise.resolve(from);
    const { id } = from;
    const startMs = this.#clock.monotonicMs();
    const watch: Watch = this.#watches.get(id) ?? { listeners: new Map(), successes: [] };
    const { listeners } = watch;
    this.#watches.set(id, watch);

    return new Promise((resolve) => {
      let latest = from;
      let cancelTimer = (): void => {};
      const see = (transaction: Transaction | undefined): void => {
        cancelTimer();
        latest = transaction ?? latest;
        const waitedMs = this.#clock.monotonicMs() - startMs;
        if (passes(latest) || waitedMs >= waitMs || this.#closed) {
          listeners.delete(see);
          if (listeners.size === 0) this.#watches.delete(id);
          return resolve(latest);
        }
        // If all its work is out from here, this coordinator makes the next change, and needs no polling to see it.
        const pollMs = pollDelayMs(this.#slots.holdAll(latest) ? Infinity : waitedMs, this.#slowestPollMs);
        cancelTimer = this.#clock.after(Math.min(pollMs, waitMs - waitedMs), poll);
      };
      const poll = (): void => {
        see(undefined);
        // The answer comes through `notify`. If the log is down, the wait runs out on what is already known.
        if (listeners.has(see) && !polling) {
          polling = true;
          const polled = (): void => void (polling = false);
          this.#ledger.refresh(id).then(polled, polled);
        }
      };
      let polling = false;
      listeners.set(see, takesProvisional);
      see(from);
    });
  }

  /** Counts the transaction as watched during the write after which a request will wait for it. */
  async expect<T>(transactionId: string, write: Promise<T>): Promise<T> {
    this.#expected.add(transactionId);
    try {
      return await write;
    } finally {
      this.#expected.delete(transactionId);
    }
  }

  has(transactionId: string): boolean {
    return this.#watches.has(transactionId) || this.#expected.has(transactionId);
  }

  notify(transaction: Seen): void {
    const watch = this.#watches.get(transaction.id);
    if (!watch) return;
    // Otherwise each success of a large transaction would replay all those before it.
    watch.successes.length = 0;
    for (const see of watch.listeners.keys()) see(transaction);
  }

  /**
   * A success follows its local commit, so once the decision to confirm is durable, the last success settles the
   * transaction whether or not it is logged. Says whether that has answered all who were waiting.
   */
  noteSuccess(id: string, success: Change): boolean {
    const watch = this.#watches.get(id);
    if (!watch || this.#ledger.lastKnown(id)?.status !== 'confirming') return false;
    watch.successes.push(success);
    for (const takesProvisional of watch.listeners.values()) if (!takesProvisional) return false;
    const foreseen = this.#ledger.foresee(id, (known, at) =>
      watch.successes.reduce((transaction, change) => change(transaction, at), known),
    );
    if (foreseen?.status !== 'confirmed') return false;
    this.notify({ ...foreseen, provisional: true });
    return true;
  }

  close(): void {
    this.#closed = true;
    for (const { listeners } of this.#watches.values()) for (const see of listeners.keys()) see(undefined);
  }
}
