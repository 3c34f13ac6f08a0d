import type { AdminBackend, Causes, Overview, RecordRefusal, Services } from '../../admin-api/contract.js';
import type { BackgroundJob } from '../../kit/background-job.js';
import { newIdentity } from '../../model/ids.js';
import { REPORT_RETENTION_MS } from '../messages/letter-reports.js';
import type { MessageServer } from '../messages/message-server.js';
import type { EngineContext, Part } from '../common/context.js';
import type { Ledger } from '../transactions/ledger.js';
import { targetsOf } from '../transactions/participant-slot.js';
import { ObservedJob, startPurge } from '../common/jobs.js';
import type { TransactionEngine } from '../transactions/transaction-engine.js';
import type { Store } from '../store/index.js';
import type { OperatorStores } from '../store/operator/port.js';
import { type Alarm, ALARM_LIFE_MS, alarmOf, alarmOfLetter, type AlarmSource } from './alarms.js';
import { Audit, AUDIT_RETENTION_MS } from './audit.js';
import { adminBackend } from './backend.js';
import { Cached } from './cached.js';
import { causesOf, type Circumstances, workByService } from './causes.js';
import { Census, type CensusReading } from './census.js';
import { type Gauges, gaugesOf, servicesOf, surveyLog } from './cluster.js';
import { type AllLetters, DeadLetters, totalOf } from './dead-letters.js';
import { Finder } from './finder.js';
import { intentOf } from './intents.js';
import { OperatorMessages } from './messages.js';
import { Meter } from './meter.js';
import { Pauses } from './pauses.js';
import { Presence } from './presence.js';
import { Pulse } from './pulse.js';
import { OperatorSchedules } from './schedules.js';
import { findWaiting, measureQueues, type QueueGauge } from './waiting.js';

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
/** More than anyone reads. */
const CAUSES_MAX = 200;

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
  readonly finder: Finder;
  readonly deadLetters: DeadLetters;
  readonly letters: Cached<AllLetters>;
  readonly alarms: AlarmSource = { open: () => this.#openAlarms(), close: (id) => this.stores.notices.close(id) };
  readonly recordRefusal: RecordRefusal = (action, input, actor, why) =>
    this.context.lifecycle.whileRunning(async () => this.audit.refuse(await intentOf(this, action, input, actor), why));
  readonly #instanceId: string;
  readonly #pulse: Pulse;
  readonly #letterStore: Store['messages']['letters'];
  readonly #census: Cached<CensusReading>;
  readonly #meter = new Meter();
  readonly #survey: Cached<Overview['cluster']>;
  readonly #waiting: Cached<Awaited<ReturnType<typeof findWaiting>>>;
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
    this.#waiting = new Cached(clock, freshMs, () => this.waiting());
    const census = new Census(stores.searches);
    this.#census = new Cached(clock, freshMs, () => census.read());
    this.finder = new Finder(stores.searches, context, () => this.#situation());
    this.deadLetters = new DeadLetters(messages, this.messages, stores.searches, context);
    this.letters = new Cached(clock, freshMs, () => this.deadLetters.all());
    this.#letterStore = store.messages.letters;
    this.#pulse = new Pulse(stores.services, this.#meter, context);
    this.#queues = new Cached(clock, freshMs, () => measureQueues(stores.searches, context.nowMs()));
    events.observe((event) => {
      this.#meter.note(event);
      this.#pulse.note(event);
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
    this.#pulse.start();
    exchange.start(exchangeMs);
    this.#jobs.push(
      exchange,
      purge('purge the audit log', Math.max(AUDIT_RETENTION_MS, settings.retentionMs), stores.audit),
      purge('purge old announcements', PRESENCE_RETENTION_MS, stores.services),
      purge('purge old reports of dead letters', REPORT_RETENTION_MS, this.#letterStore),
      purge("purge the webhook's records", 2 * ALARM_LIFE_MS, stores.notices),
    );
  }

  async stop(): Promise<void> {
    await Promise.all([this.presence.stop(), this.#pulse.stop(), ...this.#jobs.map((job) => job.stop())]);
  }

  /** So that an operator sees the effect of an action at once. */
  forgetReadings(): void {
    for (const reading of [this.#survey, this.#waiting, this.#queues, this.#census, this.letters]) reading.forget();
  }

  async overview(): Promise<Overview> {
    const { lifecycle, environment } = this.context;
    const survey = await this.#survey.get();
    const deadLetters = totalOf((await this.letters.get()).counts.filter(({ state }) => state === 'dead'));
    const system = await this.#pulse.system();
    const nowMs = this.context.nowMs();
    const uptimeMs = environment.clock.monotonicMs() - this.#madeMs;
    const coordinator = { instanceId: this.#instanceId, uptimeMs, ...this.#meter.read(nowMs) };
    return { nowMs, cluster: { ...survey, deadLetters }, system, writeFault: lifecycle.writeFault, coordinator };
  }

  async waiting(): ReturnType<typeof findWaiting> {
    const { announcements } = await this.presence.everywhere();
    return findWaiting(this.stores.searches, announcements, this.context.nowMs());
  }

  async services(): Promise<Services> {
    const { census, circumstances, announcements, pauses, truncated: tooMany } = await this.#situation();
    const { nowMs } = circumstances;
    const { waiting, truncated } = await findWaiting(this.stores.searches, announcements, nowMs);
    const work = workByService(census, circumstances);
    // The census is a moment older.
    for (const { service, transactions } of waiting)
      work.set(service, { heldBack: transactions, ...work.get(service) });
    return { nowMs, services: servicesOf(announcements, pauses, work), waiting, truncated: truncated || tooMany };
  }

  async causes(): Promise<Causes> {
    const { census, circumstances } = await this.#situation();
    const causes = causesOf(census, circumstances, await this.letters.get());
    return { nowMs: circumstances.nowMs, causes: causes.slice(0, CAUSES_MAX), truncated: causes.length > CAUSES_MAX };
  }

  gauges(): Promise<Gauges> {
    const { lifecycle, nowMs } = this.context;
    return lifecycle.whileRunning(async () => {
      await this.ledger.catchUp();
      const survey = await this.#survey.get();
      const { waiting } = await this.#waiting.get();
      const queues = await this.#queues.get();
      const { counts: letters } = await this.letters.get();
      return gaugesOf(survey, waiting, { queues, letters, pausedServices: (await this.pauses.read()).size }, nowMs());
    });
  }

  async #situation() {
    const census = await this.#census.get();
    const { announcements, truncated } = await this.presence.everywhere();
    const pauses = await this.pauses.read();
    const offered = new Set(census.entries.length > 0 ? announcements.flatMap(targetsOf) : []);
    const circumstances: Circumstances = {
      nowMs: this.context.nowMs(),
      isOffered: (target) => offered.has(target),
      isPaused: (service) => pauses.has(service),
    };
    return { census, circumstances, announcements, pauses, truncated };
  }

  async #openAlarms(): Promise<Alarm[]> {
    if (!this.context.lifecycle.takesStreams) return [];
    const { entries } = await this.#census.get();
    this.letters.forget();
    const dead = (await this.letters.get()).letters.filter(({ state }) => state === 'dead');
    const alarms = [...entries.flatMap(({ stuck }) => (stuck ? alarmOf(stuck) : [])), ...dead.map(alarmOfLetter)];
    const recent = alarms.filter(({ atMs }) => atMs > this.context.nowMs() - ALARM_LIFE_MS);
    const open = new Set(await this.stores.notices.findOpen(recent.map(({ id }) => id)));
    return recent.filter(({ id }) => open.has(id));
  }
}
