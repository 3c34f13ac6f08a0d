import { Activity } from '../core/activity.js';
import type { BackgroundJob } from '../core/background-job.js';
import { type Environment, settlesWithin } from '../core/environment.js';
import { messageOf, TercetError } from '../core/errors.js';
import {
  type CoordinatorFrame,
  type ParticipantFrame,
  type ReplyTo,
  type Request,
  startsTransaction,
} from '../core/messages.js';
import type { MessageTransport } from '../core/messaging/transport.js';
import type { Channel, Receiver } from '../core/transport.js';
import type { AdminBackend } from './admin/backend.js';
import { Claimer } from './engine/claimer.js';
import { Dispatcher } from './engine/dispatcher.js';
import { type EngineListener, Events } from './engine/events.js';
import { connectInProcess, type Stream } from './engine/in-process.js';
import { Job } from './engine/job.js';
import { Ledger } from './engine/ledger.js';
import { isLongPoll, LoadLimit } from './engine/load-limit.js';
import { LogClock } from './engine/log-clock.js';
import { Operations } from './engine/operations.js';
import { startPurge } from './engine/purge.js';
import { Recovery } from './engine/recovery.js';
import type { Peer } from './engine/session.js';
import { Sessions } from './engine/sessions.js';
import { checkRequest } from './engine/validation.js';
import { Watchers } from './engine/watchers.js';
import type { Log } from './log/port.js';
import { describeStore } from './log/store-url.js';
import { Messaging } from './messaging/messaging.js';
import { adminBackend } from './operator/backend.js';
import { Desk } from './operator/desk.js';
import type { Gauges } from './operator/gauges.js';
import { resolveSettings, type Settings } from './settings.js';

export interface EngineOptions {
  /** Operators are shown the size of arguments, results and bodies, and not their content. */
  readonly redactArguments?: boolean;
  /** The log's URL, which operators are shown without its password. */
  readonly store?: string;
  /** If false, a log that needs migrating is refused. */
  readonly createSchema?: boolean;
}

/** The coordinator, with no socket or driver: everything that it touches is handed to it. */
export class Engine {
  readonly admin: AdminBackend;
  readonly #log: Log;
  readonly #options: EngineOptions;
  readonly #events: Events;
  readonly #desk: Desk | undefined;
  readonly #settings: Settings;
  readonly #environment: Environment;
  readonly #logClock: LogClock;
  readonly #ledger: Ledger;
  readonly #watchers: Watchers;
  readonly #dispatcher: Dispatcher;
  readonly #claimer: Claimer;
  readonly #operations: Operations;
  readonly #loadLimit: LoadLimit;
  readonly #jobs: BackgroundJob[] = [];
  readonly #activity = new Activity();
  readonly #sessions: Sessions;
  readonly #recovery: Recovery;
  readonly #messaging: Messaging | undefined;
  readonly #readyListeners = new Set<() => void>();
  #phase: 'new' | 'running' | 'draining' | 'stopped' = 'new';
  #stopping: Promise<void> | undefined;
  #logId = '';
  #logOutage: TercetError | undefined;

