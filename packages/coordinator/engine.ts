import { Activity } from '../core/activity.js';
import { BackgroundJob } from '../core/background-job.js';
import { type Environment, settlesWithin } from '../core/environment.js';
import { hasCode, messageOf, TercetError } from '../core/errors.js';
import {
  type CoordinatorFrame,
  type ParticipantFrame,
  type ReplyTo,
  type Request,
  startsTransaction,
} from '../core/messages.js';
import type { Channel, Receiver } from '../core/transport.js';
import { Claimer } from './engine/claimer.js';
import { Dispatcher } from './engine/dispatcher.js';
import { connectInProcess, type Stream } from './engine/in-process.js';
import { Ledger } from './engine/ledger.js';
import { LoadLimit } from './engine/load-limit.js';
import { LogClock } from './engine/log-clock.js';
import { Operations } from './engine/operations.js';
import { KINDS } from './engine/records.js';
import { type Peer, Session } from './engine/session.js';
import { checkRequest } from './engine/validation.js';
import { Watchers } from './engine/watchers.js';
import type { Log, ScanOrder } from './log/port.js';
import { resolveSettings, type Settings } from './settings.js';

/** Small, with a pause between, so that live writes never wait long behind a purge. */
const PURGE_BATCH = 500;
const PURGE_PAUSE_MS = 20;
const PURGE_INTERVAL_MAX_MS = 60_000;

/** A participant sends its hello with the request that opens the stream. */
const HELLO_WAIT_MS = 10_000;

/** Each scan finds an unusable record again, so those already reported are remembered, up to this many. */
const REPORTED_MAX = 10_000;

/** One failure may be a connection that had gone stale. */
const FAILED_SCANS_UNTIL_DOWN = 2;

/** The coordinator, with no socket or driver: everything that it touches is handed to it. */
export class Engine {
  readonly #log: Log;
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
  readonly #sessions = new Set<Session>();
  /** The streams that have not said hello, oldest first, each with what cancels its timer. */
  readonly #strangers = new Map<Session, () => void>();
  readonly #reported = new Set<string>();
  readonly #readyListeners = new Set<() => void>();
  #phase: 'new' | 'running' | 'draining' | 'stopped' = 'new';
  #stopping: Promise<void> | undefined;
  #logId = '';
  #logOutage: TercetError | undefined;
  #failedScans = 0;
  #scanOrder: ScanOrder = 'oldest';

