import type { BackgroundJob } from '../../kit/background-job.js';
import type { Replies, TransactionRequest } from '../../model/rpc/index.js';
import type { Log } from '../store/port.js';
import type { ScheduleStore } from '../store/schedules.js';
import { Claimer } from './claimer.js';
import type { EngineContext, Part } from '../common/context.js';
import { Dispatcher } from './dispatcher.js';
import type { AnswerEarly } from './early-answers.js';
import { ObservedJob, startPurge } from '../common/jobs.js';
import { Ledger } from './ledger.js';
import { MovingQueues } from './moving-queues.js';
import { Operations } from './operations.js';
import { ParticipantSlots } from './participant-slot.js';
import { Recovery } from './recovery.js';
import { Schedules } from './schedules.js';
import { Watchers } from './watchers.js';

/** How long a change that has been answered waits for a write to share. A crash meanwhile costs a repeat. */
const LINGER_MAX_MS = 100;

/**
 * Runs TCC transactions and sagas. All that happens to one goes round this loop:
 *
 * 1. `Operations` turns a request into a change: a pure function of the transaction.
 * 2. `Ledger` applies the changes that have gathered, to the last state that it knows or reads.
 * 3. `Dispatcher.leasing` adds one more, which leases the work that is now due to the streams here.
 * 4. `Ledger` writes the batch, on condition that no other coordinator wrote first. If one did, it goes back to 2.
 * 5. Only now that the state is durable, `Dispatcher.deliver` sends the leased work, and requests are answered.
 * 6. `Dispatcher.record` turns the outcome of the work into a change, which enters at 2.
 *
 * Timeouts, retries and takeovers need no second path. `Recovery` and `Claimer` find the transactions that are due, and
 * enter at 2 with a change that does nothing.
 *
 * Three changes are answered before step 4, and parked until there is a write to share: see `EarlyAnswers` and
 * `Watchers.noteSuccess`.
 */
export class TransactionEngine implements Part {
  readonly slots = new ParticipantSlots();
  readonly moving = new MovingQueues();
  readonly ledger: Ledger;
  readonly dispatcher: Dispatcher;
  readonly recovery: Recovery;
  readonly schedules: Schedules;
  readonly #log: Log;
  readonly #context: EngineContext;
  readonly #claimer: Claimer;
  readonly #watchers: Watchers;
  readonly #operations: Operations;
  readonly #jobs: BackgroundJob[] = [];

  constructor(log: Log, scheduleStore: ScheduleStore, context: EngineContext) {
    const { settings, environment, events, nowMs } = context;
    this.#log = log;
    this.#context = context;
    // The loop closes here. Everything else is given only what was made before it.
    this.ledger = new Ledger(log, environment.clock, {
      events,
      // A parked outcome must be written well before its lease runs out.
      lingerMs: Math.min(LINGER_MAX_MS, settings.leaseMs / 8),
      moment: () => ({
        nowMs: nowMs(),
        stuckAfterMs: settings.stuckAfterMs,
        stuckRetryMs: settings.stuckRetryMs,
        queueMovedMs: this.moving.movedMs,
        isPaused: (service) => this.slots.isPaused(service),
      }),
      // Step 3 of the loop.
      lastChange: () => this.dispatcher.leasing(),
      // Step 5 of the loop.
      durable: (transaction, light) => {
        this.dispatcher.deliver(transaction);
        this.#watchers.notify(light);
      },
    });
    this.recovery = new Recovery(context, log, this.ledger);
    this.#claimer = new Claimer(context, log, this.slots, this.recovery);
    this.#watchers = new Watchers(context, this.ledger, this.slots);
    this.dispatcher = new Dispatcher(context, this.ledger, this.slots, this.#claimer, this.#watchers, this.moving);
    this.#operations = new Operations(context, log, this.ledger, this.#watchers, this.#claimer);
    this.schedules = new Schedules(
      context,
      log,
      scheduleStore,
      async (request) => ((await this.run(request)) as Replies['startSaga']).transactionId,
    );
  }

  run(request: TransactionRequest, early?: AnswerEarly): Promise<Replies[keyof Replies]> {
    return request.op === 'schedule' ? this.schedules.keep(request) : this.#operations.run(request, early);
  }

  start(): void {
    const renewalMs = this.#context.settings.leaseMs / 4;
    const renewal = new ObservedJob('renew leases', this.#context, () => this.dispatcher.tendLeases());
    this.recovery.job.start(0);
    renewal.start(renewalMs);
    const purge = startPurge('purge finished transactions', this.#context, (beforeMs, limit) =>
      this.#log.purge(beforeMs, limit),
    );
    this.#claimer.job.start(0);
    this.#jobs.push(this.recovery.job, renewal, purge, this.#claimer.job);
  }

  /** Leaves the log's queues to other coordinators, so that a drain has an end. */
  stopClaiming(): void {
    void this.#claimer.job.stop();
  }

  /** Answers the requests that still wait, and ends the jobs. The ledger may yet have changes to write. */
  async stop(): Promise<void> {
    this.#watchers.close();
    await Promise.all(this.#jobs.map((job) => job.stop()));
  }
}
