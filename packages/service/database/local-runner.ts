import pRetry from 'p-retry';
import { type Environment, sleep } from '../../kit/environment.js';
import { TercetError } from '../../kit/errors.js';
import { type Backoff, backoffMs } from '../../kit/retry.js';
import type { TestHooks } from '../hooks.js';
import { triesMax } from '../scheduler/pool-shares.js';
import { isForCaller, type QueueName, type Turn } from '../scheduler/queue.js';
import { Scheduler } from '../scheduler/scheduler.js';
import type { IsolationLevel } from './driver/session.js';
import type { Failure } from '../../sql/dialect.js';
import { classifyFailure, comesFromDatabase } from '../../sql/failures.js';
import type { Database, LocalTransaction, LocalWaits, Observations } from './port.js';

/** A timer can fire this much before the clock says that it is due. */
const TIMER_ERROR_MS = 2;
const RERUNS_MAX = 20;
const RERUN_BACKOFF: Backoff = { baseMs: 4, capMs: 250 };

/** Work that has waited this long for a connection is better off with another instance. */
export const START_WITHIN_MS = 1_000;

/** The work got no turn, or gave its turn up, and had no effect. That is not a failure. */
export class PutBack extends Error {
  constructor(what: string) {
    super(`${what} made way for other work, and will run later.`);
  }
}

/** The work was rolled back at its `crowdedLockWaitMs`. */
export class MetLock extends Error {}

/** For work that can go back to where it came from. Its run then rejects with `PutBack`. */
export interface Returnable {
  readonly startWithinMs: number;
  /** A caller is waiting for it. */
  readonly foreground?: boolean | undefined;
  /** Called when its turn comes. Gives the deadline from then on, so that the wait need not count. */
  start(): number;
  /** Asked before it is rolled back to make way. One that agrees may tell its handler. */
  makeWay(reason: PutBack): boolean;
}

export interface LocalRun {
  readonly queue: QueueName;
  readonly returnable?: Returnable | undefined;
  /** The wait for a lock, if other work of its queue is running or waiting. By default `lockWaitMs`. */
  readonly crowdedLockWaitMs?: number;
  /** Counts it as crowded anyway. */
  readonly expectsLock?: boolean;
  /** Names the work in errors. */
  readonly what: string;
  readonly transactionId?: string;
  /** On the monotonic clock. Work still running then is rolled back, and the run rejects with `overdue()`. */
  readonly deadlineMs: number;
  overdue(): Error;
  /** Asked after a deadlock, or a connection that takes no writes. By default the work is run again. */
  mayRerun?(): boolean;
  /** By default the application's own. */
  readonly isolation?: IsolationLevel;
}

type Work<Tx, T> = (local: LocalTransaction<Tx>) => Promise<T>;
/** A run that has its connection. */
type Running = LocalRun & { readonly turn: Turn; readonly lockWaitMs: number };
type Ending<T> = { kind: 'committed'; value: T } | { kind: 'failed'; failure: Failure; error: unknown };

/** Runs local transactions: each in its turn, within a deadline, and again after a deadlock. */
export class LocalRunner<Tx> {
  readonly database: Database<Tx>;
  readonly scheduler: Scheduler;
  readonly #waits: LocalWaits;
  readonly #environment: Environment;
  readonly #hooks: TestHooks;
  /** Ends each transaction that is open. */
  readonly #open = new Set<() => void>();
  #stops = 0;

  constructor(database: Database<Tx>, waits: LocalWaits, environment: Environment, hooks: TestHooks) {
    this.database = database;
    this.#waits = waits;
    this.#environment = environment;
    this.#hooks = hooks;
    this.scheduler = new Scheduler(environment.clock, database.connectionsMax);
  }

  get triesMax(): number {
    return triesMax(this.scheduler.size);
  }

  /** Resolves only if the work was committed. */
  run<T>(run: LocalRun, work: Work<Tx, T>): Promise<T> {
    return this.#hooks.aroundLocalRun(run, () => this.#runInTurn(run, work));
  }