  constructor(log: Log, given: Partial<Settings>, environment: Environment) {
    const settings = (this.#settings = resolveSettings(given));
    const { clock } = (this.#environment = environment);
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
      refreshAll: (ids) => this.#refreshAll(ids),
    });
    this.#operations = new Operations({ log, ledger, watchers, nowMs, joinedElsewhere: () => this.#claimer.hint() });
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
      const { logId, warnings } = await this.#log.open();
      this.#logId = logId;
      for (const warning of warnings) this.#environment.logger.warn({}, warning);
      await this.#logClock.set(async () => ({ nowMs: await this.#log.now() }));
    } catch (error) {
      await this.#log.close();
      throw error;
    }
    if (this.#phase !== 'new') return this.#log.close();
    const { leaseMs, retentionMs } = this.#settings;
    const purgeIntervalMs = Math.min(retentionMs, PURGE_INTERVAL_MAX_MS);
    this.#startJob('recover overdue transactions', 0, () => this.#recoverOverdue());
    this.#startJob('renew leases', leaseMs / 4, () => this.#dispatcher.tendLeases().then(() => leaseMs / 4));
    this.#startJob('purge finished transactions', purgeIntervalMs, async () => {
      const purged = await this.#log.purge(this.#logClock.nowMs() - retentionMs, PURGE_BATCH);
      return purged < PURGE_BATCH ? purgeIntervalMs : PURGE_PAUSE_MS;
    });
    this.#jobs.push(this.#claimer.job);
    this.#claimer.job.start(0);
    this.#change(() => (this.#phase = 'running'));
  }

  /** Takes no new transaction or stream, lets what is in progress end within `drainMs`, and closes the log. */
  stop(): Promise<void> {
    return (this.#stopping ??= this.#drain());
  }

  /** Rejects only with a `TercetError`. */
  async handle<R extends Request>(request: R): Promise<ReplyTo<R>> {
    if (this.#phase !== 'running' && (this.#phase !== 'draining' || startsTransaction(request)))
      throw this.#whyNotReady();
    let admitted = false;
    try {
      checkRequest(request);
      this.#loadLimit.admit(request);
      admitted = true;
      this.#activity.enter();
      if (request.op === 'messaging') throw new Error('unwritten');
      return (await this.#operations.run(request)) as ReplyTo<R>;
    } catch (error) {
      if (error instanceof TercetError) throw error;
      this.#environment.logger.error({ op: request.op, error: messageOf(error) }, 'a request failed unexpectedly');
      throw new TercetError('INTERNAL', `The coordinator failed on a ${request.op} request: ${messageOf(error)}`);
    } finally {
      if (admitted) {
        this.#loadLimit.release(request);
        this.#activity.leave();
      }
    }
  }

  accept(peer: Peer): Stream {
    const accepted = new Session(peer, this.#environment, {
      dispatcher: this.#dispatcher,
      admit: (session) => this.#admit(session),
      offered: () => this.#claimer.hint(),
      handle: (request) => this.handle(request),
      ended: (session) => {
        this.#forgetStranger(session);
        this.#sessions.delete(session);
      },
    });
    const dismiss = (session: Session): void =>
      session.end(new TercetError('UNAVAILABLE', 'The stream sent no hello. Send one as soon as it is open.'));
    // The oldest goes, so that silent streams cannot keep a participant out.
    const [oldest] = this.#strangers.keys();
    if (oldest && this.#strangers.size >= this.#settings.streamsMax) dismiss(oldest);
    this.#strangers.set(
      accepted,
      this.#environment.clock.after(HELLO_WAIT_MS, () => dismiss(accepted)),
    );
    return accepted;
  }

  connect(receiver: Receiver<CoordinatorFrame>): Channel<ParticipantFrame> {
    return connectInProcess((peer) => this.accept(peer), receiver);
  }

  #admit(session: Session): string {
    if (!this.ready) throw this.#whyNotReady();
    const { streamsMax } = this.#settings;
    if (this.#sessions.size >= streamsMax) {
      const message = `The coordinator has its limit of ${streamsMax} streams. Add a coordinator, or raise streamsMax.`;
      throw new TercetError('LIMIT_EXCEEDED', message);
    }
    this.#forgetStranger(session);
    this.#sessions.add(session);
    return this.#logId;
  }

  #forgetStranger(session: Session): void {
    this.#strangers.get(session)?.();
    this.#strangers.delete(session);
  }

  #whyNotReady(): TercetError {
    if (this.#phase === 'new') return new TercetError('UNAVAILABLE', 'The coordinator has not been started.');
    return this.#logOutage ?? new TercetError('UNAVAILABLE', 'The coordinator is shutting down.');
  }

  /** Also the coordinator's pulse: it sets the clock, and finds out whether the log can be reached. */
  async #recoverOverdue(): Promise<number> {
    const { recoveryBatch, recoveryIntervalMs } = this.#settings;
    const order = (this.#scanOrder = this.#scanOrder === 'oldest' ? 'newest' : 'oldest');
    const { ids } = await this.#logClock
      .set(() => this.#log.findDue(KINDS, recoveryBatch, order))
      .catch((error: unknown) => {
        if (++this.#failedScans >= FAILED_SCANS_UNTIL_DOWN) this.#loseLog(error);
        throw error;
      });
    this.#failedScans = 0;
    if (this.#logOutage) this.#change(() => (this.#logOutage = undefined));
    const loaded = await this.#refreshAll(ids);
    return ids.length < recoveryBatch || loaded === 0 ? recoveryIntervalMs : 0;
  }

  /** Sends participants away: another coordinator may still reach the log, and have phase two for them. */
  #loseLog(error: unknown): void {
    const outage = new TercetError('UNAVAILABLE', `The coordinator cannot use its log: ${messageOf(error)}`);
    this.#change(() => (this.#logOutage = outage));
    for (const session of this.#sessions) session.end(outage);
  }

  /** Says how many were loaded. Only an outage fails the pass: one bad record must not slow the job down for all. */
  async #refreshAll(ids: readonly string[]): Promise<number> {
    let loaded = 0;
    const refresh = async (transactionId: string): Promise<void> => {
      try {
        await this.#ledger.refresh(transactionId);
        loaded++;
      } catch (error) {
        if (hasCode(error, 'UNAVAILABLE')) throw error;
        if (hasCode(error, 'NOT_FOUND') || this.#reported.has(transactionId)) return;
        if (this.#reported.size >= REPORTED_MAX) this.#reported.clear();
        this.#reported.add(transactionId);
        this.#environment.logger.error(
          { transactionId, error: messageOf(error) },
          'a transaction is being passed over',
        );
      }
    };
    for (const result of await Promise.allSettled(ids.map(refresh))) {
      if (result.status === 'rejected') throw result.reason;
    }
    return loaded;
  }

  #startJob(name: string, delayMs: number, pass: () => Promise<number>): void {
    const job = new BackgroundJob(name, this.#environment, pass);
    this.#jobs.push(job);
    job.start(delayMs);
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
    for (const session of [...this.#sessions, ...this.#strangers.keys()]) session.end(this.#whyNotReady());
    this.#watchers.close();
    const jobsStopped = Promise.all(this.#jobs.map((job) => job.stop()));
    await settlesWithin(
      clock,
      drainMs,
      jobsStopped.then(() => this.#ledger.idle()),
    );
    await this.#log.close();
  }
}