  constructor(
    log: Log,
    given: Partial<Settings>,
    { clock, random, logger }: Environment,
    broker?: MessageTransport,
    options: EngineOptions = {},
  ) {
    const settings = (this.#settings = resolveSettings(given));
    const events = (this.#events = new Events(logger));
    const environment = { clock, random, logger, events };
    this.#environment = environment;
    this.#options = options;
    const nowMs = (): number => this.#logClock.nowMs();
    this.#log = log;
    this.#logClock = new LogClock(clock);
    this.#loadLimit = new LoadLimit(settings.pendingMax);
    const ledger = (this.#ledger = new Ledger(log, clock, {
      moment: () => ({ nowMs: nowMs(), stuckAfterMs: settings.stuckAfterMs }),
      lastChange: () => this.#dispatcher.leasing(),
      durable: (transaction, light) => {
        this.#dispatcher.deliver(transaction);
        this.#watchers.notify(light);
      },
      events,
    }));
    this.#dispatcher = new Dispatcher(settings, environment, {
      update: (id, change) => ledger.update(id, change),
      nowMs,
      queued: (dueMs) => this.#claimer.expectAt(dueMs),
      activity: this.#activity,
    });
    const watchers = (this.#watchers = new Watchers(clock, settings.recoveryIntervalMs, {
      refresh: (id) => ledger.refresh(id),
      changesHere: (transaction) => this.#dispatcher.holdsAll(transaction),
    }));
    this.#claimer = new Claimer(settings, environment, {
      log,
      takers: () => this.#dispatcher.takers,
      nowMs,
      refreshAll: (ids) => this.#recovery.refreshAll(ids),
    });
    this.#operations = new Operations({ log, ledger, watchers, nowMs, joinedElsewhere: () => this.#claimer.hint() });
    this.#recovery = new Recovery(settings, environment, {
      log,
      logClock: this.#logClock,
      refresh: (id) => ledger.refresh(id),
      followPauses: (stamp) => this.#desk?.pauses.follow(stamp),
      logReached: () => this.#change(() => (this.#logOutage = undefined)),
      logLost: (error) => this.#loseLog(error),
    });
    this.#sessions = new Sessions(settings.streamsMax, environment, {
      dispatcher: this.#dispatcher,
      offered: () => {
        this.#claimer.hint();
        this.#desk?.presence.changed();
      },
      handle: (request, gone) => this.handle(request, gone),
      welcome: () => {
        if (!this.ready) throw this.#whyNotReady();
        return this.#logId;
      },
    });
    this.#messaging = log.messages && new Messaging(log.messages, { settings, environment, nowMs }, broker);
    if (log.operator && log.messages && this.#messaging) {
      this.#desk = new Desk({
        ...{ settings, environment, nowMs, events, ledger, dispatcher: this.#dispatcher, messaging: this.#messaging },
        ...{ stores: log.operator, records: log.messages.records, redact: options.redactArguments ?? false },
        resumed: () => this.#claimer.hint(),
      });
    }
    this.admin = adminBackend({
      atDesk: (work) => this.#atDesk(work),
      logId: () => this.#logId,
      store: options.store && describeStore(options.store),
    });
  }

  /** The listener is called on the write path, so it must be quick. Returns what removes it. */
  observe(listener: EngineListener): () => void {
    return this.#events.observe(listener);
  }

  /** At most two recovery intervals old. Rejects with `UNAVAILABLE` without the log. */
  gauges(): Promise<Gauges> {
    return this.#atDesk((desk) => desk.gauges());
  }

  /** False before the start, while draining, and while the log cannot be reached. */
  get ready(): boolean {
    return this.#phase === 'running' && !this.#logOutage;
  }

  onReadyChange(listener: () => void): () => void {
    this.#readyListeners.add(listener);
    return () => this.#readyListeners.delete(listener);
  }

  async start(): Promise<void> {
    if (this.#phase !== 'new') throw new TercetError('INVALID_ARGUMENT', 'A coordinator starts once. Make a new one.');
    try {
      const { logId, warnings } = await this.#log.open({ createSchema: this.#options.createSchema });
      this.#logId = logId;
      for (const warning of warnings) this.#environment.logger.warn({}, warning);
      await this.#logClock.set(async () => ({ nowMs: await this.#log.now() }));
      await this.#desk?.pauses.read();
    } catch (error) {
      await this.#log.close();
      throw error;
    }
    if (this.#phase !== 'new') return this.#log.close();
    const [settings, environment] = [this.#settings, this.#environment];
    const renewalMs = settings.leaseMs / 4;
    const renewal = new Job('renew leases', environment, () => this.#dispatcher.tendLeases().then(() => renewalMs));
    this.#recovery.job.start(0);
    renewal.start(renewalMs);
    const context = { settings, environment, nowMs: () => this.#logClock.nowMs() };
    const purge = startPurge('purge finished transactions', context, (beforeMs, limit) =>
      this.#log.purge(beforeMs, limit),
    );
    this.#claimer.job.start(0);
    this.#jobs.push(this.#recovery.job, renewal, purge, this.#claimer.job);
    this.#messaging?.start();
    this.#desk?.start();
    this.#change(() => (this.#phase = 'running'));
  }

  /** Takes no new transaction or stream, lets what is in progress end within `drainMs`, and closes the log. */
  stop(): Promise<void> {
    return (this.#stopping ??= this.#drain());
  }

  /** Rejects only with a `TercetError`. `gone` aborts when the caller is no longer there. */
  async handle<R extends Request>(request: R, gone?: AbortSignal): Promise<ReplyTo<R>> {
    if (this.#phase !== 'running' && (this.#phase !== 'draining' || startsTransaction(request)))
      throw this.#whyNotReady();
    let admitted = false;
    try {
      checkRequest(request);
      this.#admit(request);
      admitted = true;
      // A drain does not wait for a poll, which would always be there.
      if (!isLongPoll(request)) this.#activity.enter();
      if (request.op !== 'messaging') return (await this.#operations.run(request)) as ReplyTo<R>;
      if (!this.#messaging)
        throw new TercetError('INVALID_ARGUMENT', 'This log cannot hold messages. Use an SQL store.');
      return (await this.#messaging.run(request.call, { waitMs: request.waitMs, gone })) as ReplyTo<R>;
    } catch (error) {
      if (error instanceof TercetError) throw error;
      const fields = { op: request.op, transactionId: transactionIdIn(request), error: messageOf(error) };
      this.#environment.logger.error(fields, 'a request failed unexpectedly');
      throw new TercetError('INTERNAL', `The coordinator failed on a ${request.op} request: ${messageOf(error)}`);
    } finally {
      if (admitted) {
        this.#loadLimit.release(request);
        if (!isLongPoll(request)) this.#activity.leave();
      }
    }
  }

  accept(peer: Peer): Stream {
    return this.#sessions.accept(peer);
  }

  connect(receiver: Receiver<CoordinatorFrame>): Channel<ParticipantFrame> {
    return connectInProcess((peer) => this.accept(peer), receiver);
  }

  #admit(request: Request): void {
    try {
      this.#loadLimit.admit(request);
    } catch (error) {
      if (error instanceof TercetError) this.#events.emit({ type: 'refused', op: request.op, code: error.code });
      throw error;
    }
  }

  async #atDesk<T>(work: (desk: Desk) => Promise<T>): Promise<T> {
    const desk = this.#desk;
    if (this.#phase !== 'running') throw this.#whyNotReady();
    if (!desk) throw new TercetError('INVALID_ARGUMENT', 'This log cannot serve operators. Use an SQL store.');
    return this.#activity.during(() => work(desk));
  }

  #whyNotReady(): TercetError {
    if (this.#phase === 'new') return new TercetError('UNAVAILABLE', 'The coordinator has not been started.');
    return this.#logOutage ?? new TercetError('UNAVAILABLE', 'The coordinator is shutting down.');
  }

  /** Sends participants away: another coordinator may still reach the log, and have phase two for them. */
  #loseLog(error: unknown): void {
    const outage = new TercetError('UNAVAILABLE', `The coordinator cannot use its log: ${messageOf(error)}`);
    this.#change(() => (this.#logOutage = outage));
    this.#sessions.endAdmitted(outage);
  }

  #change(apply: () => void): void {
    const wasReady = this.ready;
    apply();
    if (this.ready !== wasReady) for (const listener of this.#readyListeners) listener();
  }

  async #drain(): Promise<void> {
    const wasRunning = this.#phase === 'running';
    const { clock } = this.#environment;
    const { drainMs } = this.#settings;
    this.#change(() => (this.#phase = wasRunning ? 'draining' : 'stopped'));
    if (!wasRunning) return;
    void this.#claimer.job.stop();
    await settlesWithin(clock, drainMs, this.#activity.idle());
    this.#phase = 'stopped';
    // The last answers are a few microtasks from their streams.
    await new Promise<void>((resolve) => clock.defer(resolve));
    this.#sessions.endAll(this.#whyNotReady());
    this.#watchers.close();
    const jobsStopped = Promise.all([
      ...this.#jobs.map((job) => job.stop()),
      this.#messaging?.stop(),
      this.#desk?.stop(),
    ]);
    await settlesWithin(
      clock,
      drainMs,
      jobsStopped.then(() => this.#ledger.idle()),
    );
    await this.#log.close();
    if (this.#messaging) await settlesWithin(clock, drainMs, this.#messaging.close());
  }
}

function transactionIdIn(request: Request): string | undefined {
  if ('transactionId' in request) return request.transactionId;
  return 'ref' in request && typeof request.ref === 'string' ? request.ref : undefined;
}
