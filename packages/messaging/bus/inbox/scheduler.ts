import { batched } from '../../../kit/batcher.js';
import { sleep } from '../../../kit/environment.js';
import { groupBy } from '../../../kit/group-by.js';
import type { DecodedEvent } from '../../../model/message/event.js';
import type { Gate } from '../../../service/extension.js';
import type { Message, Subscriber } from '../message.js';
import type { ClaimedBatch, Consumer } from '../queue/pump.js';
import { Queue } from '../queue/queue.js';
import { type Locked, PAGE_ROWS, type PendingState, seqsOf } from '../queue/table.js';
import type { TopicSubscription } from '../subscription.js';
import { type SubscriberOutcome, SubscriberRun, type InboxDependencies } from './subscriber-run.js';
import { TopicIntake } from './intake.js';
import { SubscriberIsolation } from './isolation.js';
import { Lacks } from './lacks.js';
import { parkAll, type Turned } from './parking.js';
import { historyOf } from './stored.js';
import { hasLapsed, wasRecalled } from './table.js';
import { noSubscriberHere } from './unhandled.js';

/** Between attempts to tell a database that is away that a suspect did no harm. */
const ACQUITTAL_PAUSE_MS = 500;

/** How long a topic whose messages were put back claims no more, unless one of its runs ends. */
const POLLS_LEFT_TO_OTHERS = 2;

/** Runs subscribers on what the inbox holds: topics in turn, several keys at once, and each key in order. */
export class InboxScheduler<Tx> {
  readonly queue: Queue<ClaimedBatch>;
  /** Once set, what has not begun is given back. */
  stopping = false;
  readonly #isolation: SubscriberIsolation;
  readonly #intakes = new Map<string, TopicIntake>();
  readonly #lacks: Lacks;
  readonly #running = new Set<SubscriberRun<Tx>>();
  /** Those whose subscribers have been found to raise their own isolation level. */
  readonly #topicsToShield = new Set<string>();
  readonly #topicsWarnedOf = new Set<string>();

