import { messageOf, TercetError } from '../../../kit/errors.js';
import { systemClock } from '../../../kit/system.js';
import type { LocalTransaction, LocalWaits, Observations, Savepoints, SqlResult, SqlValue } from '../port.js';
import { type DataLayerAdapter, CLEANUP_WAIT_MS, type Savepoint, type TransactorHost } from './adapter.js';
import { openSession } from './dialects.js';
import { type Callback, StatementGate } from './gate.js';
import { OwnStatements } from './own-statements.js';
import { type DriverSession, ignore, type IsolationLevel } from './session.js';

type Work<Tx, T> = (local: LocalTransaction<Tx>) => Promise<T>;

type Stage = 'acquiring' | 'beginning' | 'working' | 'committing' | 'rollingBack' | 'ended';

const NO_VALUES: readonly SqlValue[] = [];

/** One local transaction, from the wait for a connection until that connection is given back. */
export class DriverTransaction<Tx, Lease, T> implements TransactorHost {
  readonly gate = new StatementGate();
  readonly outcome: Promise<T>;
  readonly #adapter: DataLayerAdapter<Tx, Lease>;
  #stage: Stage = 'acquiring';
  #resolve!: (result: T) => void;
  #reject!: (error: unknown) => void;
  #lease!: Lease;
  #session!: DriverSession;
  #own!: OwnStatements;
  #transactor: Tx | undefined;
  #savepoints: Savepoint[] | undefined;

  constructor(adapter: DataLayerAdapter<Tx, Lease>, work: Work<Tx, T>, waits: LocalWaits) {
    this.#adapter = adapter;
    this.outcome = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.#run(work, waits).catch(this.#reject);
  }

  /** Made on first use: a repeated request never reaches its handler. */
  get transactor(): Tx {
    this.#transactor ??= this.#adapter.makeTransactor(this, this.#session.guardedConnection(), this.#lease);
    return this.#transactor;
  }

  query(sql: string, values = NO_VALUES): Promise<SqlResult> {
    return this.#pass(sql, (done) => this.#own.run(sql, values, done));
  }

  get savepoints(): Savepoints {
    return {
      send: async (sql) => {
        this.gate.observer.sent(this.#adapter.dialect, sql);
        await this.#pass(sql, (done) => this.#session.query(sql, NO_VALUES, done));
      },
      watchStatements: (listener) => void (this.gate.onAsked = listener),
    };
  }

  #pass(sql: string, start: (done: Callback<SqlResult>) => void): Promise<SqlResult> {
    this.gate.onAsked?.(sql);
    return new Promise((resolve, reject) => {
      this.gate.run(start, (error, result) => (error ? reject(error) : resolve(result!)));
    });
  }

