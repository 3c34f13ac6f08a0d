import type { EventEmitter } from 'node:events';
import { classifyFailure } from '../../../sql/failures.js';
import { PLAIN_TYPES } from '../../../sql/postgres-types.js';
import type { SqlResult, SqlValue } from '../port.js';
import {
  cached,
  type DriverSession,
  ignore,
  type IsolationLevel,
  type SessionSettings,
  toDriverValue,
} from './session.js';
import type { Callback, StatementGate } from './gate.js';
import {
  controlsTransaction,
  endedByStatementError,
  POSTGRES_QUOTED,
  splitPostgresStatements,
  transactionControlError,
} from './statements.js';
import type { TablePlace } from './table-names.js';

interface QueryConfig {
  text: string;
  values?: unknown;
  types?: object;
}

/** A query that reports through events, as pg-query-stream's does. */
interface Submittable extends EventEmitter {
  submit: unknown;
  text?: string;
  cursor?: { text: string };
  /** How pg itself fails a query that it never sent. */
  handleError(error: Error): void;
}

interface Result {
  command: string | null;
  rowCount: number | null;
  rows: Record<string, unknown>[];
}

/** The part of a pg client that is used here. */
interface PostgresConnection extends EventEmitter {
  readonly processID: number;
  readonly connection: { stream: { destroy(): void } };
  query(config: QueryConfig | Submittable, callback?: Callback<Result>): unknown;
  /** Missing from older releases of pg. */
  getTransactionStatus?(): string;
}

const LOCK_WAIT_MAX_MS = 2 ** 31 - 1;
const STARTED_AT = 'extract(epoch FROM backend_start)::text';
const IN_FAILED_TRANSACTION = '25P02';
const SETTINGS =
  "format('SELECT set_config(''role'', %L, true), set_config(''statement_timeout'', %L, true)', " +
  "current_setting('role'), current_setting('statement_timeout')) AS settings";
const TABLE_PLACES =
  'SELECT NULL AS "table", quote_ident(current_schema()) AS place UNION ALL ' +
  'SELECT relname::text, quote_ident(nspname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace ' +
  "WHERE relname LIKE 'tercet%' AND relpersistence <> 't' AND pg_table_is_visible(c.oid)";
const QUOTED_OR_PLACEHOLDER = new RegExp(`${POSTGRES_QUOTED.source}|\\?`, 'g');

const numberedStatements = new Map<string, string>();
/** Each connection's server process. Null behind a pooler, where that process passes from client to client. */
const backends = new WeakMap<PostgresConnection, Record<string, unknown> | null>();
const originalSettings = new WeakMap<PostgresConnection, string>();

export class PostgresSession implements DriverSession {
  unrecovered: Error | undefined;
  readonly #connection: PostgresConnection;
  readonly #gate: StatementGate;

  constructor(connection: unknown, gate: StatementGate) {
    this.#connection = connection as PostgresConnection;
    this.#gate = gate;
  }

