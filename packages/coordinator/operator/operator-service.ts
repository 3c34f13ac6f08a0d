import type { AdminBackend, Overview, Services } from '../../admin-api/contract.js';
import type { BackgroundJob } from '../../kit/background-job.js';
import { newIdentity } from '../../model/ids.js';
import type { MessageServer } from '../messages/message-server.js';
import type { EngineContext, Part } from '../common/context.js';
import type { Ledger } from '../transactions/ledger.js';
import { ObservedJob, startPurge } from '../common/jobs.js';
import type { TransactionEngine } from '../transactions/transaction-engine.js';
import type { Store } from '../store/index.js';
import type { OperatorStores } from '../store/operator/port.js';
import { Audit, AUDIT_RETENTION_MS } from './audit.js';
import { adminBackend } from './backend.js';
import { Cached } from './cached.js';
import { type Gauges, gaugesOf, servicesOf, surveyLog } from './cluster.js';
import { OperatorMessages } from './messages.js';
import { Meter } from './meter.js';
import { Pauses } from './pauses.js';
import { Presence } from './presence.js';
import { OperatorSchedules } from './schedules.js';
import { countHeldBack, findWaiting, measureQueues, type QueueGauge } from './waiting.js';

/** However many consoles and scrapers ask, the log is surveyed no more often than once in this many recovery scans. */
const SCANS_PER_SURVEY = 2;
/** What a coordinator that died had announced is of no use once it has run out. */
const PRESENCE_RETENTION_MS = 60 * 60_000;
/** A coordinator hears of another's moving queue within two exchanges, and so well within `stuckAfter`. */
const EXCHANGES_PER_STUCK_AFTER = 8;
const EXCHANGE_MIN_MS = 200;
const EXCHANGE_MAX_MS = 60_000;
/** The audit log and the announcements grow slowly. */
const TIDY_INTERVAL_MS = 60 * 60_000;

/** The part of a coordinator that serves operators. It looks into the other two, which do not know of it. */
export class OperatorService implements Part {
  readonly admin: AdminBackend;
  readonly context: EngineContext;
  readonly stores: OperatorStores;
  readonly ledger: Ledger;
  readonly audit: Audit;
  readonly pauses: Pauses;
  readonly presence: Presence;
  readonly messages: OperatorMessages;
  readonly schedules: OperatorSchedules;
  readonly #instanceId: string;
  readonly #meter = new Meter();
  readonly #survey: Cached<Overview['cluster']>;
  readonly #services: Cached<Services>;
  readonly #queues: Cached<QueueGauge[]>;
  readonly #jobs: BackgroundJob[] = [];
  readonly #madeMs: number;

  constructor(store: Store, context: EngineContext, transactions: TransactionEngine, messages: MessageServer) {
    const { operator: stores } = store;
    const { environment, settings, events } = context;
    const { ledger, dispatcher, recovery, slots, moving } = transactions;
    const { clock, random } = environment;
    this.context = context;
    this.stores = stores;
    this.ledger = ledger;
    this.#instanceId = newIdentity(random);
    this.#madeMs = clock.monotonicMs();
    this.audit = new Audit(stores.audit, context);
    this.pauses = new Pauses(stores.services, (services) => dispatcher.pause(services));
    this.presence = new Presence(this.#instanceId, stores.services, context, () => slots, moving);
    this.messages = new OperatorMessages(messages, stores.searches, context);
    this.schedules = new OperatorSchedules(context, store, store.schedules, transactions.schedules);
    const freshMs = SCANS_PER_SURVEY * settings.recoveryIntervalMs;
    this.#survey = new Cached(clock, freshMs, () => surveyLog(stores.searches));
    this.#services = new Cached(clock, freshMs, () => this.services());
    this.#queues = new Cached(clock, freshMs, () => measureQueues(stores.searches, context.nowMs()));
    events.observe((event) => {
      this.#meter.note(event);
      if (event.type === 'streamClosed') this.presence.changed();
    });
    dispatcher.onOffer(() => this.presence.changed());
    recovery.onScan((stamp) => this.pauses.follow(stamp));
    this.admin = adminBackend(this);
  }

  /** Even at first, a paused service must be given no work, and a step whose queue moves elsewhere must not be flagged. */
  async load(): Promise<void> {
    await this.pauses.read();
    await this.presence.exchangeMoves();
  }

  start(): void {
    const { stores, context } = this;
    const { settings } = context;
    const purge = (name: string, keepMs: number, store: Pick<OperatorStores['audit'], 'purge'>): BackgroundJob =>
      startPurge(name, context, (beforeMs, limit) => store.purge(beforeMs, limit), {
        keepMs,
        intervalMs: Math.min(settings.retentionMs, TIDY_INTERVAL_MS),
      });
    const exchangeMs = Math.min(
      Math.max(settings.stuckAfterMs / EXCHANGES_PER_STUCK_AFTER, EXCHANGE_MIN_MS),
      EXCHANGE_MAX_MS,
    );
    const exchange = new ObservedJob('follow moving queues', context, async () => {
      await this.presence.exchangeMoves();
      return exchangeMs;
    });
    this.presence.start();
    exchange.start(exchangeMs);
    this.#jobs.push(
      exchange,
      purge('purge the audit log', Math.max(AUDIT_RETENTION_MS, settings.retentionMs), stores.audit),
      purge('purge old announcements', PRESENCE_RETENTION_MS, stores.services),
    );
  }

  async stop(): Promise<void> {
    await Promise.all([this.presence.stop(), ...this.#jobs.map((job) => job.stop())]);
  }

  /** So that an operator sees the effect of an action at once. */
  forgetReadings(): void {
    this.#survey.forget();
    this.#services.forget();
    this.#queues.forget();
  }

  async overview(): Promise<Overview> {
    const cluster = await this.#survey.get();
    const nowMs = this.context.nowMs();
    const uptimeMs = this.context.environment.clock.monotonicMs() - this.#madeMs;
    return { nowMs, cluster, coordinator: { instanceId: this.#instanceId, uptimeMs, ...this.#meter.read(nowMs) } };
  }

  async services(): Promise<Services> {
    const nowMs = this.context.nowMs();
    const { announcements, truncated: tooMany } = await this.presence.everywhere();
    const { waiting, truncated } = await findWaiting(this.stores.searches, announcements, nowMs);
    const pauses = await this.pauses.read();
    const paused = announcements.filter(({ service }) => pauses.has(service));
    const services = servicesOf(
      announcements,
      pauses,
      await countHeldBack(this.stores.searches, paused, waiting, nowMs),
    );
    return { nowMs, services, waiting, truncated: truncated || tooMany };
  }

  gauges(): Promise<Gauges> {
    const { lifecycle, nowMs } = this.context;
    return lifecycle.whileRunning(async () => {
      await this.ledger.catchUp();
      return gaugesOf(await this.#survey.get(), await this.#services.get(), await this.#queues.get(), nowMs());
    });
  }
}
