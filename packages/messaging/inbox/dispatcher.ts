import type { DecodedEvent } from '../../core/messaging/event.js';
import type { Subscriber } from '../message.js';
import type { Batch, Consumer } from '../queue/pump.js';
import { Queue } from '../queue/queue.js';
import { type Locked, type PendingState, seqsOf } from '../queue/table.js';
import { Delivery, type DeliveryParts } from './delivery.js';

/** Messages claimed for each subscriber that can run at once: enough to share a claim's cost, too few to hoard. */
const CLAIMED_PER_WORKER = 8;

/** Runs subscribers on what the inbox holds: several keys at once, and each key in order. */
export class Dispatcher<Tx> {
  readonly queue: Queue<Batch>;
  /** Once set, what has not begun is given back. */
  stopping = false;
  readonly #workersMax: number;
  readonly #running = new Set<Delivery<Tx>>();
  readonly #waiting: (() => void)[] = [];
  readonly #held: Record<PendingState, number> = { new: 0, retry: 0 };
  #workers = 0;

  constructor(
    private readonly parts: DeliveryParts<Tx>,
    private readonly subscribers: ReadonlyMap<string, Subscriber<Tx>>,
    private readonly onDone: (event: DecodedEvent) => void,
  ) {
    this.#workersMax = parts.runner.subscribersMax;
    this.queue = new Queue(parts.table, parts.settings, (state) => this.#consumer(state));
  }

  abandon(): void {
    for (const delivery of this.#running) delivery.abandon();
  }

  #consumer(state: PendingState): Consumer<Batch> {
    return {
      columns: 'topic, details, event, failures, too_old',
      // A new row is claimed whatever its topic, and moved among these if need be, so the busy scan skips nothing.
      topics: state === 'retry' ? [...this.subscribers.keys()] : undefined,
      room: () => (this.#held[state] > this.#workersMax ? 0 : this.#workersMax * CLAIMED_PER_WORKER),
      prepare: (_sql, batch) => Promise.resolve(batch),
      consume: (batch) => this.#consume(batch, state),
    };
  }

  async #consume({ claim, heads }: Batch, state: PendingState): Promise<void> {
    const { table } = this.parts;
    const untouched: Locked[] = [];
    const deliver = async (head: Locked): Promise<void> => {
      const subscriber = this.subscribers.get(String(head.row.topic));
      if (!subscriber || this.stopping) return void untouched.push(head);
      const delivery = new Delivery(this.parts, claim, head);
      this.#running.add(delivery);
      const outcome = await delivery.run(subscriber).finally(() => this.#running.delete(delivery));
      if (outcome.kind === 'done') this.onDone(outcome.event);
      if (outcome.kind === 'overtaken') untouched.push(head);
      if (outcome.kind === 'failed') this.queue.wake('retry');
    };
    this.#held[state] += heads.length;
    const outcomes = await Promise.allSettled(heads.map((head) => this.#inTurn(state, () => deliver(head))));
    if (untouched.length > 0) {
      // Due from now, which is when `unhandledWaitMs` begins.
      const giveBack = `state = 'retry', claim = NULL, due_ms = ${table.store.sql.nowMs}`;
      await table.store.run((sql) => table.update(sql, seqsOf(untouched), giveBack, [claim], 'claim = ?'));
    }
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #inTurn(state: PendingState, work: () => Promise<void>): Promise<void> {
    if (this.#workers < this.#workersMax) this.#workers++;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#workers--;
      this.#held[state]--;
      // There may be room now, and the next of its key may be due.
      this.queue.wake('new');
      if (state === 'retry') this.queue.wake('retry');
    }
  }
}