  async locateTables(): Promise<readonly TablePlace[]> {
    if (!backends.has(this.#connection)) await this.#identify();
    return (await execute(this.#connection, TABLE_PLACES)).rows as unknown as TablePlace[];
  }

  async begin(lockWaitMs: number, isolation?: IsolationLevel): Promise<void> {
    if (!backends.has(this.#connection)) await this.#identify();
    // Zero would mean no limit.
    const limitMs = Math.min(Math.max(Math.ceil(lockWaitMs), 1), LOCK_WAIT_MAX_MS);
    const begin = isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN';
    await execute(this.#connection, `${begin}; SET LOCAL lock_timeout = ${limitMs}`);
  }

  query(sql: string, values: readonly SqlValue[], done: Callback<SqlResult>): void {
    const text = values.length > 0 ? cached(numberedStatements, sql, numberPlaceholders) : sql;
    this.#send({ text, values: values.map(toDriverValue), types: PLAIN_TYPES }, (error, result) => {
      if (!result) return done(error);
      done(null, { rows: result.rows, affected: result.command === 'SELECT' ? 0 : (result.rowCount ?? 0) });
    });
  }

  settings(): SessionSettings {
    return { read: `SELECT ${SETTINGS}`, original: originalSettings.get(this.#connection)! };
  }

  guardedConnection(): object {
    const query = (
      config: QueryConfig | Submittable | string,
      values?: unknown,
      callback?: Callback<Result>,
    ): unknown => {
      if (typeof config === 'string') config = { text: config };
      if ('submit' in config) return this.#submit(config);
      if (typeof values === 'function') [values, callback] = [undefined, values as Callback<Result>];
      const whole = values === undefined ? config : { ...config, values };
      if (!callback) {
        return new Promise((resolve, reject) => {
          query(whole, undefined, (error, result) => (error ? reject(error) : resolve(result)));
        });
      }
      this.#gate.onAsked?.(whole.text);
      return this.#gate.run((done) => this.#send(whole, done), callback);
    };
    return { processID: this.#connection.processID, query };
  }

  async commit(): Promise<void> {
    const { command } = await execute(this.#connection, 'COMMIT');
    // PostgreSQL answers the commit of a failed transaction with a rollback, and no error.
    if (command !== 'COMMIT') throw this.unrecovered ?? endedByStatementError();
  }

  async rollback(): Promise<void> {
    await execute(this.#connection, 'ROLLBACK');
  }

  sever(): void {
    this.#connection.connection.stream.destroy();
  }

  /** After a failover the process id may be a stranger's. The time at which it started tells them apart. */
  async kill(sideConnection: unknown): Promise<void> {
    const backend = backends.get(this.#connection);
    if (!backend) return;
    const sql = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND ${STARTED_AT} = $2`;
    await execute(sideConnection as PostgresConnection, sql, [backend.pid, backend.started]);
  }

  async #identify(): Promise<void> {
    // An error event that nobody listens to ends the process. Statements report the same error.
    this.#connection.on('error', ignore);
    const sql = `SELECT pid, ${STARTED_AT} AS started FROM pg_stat_get_activity(pg_backend_pid())`;
    const [backend] = (await execute(this.#connection, sql)).rows;
    originalSettings.set(
      this.#connection,
      String((await execute(this.#connection, `SELECT ${SETTINGS}`)).rows[0]?.settings),
    );
    backends.set(this.#connection, backend?.pid === this.#connection.processID ? backend : null);
  }

  #send(config: QueryConfig, done: Callback<Result>): void {
    if (!this.#admits(config.text, done)) return;
    this.#connection.query(config, (error, result) => {
      if (error) return this.#afterError(error, done);
      if (this.#connection.getTransactionStatus?.() === 'I') return this.#refuse(endedByStatementError(), done);
      // In a failed transaction only a rollback to a savepoint succeeds, or a text with no command in it.
      if (result?.command !== null) this.unrecovered = undefined;
      done(null, result);
    });
  }

  #submit(query: Submittable): Submittable {
    let submitted = false;
    const start = (done: Callback): void => {
      if (!this.#admits(query.cursor?.text ?? query.text ?? '', done)) return;
      submitted = true;
      query.once('error', (error: Error) => this.#afterError(error, done));
      query.once('end', () => done(null)).once('close', () => done(null));
      this.#connection.query(query);
    };
    // A bare cursor is read with callbacks, and an error event that nobody listens to would end the process.
    const fail = (error: Error): unknown => (query.cursor ? query.emit('error', error) : query.handleError(error));
    // The caller adds its listeners only after this returns.
    this.#gate.run(start, (error) => error && !submitted && process.nextTick(fail, error));
    return query;
  }

  #admits(sql: string, done: Callback<never>): boolean {
    this.#gate.onStatement?.(sql);
    const statements = splitPostgresStatements(sql);
    for (const statement of statements) this.#gate.observer.sent('postgres', statement);
    if (!statements.some(controlsTransaction)) return true;
    this.#refuse(transactionControlError(), done);
    return false;
  }

  #afterError(error: Error & { code?: unknown }, done: Callback<never>): void {
    // By itself it says only that something failed earlier.
    if (error.code === IN_FAILED_TRANSACTION && this.unrecovered) error.cause = this.unrecovered;
    // An error that is not the server's leaves it unknown whether the statement ran, or is running still.
    if (!('severity' in error)) this.#gate.fail(this.unrecovered ?? error);
    // Work that goes on after a deadlock is to be run again, and not rescued by a later rollback to a savepoint.
    else if (this.unrecovered && classifyFailure(this.unrecovered) === 'deadlock') this.#gate.fail(this.unrecovered);
    this.unrecovered ??= error;
    done(error);
  }

  #refuse(error: Error, done: Callback<never>): void {
    this.#gate.fail(this.unrecovered ?? error);
    done(error);
  }
}

function execute(connection: PostgresConnection, text: string, values?: unknown[]): Promise<Result> {
  return new Promise((resolve, reject) => {
    connection.query({ text, values, types: PLAIN_TYPES }, (error, result) =>
      error ? reject(error) : resolve(result!),
    );
  });
}

function numberPlaceholders(sql: string): string {
  let count = 0;
  return sql.replace(QUOTED_OR_PLACEHOLDER, (match) => (match === '?' ? `$${++count}` : match));
}