  constructor(
    private readonly dependencies: InboxDependencies<Tx>,
    private readonly subscriptions: ReadonlyMap<string, TopicSubscription<Tx>>,
    private readonly onDone: (event: DecodedEvent) => void,
  ) {
    const { clock } = dependencies.service.environment;
    this.#isolation = new SubscriberIsolation(clock);
    for (const name of subscriptions.keys()) {
      const reach = (): number => dependencies.runner.scheduler.reach({ kind: 'subscriber', name });
      this.#intakes.set(name, new TopicIntake(clock, reach));
    }
    this.#lacks = new Lacks(clock, dependencies.settings.unhandledWaitMs);
    this.queue = new Queue(dependencies.table, dependencies.settings, (state) => this.#consumer(state));
  }

  abandon(): void {
    for (const run of this.#running) run.abandon();
  }

  #consumer(state: PendingState): Consumer<ClaimedBatch> {
    return {
      // A new row is claimed whatever it holds, and moved among the retries if need be, so the busy scan skips nothing.
      ...(state === 'retry' && { topics: [...this.subscriptions.keys()], leftToOthers: this.#lacks }),
      room: () => new Map([...this.#intakes].map(([topic, intake]) => [topic, intake.room(state)])),
      prepare: (_sql, batch) => Promise.resolve(batch),
      consume: (batch) => this.#consume(batch, state),
    };
  }

  async #consume({ claim, heads }: ClaimedBatch, state: PendingState): Promise<void> {
    const { table } = this.dependencies;
    const unsubscribed = heads.filter(({ row }) => !this.subscriptions.has(String(row.topic)));
    // The likeliest culprit goes last, so that it does not keep taking the others down with it.
    const ours = heads.filter((head) => !unsubscribed.includes(head)).sort((a, b) => loneRunsOf(a) - loneRunsOf(b));
    const giveBack = batched<Locked, undefined>({
      limit: { maxCount: PAGE_ROWS },
      run: (untouched) => table.store.run((sql) => table.giveBack(sql, seqsOf(untouched), claim)).then(() => []),
    });
    const park = batched<Turned, undefined>({
      limit: { maxCount: PAGE_ROWS },
      run: (turned) => table.store.run((sql) => parkAll(table, sql, claim, turned)).then(() => []),
    });
    const deliver = async (head: Locked): Promise<void> => {
      const subscription = this.subscriptions.get(String(head.row.topic))!;
      const outcome = await (subscription.gate
        ? this.#withinLimits(subscription, subscription.gate, state, claim, head, park)
        : this.#inTurn(subscription, state, claim, head));
      if (outcome.kind === 'done') this.onDone(outcome.event);
      if (isUntouched(outcome)) await giveBack(head);
      if (outcome.kind === 'putOff') this.queue.wake('retry');
    };
    const outcomes = await Promise.allSettled([...ours.map(deliver), this.#leaveToOthers(claim, unsubscribed)]);
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #withinLimits(
    subscription: TopicSubscription<Tx>,
    gate: Gate<[Message]>,
    state: PendingState,
    claim: string,
    head: Locked,
    park: (turned: Turned) => Promise<unknown>,
  ): Promise<SubscriberOutcome> {
    const intake = this.#intakes.get(String(head.row.topic))!;
    const args = (): [Message] => [
      new SubscriberRun(this.dependencies, subscription, this.#lacks, claim, head).preview(),
    ];
    const arrival = { recalled: wasRecalled(head.row), timeoutMs: subscription.settings.handlerTimeoutMs };
    intake.atGate[state]++;
    // The gate logs why it cannot answer, and that is no fault of the message's.
    const verdict = await gate.enter(args, arrival).catch(() => undefined);
    intake.atGate[state]--;
    if (!verdict) {
      intake.pause(this.dependencies.settings.pollIntervalMs);
      return { kind: 'putBack' };
    }
    if ('line' in verdict) {
      await park({ ...verdict, head });
      intake.noteParked();
      this.queue.wake(state);
      return { kind: 'parked' };
    }
    const subscriber: Subscriber<Tx> = (tx, message) => verdict.run(() => subscription.subscriber(tx, message));
    return this.#inTurn({ ...subscription, subscriber }, state, claim, head).finally(() => verdict.leave());
  }

  /** A message that was held by a process which died is a suspect. It runs alone, so that a second death points to it. */
  async #inTurn(
    subscription: TopicSubscription<Tx>,
    state: PendingState,
    claim: string,
    head: Locked,
  ): Promise<SubscriberOutcome> {
    const alone = hasLapsed(head.row) || historyOf(head.row).loneRuns !== undefined;
    const intake = this.#intakes.get(String(head.row.topic))!;
    intake.held[state]++;
    let outcome: SubscriberOutcome | undefined;
    let began = false;
    const deliver = async (): Promise<SubscriberOutcome> => {
      if (this.stopping) return { kind: 'overtaken' };
      began = true;
      return await this.#deliver(subscription, claim, head, alone);
    };
    try {
      const extent = loneRunsOf(head) > 0 ? 'whole' : 'brief';
      outcome = await (alone ? this.#isolation.alone(extent, deliver) : this.#isolation.beside(deliver));
      return outcome;
    } finally {
      intake.held[state]--;
      if (outcome?.kind === 'putBack') intake.pause(POLLS_LEFT_TO_OTHERS * this.dependencies.settings.pollIntervalMs);
      const wasPaused = outcome?.kind !== 'putBack' && intake.noteFinished();
      // There may be room now, and the next of its key may be due.
      this.queue.wake('new');
      if (state === 'retry' || wasPaused) this.queue.wake('retry');
      if (alone && began && (!outcome || isUntouched(outcome))) await this.#acquit(head);
    }
  }

  async #deliver(
    subscription: TopicSubscription<Tx>,
    claim: string,
    head: Locked,
    alone: boolean,
  ): Promise<SubscriberOutcome> {
    const topic = String(head.row.topic);
    const shielded = this.#topicsToShield.has(topic) || (await this.dependencies.table.store.refusesStaleWrites());
    if (this.stopping) return { kind: 'overtaken' };
    const run = new SubscriberRun(this.dependencies, subscription, this.#lacks, claim, head);
    this.#running.add(run);
    const outcome = await run.run({ alone, shielded }).finally(() => this.#running.delete(run));
    if (outcome.kind !== 'needsShield') return outcome;
    this.#topicsToShield.add(topic);
    return this.#deliver(subscription, claim, head, alone);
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

function isUntouched({ kind }: SubscriberOutcome): boolean {
  return kind === 'overtaken' || kind === 'putBack';
}

function loneRunsOf({ row }: Locked): number {
  return historyOf(row).loneRuns ?? 0;
}
