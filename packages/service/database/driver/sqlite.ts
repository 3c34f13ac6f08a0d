import { sleep } from '../../../kit/environment.js';
import { systemClock } from '../../../kit/system.js';
import { classifyFailure } from '../../../sql/failures.js';
import type { SqlResult, SqlValue } from '../port.js';
import { cached, type DriverSession, NO_ROWS, type SessionSettings, toDriverValue } from './session.js';
import type { Callback, StatementGate } from './gate.js';
import { controlsTransaction, endedByStatementError, transactionControlError } from './statements.js';
import type { TablePlace } from './table-names.js';

interface Statement {
  readonly reader: boolean;
  readonly readonly: boolean;
  safeIntegers(enabled: boolean): Statement;
  raw(): Statement;
  bind(...values: unknown[]): Statement;
  columns(): unknown;
  all(...values: unknown[]): Record<string, unknown>[];
  get(...values: unknown[]): unknown;
  run(...values: unknown[]): { changes: number };
}

/** The part of a better-sqlite3 database that is used here. */
interface SqliteConnection {
  readonly inTransaction: boolean;
  prepare(sql: string): Statement;
  exec(sql: string): void;
  close(): void;
}

/** Short, because a writer that sleeps misses the gaps between a busy neighbour's transactions. */
const RETRY_DELAY_MAX_MS = 8;

const SETTINGS: SessionSettings = {
  read: "SELECT 'PRAGMA query_only = ' || query_only AS settings FROM pragma_query_only",
  // Otherwise the transaction could not have begun.
  original: 'PRAGMA query_only = 0',
};

const statementCaches = new WeakMap<SqliteConnection, Map<string, Statement>>();

/** The driver is synchronous, so no statement ever waits at the gate, and none can be interrupted. */
export class SqliteSession implements DriverSession {
  readonly #connection: SqliteConnection;
  readonly #gate: StatementGate;
  readonly #statements: Map<string, Statement>;
  #lockWaitMs = 0;
  #ownersBusyTimeoutMs = 0;

  constructor(connection: unknown, gate: StatementGate) {
    this.#connection = connection as SqliteConnection;
    this.#gate = gate;
    this.#statements = statementCaches.get(this.#connection) ?? new Map<string, Statement>();
    statementCaches.set(this.#connection, this.#statements);
  }

  /** A name is looked up in the main database before any attached one. */
  locateTables(): Promise<readonly TablePlace[]> {
    return Promise.resolve([]);
  }

  async begin(lockWaitMs: number): Promise<void> {
    this.#lockWaitMs = lockWaitMs;
    // SQLite's own wait for a lock would stop the event loop, and with it any holder in this process.
    this.#ownersBusyTimeoutMs = Number(this.#connection.prepare('PRAGMA busy_timeout').all()[0]?.timeout);
    this.#connection.exec('PRAGMA busy_timeout = 0');
    await this.#runWhenUnlocked('BEGIN IMMEDIATE');
  }

  query(sql: string, values: readonly SqlValue[], done: Callback<SqlResult>): void {
    const result = this.#guarded(sql, (): SqlResult => {
      const statement = this.#prepared(sql);
      if (!statement.reader) return { rows: NO_ROWS, affected: statement.run(values.map(toDriverValue)).changes };
      const rows = statement.all(values.map(toDriverValue));
      return { rows, affected: statement.readonly ? 0 : rows.length };
    });
    done(null, result);
  }

  settings(): SessionSettings {
    return SETTINGS;
  }

  guardedConnection(): object {
    const prepare = (sql: string): object => {
      // Some pragmas take effect as they are prepared.
      this.#gate.observer.sent('sqlite', sql);
      const statement = this.#guarded(sql, () => this.#connection.prepare(sql));
      const run = <T>(action: () => T): T => {
        this.#gate.onAsked?.(sql);
        this.#gate.onStatement?.(sql);
        return this.#guarded(sql, action);
      };
      const rows = (...values: unknown[]) => run(() => statement.all(...values));
      const guarded = {
        reader: statement.reader,
        columns: () => statement.columns(),
        safeIntegers: (enabled: boolean): object => (statement.safeIntegers(enabled), guarded),
        raw: (): object => (statement.raw(), guarded),
        bind: (...values: unknown[]): object => (statement.bind(...values), guarded),
        all: rows,
        // Read at once: an open iterator would keep the connection from committing.
        iterate: (...values: unknown[]) => rows(...values).values(),
        get: (...values: unknown[]) => run(() => statement.get(...values)),
        run: (...values: unknown[]) => run(() => statement.run(...values)),
      };
      return guarded;
    };
    return { prepare };
  }

  async commit(): Promise<void> {
    // With a rollback journal, a commit has to wait for readers.
    await this.#runWhenUnlocked('COMMIT');
    this.#restorePragmas();
  }

  // eslint-disable-next-line @typescript-eslint/require-await -- so that an error becomes a rejection
  async rollback(): Promise<void> {
    if (this.#connection.inTransaction) this.#connection.exec('ROLLBACK');
    this.#restorePragmas();
  }

  sever(): void {
    this.#connection.close();
  }

  #guarded<T>(sql: string, action: () => T): T {
    if (!this.#gate.open) throw this.#gate.refusal();
    if (controlsTransaction(sql)) this.#refuse(transactionControlError());
    let result: T;
    try {
      result = action();
    } catch (error) {
      this.#gate.observer.failed(error as Error);
      if (!this.#connection.inTransaction || this.#gate.unattended) this.#gate.fail(error as Error);
      throw error;
    }
    if (!this.#connection.inTransaction) this.#refuse(endedByStatementError());
    return result;
  }

  #refuse(error: Error): never {
    this.#gate.fail(error);
    throw error;
  }

  #prepared(sql: string): Statement {
    return cached(this.#statements, sql, () => this.#connection.prepare(sql).safeIntegers(false));
  }

  async #runWhenUnlocked(sql: string): Promise<void> {
    const deadlineMs = systemClock.monotonicMs() + this.#lockWaitMs;
    for (let delayMs = 1; ; delayMs = Math.min(delayMs * 2, RETRY_DELAY_MAX_MS)) {
      try {
        this.#prepared(sql).run();
        return;
      } catch (error) {
        if (classifyFailure(error) !== 'lockTimeout' || systemClock.monotonicMs() >= deadlineMs) throw error;
      }
      await sleep(systemClock, delayMs);
    }
  }

  #restorePragmas(): void {
    if (this.#gate.observer.changedSession) this.#connection.exec(SETTINGS.original);
    this.#connection.exec(`PRAGMA busy_timeout = ${this.#ownersBusyTimeoutMs}`);
  }
}
