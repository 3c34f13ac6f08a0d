import { sleep } from '../../../kit/environment.js';
import { roomFor } from '../../../kit/fair-share.js';
import type { DecodedEvent } from '../../../model/message/event.js';
import type { ClaimedBatch, Consumer } from '../queue/pump.js';
import { Queue } from '../queue/queue.js';
import { type Locked, type PendingState, seqsOf } from '../queue/table.js';
import { groupBy } from '../sql.js';
import type { TopicSubscription } from '../subscription.js';
import { type SubscriberOutcome, SubscriberRun, type InboxDependencies } from './subscriber-run.js';
import { Lacks } from './lacks.js';
import { historyOf } from './stored.js';
import { hasLapsed } from './table.js';
import { noSubscriberHere } from './unhandled.js';
import { Workers } from './workers.js';

/** Messages claimed for each subscriber that can run at once: enough to share a claim's cost, too few to hoard. */
const CLAIMED_PER_WORKER = 8;

/** Between attempts to tell a database that is away that a suspect did no harm. */
const ACQUITTAL_PAUSE_MS = 500;

/** Runs subscribers on what the inbox holds: several keys at once, and each key in order. */
export class InboxScheduler<Tx> {
  readonly queue: Queue<ClaimedBatch>;
  /** Once set, what has not begun is given back. */
  stopping = false;
  readonly #workers: Workers;
  readonly #lacks: Lacks;
  readonly #running = new Set<SubscriberRun<Tx>>();
  readonly #held: Record<PendingState, number> = { new: 0, retry: 0 };
  /** Those whose subscribers have been found to raise their own isolation level. */
  readonly #topicsToShield = new Set<string>();
  readonly #topicsWarnedOf = new Set<string>();

  constructor(
    private readonly dependencies: InboxDependencies<Tx>,
    private readonly subscriptions: ReadonlyMap<string, TopicSubscription<Tx>>,
    private readonly onDone: (event: DecodedEvent) => void,
  ) {
    this.#workers = new Workers(roomFor(0, dependencies.runner.scheduler.size));
    this.#lacks = new Lacks(dependencies.service.environment.clock, dependencies.settings.unhandledWaitMs);
    this.queue = new Queue(dependencies.table, dependencies.settings, (state) => this.#consumer(state));
  }

  abandon(): void {
    for (const run of this.#running) run.abandon();
  }

  #consumer(state: PendingState): Consumer<ClaimedBatch> {
    const { max } = this.#workers;
    return {
      // A new row is claimed whatever it holds, and moved among the retries if need be, so the busy scan skips nothing.
      ...(state === 'retry' && { topics: [...this.subscriptions.keys()], leftToOthers: this.#lacks }),
      room: () => (this.#held[state] > max ? 0 : max * CLAIMED_PER_WORKER),
      prepare: (_sql, batch) => Promise.resolve(batch),
      consume: (batch) => this.#consume(batch, state),
    };
  }

  async #consume({ claim, heads }: ClaimedBatch, state: PendingState): Promise<void> {
    const { table } = this.dependencies;
    const unsubscribed = heads.filter(({ row }) => !this.subscriptions.has(String(row.topic)));
    // The likeliest culprit goes last, so that it does not keep taking the others down with it.
    const ours = heads.filter((head) => !unsubscribed.includes(head)).sort((a, b) => loneRunsOf(a) - loneRunsOf(b));
    const untouched: Locked[] = [];
    const deliver = async (head: Locked): Promise<void> => {
      const outcome = await this.#inTurn(state, claim, head);
      if (outcome.kind === 'done') this.onDone(outcome.event);
      if (outcome.kind === 'overtaken') untouched.push(head);
      if (outcome.kind === 'putOff') this.queue.wake('retry');
    };
    this.#held[state] += ours.length;
    const outcomes = await Promise.allSettled([...ours.map(deliver), this.#leaveToOthers(claim, unsubscribed)]);
    if (untouched.length > 0) await table.store.run((sql) => table.giveBack(sql, seqsOf(untouched), claim));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  /** A message that was held by a process which died is a suspect. It runs alone, so that a second death points to it. */
  async #inTurn(state: PendingState, claim: string, head: Locked): Promise<SubscriberOutcome> {
    const alone = hasLapsed(head.row) || historyOf(head.row).loneRuns !== undefined;
    let outcome: SubscriberOutcome | undefined;
    let began = false;
    const deliver = async (): Promise<SubscriberOutcome> => {
      if (this.stopping) return { kind: 'overtaken' };
      began = true;
      return await this.#deliver(claim, head, alone);
    };
    try {
      outcome = await (alone ? this.#workers.alone(deliver) : this.#workers.beside(deliver));
      return outcome;
    } finally {
      this.#held[state]--;
      // There may be room now, and the next of its key may be due.
      this.queue.wake('new');
      if (state === 'retry') this.queue.wake('retry');
      if (alone && began && (!outcome || outcome.kind === 'overtaken')) await this.#acquit(head);
    }
  }

  async #deliver(claim: string, head: Locked, alone: boolean): Promise<SubscriberOutcome> {
    const topic = String(head.row.topic);
    const shielded = this.#topicsToShield.has(topic) || (await this.dependencies.table.store.refusesStaleWrites());
    if (this.stopping) return { kind: 'overtaken' };
    const run = new SubscriberRun(this.dependencies, this.subscriptions.get(topic)!, this.#lacks, claim, head);
    this.#running.add(run);
    const outcome = await run.run({ alone, shielded }).finally(() => this.#running.delete(run));
    if (outcome.kind !== 'needsShield') return outcome;
    this.#topicsToShield.add(topic);
    return this.#deliver(claim, head, alone);
  }

  /** The process has outlived a lone run whose outcome was not recorded, as in an outage, a freeze or a stop. */
  async #acquit({ seq }: Locked): Promise<void> {
    const { table, service } = this.dependencies;
    const attempt = (): Promise<boolean> =>
      table.store
        .run(async (sql) => {
          const locked = await table.lockHistory(sql, seq);
          if (locked && loneRunsOf(locked) > 0) await table.amendHistory(sql, locked, { loneRuns: undefined });
          return true;
        })
        .catch(() => false);
    while (!(await attempt()) && !this.stopping) await sleep(service.environment.clock, ACQUITTAL_PAUSE_MS);
  }

  async #leaveToOthers(claim: string, heads: readonly Locked[]): Promise<void> {
    const { table, service } = this.dependencies;
    for (const [topic, ofTopic] of groupBy(heads, ({ row }) => String(row.topic))) {
      const error = noSubscriberHere(topic);
      await table.store.run((sql) => table.giveBack(sql, seqsOf(ofTopic), claim, error));
      if (this.#topicsWarnedOf.has(topic)) continue;
      this.#topicsWarnedOf.add(topic);
      service.environment.logger.warn({ topic, error }, 'messages are left to other instances');
    }
  }
}

function loneRunsOf({ row }: Locked): number {
  return historyOf(row).loneRuns ?? 0;
}