  async #runInTurn<T>(asked: LocalRun, work: Work<Tx, T>): Promise<T> {
    const { clock } = this.#environment;
    const { queue, returnable } = asked;
    const stops = this.#stops;
    const leftMs = asked.deadlineMs - clock.monotonicMs();
    const patienceMs = isForCaller(queue.kind) ? this.#waits.connectionWaitMs : Infinity;
    const waitMs = returnable?.startWithinMs ?? Math.min(leftMs, patienceMs);
    const entered = this.scheduler.enter(queue, waitMs, returnable?.foreground);
    const turn = await entered;
    if (!turn) throw this.#noTurn(asked, waitMs, leftMs);
    const deadlineMs = returnable?.start() ?? asked.deadlineMs;
    const run: Running = { ...asked, turn, deadlineMs, lockWaitMs: this.#lockWaitMs(asked, turn) };
    try {
      const unlessStopped: Work<Tx, T> = (local) =>
        stops === this.#stops ? work(local) : Promise.reject(stopped(run));
      if (stops !== this.#stops) throw stopped(run);
      if (returnable && entered !== turn && clock.monotonicMs() >= deadlineMs) throw new PutBack(run.what);
      let ending = await this.#once(run, unlessStopped);
      if (this.#deservesRerun(run, ending, 0)) ending = await this.#rerun(run, unlessStopped, ending);
      if (ending.kind === 'committed') return ending.value;
      if (ending.failure !== 'lockTimeout' || ending.error instanceof PutBack) throw ending.error;
      throw run.lockWaitMs < this.#waits.lockWaitMs ? new MetLock() : this.#explainLockWait(run, ending.error);
    } finally {
      this.scheduler.leave(turn, clock.monotonicMs() >= deadlineMs - TIMER_ERROR_MS);
    }
  }

  #noTurn(run: LocalRun, waitMs: number, leftMs: number): Error {
    if (run.returnable) return new PutBack(run.what);
    if (isForCaller(run.queue.kind) && waitMs === leftMs) return run.overdue();
    const message = `${run.what} waited ${Math.round(waitMs)} ms for a database connection: ${this.scheduler.describe()}. Shorten the handlers or, except on SQLite, enlarge the pool. A handler that queries db instead of its tx can wait on itself. A try that calls another service keeps its connection meanwhile.`;
    return new TercetError('UNAVAILABLE', message, { transactionId: run.transactionId });
  }

  /** One that is alone keeps the usual wait, because on MySQL a change costs a round trip. */
  #lockWaitMs({ crowdedLockWaitMs = Infinity, expectsLock }: LocalRun, { queue }: Turn): number {
    const isCrowded = expectsLock || queue.held + queue.depth > 1;
    // SQLite has one lock, so there are no other rows to make way for.
    const isBrief = isCrowded && this.database.dialect !== 'sqlite';
    return Math.min(this.#waits.lockWaitMs, isBrief ? crowdedLockWaitMs : Infinity);
  }

  /** Rolls back what is running, and refuses what is waiting to run. */
  abortAll(): void {
    this.#stops++;
    for (const stop of this.#open) stop();
  }

  async #once<T>(run: Running, work: Work<Tx, T>): Promise<Ending<T>> {
    const { clock } = this.#environment;
    const { turn, returnable, lockWaitMs, isolation } = run;
    const terms = { connectionWaitMs: this.#waits.connectionWaitMs, lockWaitMs, ...(isolation && { isolation }) };
    let stop: (() => void) | undefined;
    let thrown: { error: unknown } | undefined;
    let observed: Observations | undefined;
    let cancelTimer: (() => void) | undefined;
    const refuseIfOverdue = (): void => {
      if (clock.monotonicMs() >= run.deadlineMs) throw run.overdue();
    };
    try {
      const value = await this.database.transaction(async (local) => {
        observed = local.observed;
        const abort = (error: Error): void => {
          thrown = { error };
          local.abort();
        };
        this.#open.add((stop = () => abort(stopped(run))));
        try {
          refuseIfOverdue();
          cancelTimer = clock.after(run.deadlineMs - clock.monotonicMs(), () => abort(run.overdue()));
          if (returnable) {
            turn.displace = () => {
              const reason = new PutBack(run.what);
              if (thrown || !returnable.makeWay(reason)) return false;
              abort(reason);
              return true;
            };
          }
          const result = await work(local);
          // A paused process can get here before its timer fires.
          refuseIfOverdue();
          return result;
        } catch (error) {
          // A handler's signal can abort just before the timer here fires.
          thrown ??= { error: clock.monotonicMs() >= run.deadlineMs - TIMER_ERROR_MS ? run.overdue() : error };
          throw error;
        } finally {
          turn.displace = undefined;
        }
      }, terms);
      return { kind: 'committed', value };
    } catch (error) {
      // The work's own error says more than the database's, which it may have caught and translated.
      return { kind: 'failed', failure: failureOf(error, observed), error: thrown ? thrown.error : error };
    } finally {
      cancelTimer?.();
      if (stop) this.#open.delete(stop);
    }
  }

  /** An unusable connection has been closed. The rest of the pool may be as old, so each gets a turn to be replaced. */
  #deservesRerun(run: LocalRun, ending: Ending<unknown>, reruns: number): boolean {
    if (ending.kind === 'committed') return false;
    const { failure, error } = ending;
    if (error instanceof PutBack) return false;
    const mayPass = failure === 'deadlock' || (failure === 'unusable' && reruns < this.database.connectionsMax);
    return mayPass && (run.mayRerun?.() ?? true);
  }

  /**
   * p-retry only counts. It sees a marker, because it would replace or refuse some of the errors that handlers throw,
   * and it does not wait, because its timer is not the environment's clock.
   */
  async #rerun<T>(run: Running, work: Work<Tx, T>, first: Ending<T>): Promise<Ending<T>> {
    const { clock, random } = this.#environment;
    let ending = first;
    const again = async (failures: number): Promise<void> => {
      await sleep(clock, backoffMs(RERUN_BACKOFF, failures, random));
      ending = await this.#once(run, work);
      if (this.#deservesRerun(run, ending, failures)) throw new Error('again');
    };
    await pRetry(again, { retries: RERUNS_MAX - 1, minTimeout: 0 }).catch(() => undefined);
    return ending;
  }

  #explainLockWait({ what, transactionId, lockWaitMs }: Running, error: unknown): unknown {
    // The handler's own error must reach the caller as it is.
    if (classifyFailure(error) !== 'lockTimeout' || !comesFromDatabase(error as Error)) return error;
    const message = `${what} waited over ${lockWaitMs} ms for a lock that another transaction holds. Tries that call each other's services while holding rows can deadlock: reserve in separate actions under tercet.transaction().`;
    return new TercetError('UNAVAILABLE', message, { transactionId, cause: error });
  }
}

/** Only the transaction's own connection can make it a deadlock or an outage: any error may look like one. */
function failureOf(error: unknown, observed: Observations | undefined): Failure {
  const failure = classifyFailure(error);
  if (!observed) return failure;
  const reported = classifyFailure(observed.trouble);
  return reported === failure || reported === 'unusable' ? reported : 'other';
}

function stopped({ what, transactionId }: LocalRun): TercetError {
  const message = `${what} was not finished when Tercet stopped, and had no effect. Raise drainMs to give it longer.`;
  return new TercetError('UNAVAILABLE', message, { transactionId });
}