  savepointOpened(savepoint: Savepoint): void {
    (this.#savepoints ??= []).push(savepoint);
  }

  /** A commit cannot be taken back, but one that is never answered must not keep its connection for ever. */
  abort(): void {
    if (this.#stage !== 'committing') {
      return this.interrupt(new TercetError('TRANSACTION_CANCELLED', 'The local transaction was aborted.'));
    }
    const stopTimer = systemClock.after(CLEANUP_WAIT_MS, () => {
      if (this.#stage !== 'committing') return;
      this.#reject(
        new TercetError('UNAVAILABLE', 'The database did not answer a commit, which may or may not be made.'),
      );
      this.#discard();
    });
    this.outcome.then(stopTimer, stopTimer);
  }

  interrupt(error: Error): void {
    if (this.#stage !== 'working' && this.#stage !== 'rollingBack') return;
    this.gate.fail(error);
    this.#reject(this.gate.failure);
    if (this.#stage === 'rollingBack') return;
    // A rollback would queue behind the statement.
    if (this.gate.busy) this.#destroy();
    else void this.#rollBack();
  }

  async #run(work: Work<Tx, T>, waits: LocalWaits): Promise<void> {
    if (!(await this.#begin(waits))) return;
    let result: T;
    try {
      result = await work(new Local(this, this.gate.observer));
      const arrivals = this.#adapter.arrivals?.();
      if (arrivals || this.gate.busy) await this.gate.drain(arrivals);
      this.#checkWhole();
    } catch (error) {
      this.gate.close();
      if (this.gate.busy) await this.gate.drain();
      if (this.#stage !== 'working') return;
      const reason = this.gate.failure ?? this.#session.unrecovered ?? error;
      await this.#rollBack();
      throw reason;
    }
    this.gate.close();
    this.#stage = 'committing';
    try {
      await this.#session.commit();
    } catch (error) {
      this.gate.observer.failed(error as Error);
      // SQLite keeps the transaction open. Elsewhere this finds out whether the connection is still good.
      if (this.#stage === 'committing') await this.#rollBack();
      throw error;
    }
    if (this.#stage === 'committing') this.#release();
    this.#resolve(result);
  }

  /** Says whether the transaction began in time. If not, it has been rejected. */
  async #begin(terms: LocalWaits & { readonly isolation?: IsolationLevel }): Promise<boolean> {
    const { connectionWaitMs, lockWaitMs, isolation = this.#adapter.isolation } = terms;
    const { pool, dialect, tables } = this.#adapter;
    const stopTimer = systemClock.after(connectionWaitMs, () => this.#giveUp(connectionWaitMs));
    try {
      this.#lease = await pool.acquire();
    } catch (error) {
      stopTimer();
      throw error instanceof TercetError && error.code === 'INVALID_ARGUMENT' ? error : unreachable(error);
    }
    if (this.#stage !== 'acquiring') {
      pool.release(this.#lease);
      return false;
    }
    // A server that is slow to begin is not answering. SQLite is waiting for a lock, which has its own limit.
    if (dialect === 'sqlite') stopTimer();
    this.#session = openSession(dialect, pool.connectionOf(this.#lease), this.gate);
    this.#own = new OwnStatements(this.#session, tables, this.gate.observer);
    this.#stage = 'beginning';
    try {
      if (tables.inDoubt) tables.learn(await this.#session.locateTables());
      await this.#session.begin(lockWaitMs, isolation);
    } catch (error) {
      this.gate.observer.failed(error as Error);
      if (this.#stage === 'beginning') await this.#rollBack();
      throw dialect === 'sqlite' ? error : unreachable(error);
    } finally {
      stopTimer();
    }
    if (this.#stage !== 'beginning') return false;
    this.#stage = 'working';
    return true;
  }

  #giveUp(waitedMs: number): void {
    const message =
      this.#stage === 'acquiring'
        ? `No database connection came free within ${waitedMs} ms (pool size ${this.#adapter.pool.size}). Either the ` +
          'database is not answering, or the pool is used up: a handler that queries outside ' +
          'its transaction waits for a second connection. Use the transaction, or enlarge the pool.'
        : `The database did not begin a transaction within ${waitedMs} ms. Check that it is running and reachable.`;
    this.#reject(new TercetError('UNAVAILABLE', message));
    if (this.#stage === 'acquiring') this.#stage = 'ended';
    else this.#discard();
  }

  #checkWhole(): void {
    const failure = this.gate.failure ?? this.#session.unrecovered;
    if (failure) throw failure;
    if (this.#savepoints?.some((savepoint) => !savepoint.isCompleted())) {
      const message =
        'The handler returned while a nested transaction was open. Await it to its end, and release each savepoint.';
      throw new TercetError('INVALID_ARGUMENT', message);
    }
  }

  /** Always gives up the connection, one way or the other, within a bound. */
  #rollBack(): Promise<void> {
    this.#stage = 'rollingBack';
    return new Promise((resolve) => {
      const finish = (clean: boolean): void => {
        stopTimer();
        resolve();
        if (this.#stage === 'ended') return;
        if (clean) this.#release();
        else this.#destroy();
      };
      const stopTimer = systemClock.after(CLEANUP_WAIT_MS, () => finish(false));
      this.#session.rollback().then(
        () => finish(true),
        () => finish(false),
      );
    });
  }

  #release(): void {
    // SQLite's connection may be the only one, and hold the data.
    if (this.gate.observer.spoiled && this.#adapter.dialect !== 'sqlite') return this.#discard();
    this.#stage = 'ended';
    this.#adapter.pool.release(this.#lease);
  }

  #discard(): void {
    this.#stage = 'ended';
    try {
      this.#session.sever();
    } catch {
      // The pool closes it again.
    }
    this.#adapter.pool.discard(this.#lease);
    this.gate.abandon();
  }

  /** A server notices a closed connection only when its statement ends, and keeps the locks until then. */
  #destroy(): void {
    this.#discard();
    const { pool, dialect } = this.#adapter;
    const kill = this.#session.kill?.bind(this.#session);
    if (kill) pool.onSideConnection(kill, (side) => openSession(dialect, side, this.gate).sever()).catch(ignore);
  }
}

/** The work's view of its transaction. */
class Local<Tx> implements LocalTransaction<Tx> {
  readonly observed: Observations;
  readonly #transaction: Pick<DriverTransaction<Tx, unknown, unknown>, 'transactor' | 'savepoints' | 'query' | 'abort'>;

  constructor(
    transaction: Pick<DriverTransaction<Tx, unknown, unknown>, 'transactor' | 'savepoints' | 'query' | 'abort'>,
    observed: Observations,
  ) {
    this.observed = observed;
    this.#transaction = transaction;
  }

  get tx(): Tx {
    return this.#transaction.transactor;
  }

  get savepoints(): Savepoints {
    return this.#transaction.savepoints;
  }

  readonly query = (sql: string, values?: readonly SqlValue[]): Promise<SqlResult> =>
    this.#transaction.query(sql, values);

  readonly abort = (): void => this.#transaction.abort();
}

function unreachable(cause: unknown): TercetError {
  // An adapter that refuses its set-up has met no outage.
  if (cause instanceof TercetError && cause.code === 'INVALID_ARGUMENT') return cause;
  const message = `Could not reach the database (${messageOf(cause)}). Check that it is running, and its connection settings.`;
  return new TercetError('UNAVAILABLE', message, { cause });
}
