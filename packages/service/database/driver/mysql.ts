import { PassThrough, type Readable } from 'node:stream';
import { TercetError } from '../../../kit/errors.js';
import { classifyFailure } from '../../../sql/failures.js';
import type { SqlResult, SqlValue } from '../port.js';
import {
  type DriverSession,
  ignore,
  type IsolationLevel,
  NO_ROWS,
  type SessionSettings,
  toDriverValue,
} from './session.js';
import type { Callback, StatementGate } from './gate.js';
import {
  type Header,
  type MysqlConnection,
  type MysqlLink,
  linkTo,
  type Query,
  type QueryOptions,
  READ_SETTINGS,
} from './mysql-link.js';
import {
  autocommitSetBy,
  commitsImplicitlyOnMysql,
  controlsTransaction,
  endedByStatementError,
  implicitCommitError,
  splitMysqlStatements,
  transactionControlError,
} from './statements.js';
import type { TablePlace } from './table-names.js';

const STATUS_IN_TRANSACTION = 1;
const STATUS_AUTOCOMMIT = 2;
const FLAG_FOUND_ROWS = 2;
const FLAG_MULTI_STATEMENTS = 0x10000;
const PACKET_TOO_LARGE = 1153;
const LOCK_TABLE_FULL = 1206;

/** How deep a statement's values are measured: lists of rows, and lists within those. */
const NESTING_MAX = 5;

/** Stands for the driver's command, on which Sequelize calls this. */
const SENT_COMMAND = { setMaxListeners: ignore };

export class MysqlSession implements DriverSession {
  readonly #link: MysqlLink;
  readonly #gate: StatementGate;
  #autocommit = true;

  constructor(connection: unknown, gate: StatementGate) {
    this.#link = linkTo(connection as MysqlConnection);
    this.#gate = gate;
  }

  async locateTables(): Promise<readonly TablePlace[]> {
    const [row] = await this.#link.execute<{ name: string | Buffer | null }[]>('SELECT DATABASE() AS name');
    return row?.name ? [{ table: null, place: `\`${String(row.name).replaceAll('`', '``')}\`` }] : [];
  }

  async begin(lockWaitMs: number, isolation?: IsolationLevel): Promise<void> {
    const { serverStatus } = await this.#link.begin(lockWaitMs, isolation);
    this.#autocommit = (serverStatus & STATUS_AUTOCOMMIT) !== 0;
  }

  query(sql: string, values: readonly SqlValue[], done: Callback<SqlResult>): void {
    if (controlsTransaction(sql)) return this.#refuse(transactionControlError(), done);
    const options = this.#link.plainOptions(sql);
    const report: Callback = (error, result) => (error ? done(error) : done(null, this.#toResult(result)));
    if (commitsImplicitlyOnMysql(sql)) this.#changeSchema(options, values.map(toDriverValue), report);
    else this.#send(options, values.map(toDriverValue), report);
  }

  settings(): SessionSettings {
    return { read: READ_SETTINGS, original: this.#link.original!.settings };
  }

  guardedConnection(): object {
    const { connection, query, queryPrepared } = this.#link;
    return { threadId: connection.threadId, query: this.#guard(query), execute: this.#guard(queryPrepared) };
  }

  commit(): Promise<void> {
    return this.#link.execute('COMMIT');
  }

  rollback(): Promise<void> {
    return this.#link.execute('ROLLBACK');
  }

  sever(): void {
    this.#link.connection.destroy();
    this.#link.connection.stream.destroy();
  }

  kill(sideConnection: unknown): Promise<void> {
    return this.#link.killFrom(linkTo(sideConnection as MysqlConnection));
  }

  #guard(send: Query) {
    return (options: QueryOptions | string, values?: unknown, callback?: Callback): object => {
      if (typeof values === 'function') [values, callback] = [undefined, values as Callback];
      const query = typeof options === 'string' ? { sql: options } : options;
      this.#gate.onAsked?.(query.sql);
      if (!callback) return streamingCommand((streamOptions) => this.#stream(query, values, streamOptions));
      this.#gate.run((done) => {
        if (this.#admits(query.sql, done)) this.#send(query, values, done, send);
      }, callback);
      return SENT_COMMAND;
    };
  }

  #admits(sql: string, done: Callback): boolean {
    this.#gate.onStatement?.(sql);
    const several = this.#link.connection.config.clientFlags & FLAG_MULTI_STATEMENTS;
    const statements = several ? splitMysqlStatements(sql) : [sql];
    for (const statement of statements) this.#gate.observer.sent('mysql', statement);
    if (statements.some(controlsTransaction)) this.#refuse(transactionControlError(), done);
    else if (statements.some((statement) => this.#wouldCommit(statement))) this.#refuse(implicitCommitError(), done);
    else return true;
    return false;
  }

  #wouldCommit(statement: string): boolean {
    const autocommit = autocommitSetBy(statement);
    if (autocommit === false) this.#autocommit = false;
    return (autocommit === true && !this.#autocommit) || commitsImplicitlyOnMysql(statement);
  }

  #refuse(error: Error, done: Callback<never>): void {
    this.#gate.fail(error);
    done(error);
  }

  #send(options: QueryOptions, values: unknown, done: Callback, send = this.#link.query): void {
    send(options, values, (error, result, fields) => {
      if (error)
        this.#afterError(explainIfTooLarge(error, [options, values], this.#link.original?.packetMaxBytes), done);
      else if (leftTransaction(result, fields)) this.#refuse(endedByStatementError(), done);
      else done(null, result, fields);
    });
  }

  /** An error does not say whether the transaction outlived it, so where that is in doubt the server is asked. */
  #afterError(error: Error & { errno?: number; sqlState?: string }, done: Callback): void {
    const failure = classifyFailure(error);
    if (failure === 'duplicateKey') return done(error);
    // Whether a lock timeout ends the transaction depends on a server setting. Here it always does.
    const ended = failure === 'deadlock' || failure === 'lockTimeout' || error.errno === LOCK_TABLE_FULL;
    if (ended || !error.sqlState) return this.#refuse(error, done);
    this.#link.query({ sql: 'DO 0' }, undefined, (probeError, header) => {
      if (probeError || leftTransaction(header, undefined)) this.#gate.fail(error);
      done(error);
    });
  }

  /** Tercet creates its tables through this port. That commits, so what follows gets a new transaction. */
  #changeSchema(options: QueryOptions, values: unknown, done: Callback): void {
    this.#link.query(options, values, (error, result) => {
      this.#link.query({ sql: 'BEGIN' }, undefined, (beginError) => {
        if (beginError) this.#refuse(error ?? beginError, done);
        else done(error, result);
      });
    });
  }

  #stream(query: QueryOptions, values: unknown, options?: object): Readable {
    const output = new PassThrough({ objectMode: true });
    const start = (done: Callback): void => {
      if (!this.#admits(query.sql, done)) return;
      const { connection } = this.#link;
      const rows = this.#link.query(query, values).stream(options);
      const finish = (error?: Error): void => {
        connection.off('error', finish);
        if (error) this.#afterError(error, done);
        else done(null);
      };
      // mysql2 tells a streaming query nothing when its connection is lost.
      connection.on('error', finish);
      rows.on('error', ignore).once('error', finish).once('end', finish).pipe(output);
      // The connection is free only once every row has been read, wanted or not.
      output.once('close', () => rows.unpipe(output).resume());
    };
    this.#gate.run(start, (error) => error && output.destroy(error));
    return output;
  }

  #toResult(result: unknown): SqlResult {
    if (Array.isArray(result)) return { rows: result as SqlResult['rows'], affected: 0 };
    const { affectedRows, info } = result as Header;
    if (this.#link.connection.config.clientFlags & FLAG_FOUND_ROWS) return { rows: NO_ROWS, affected: affectedRows };
    return { rows: NO_ROWS, affected: Number(/^Rows matched: (\d+)/.exec(info)?.[1] ?? affectedRows) };
  }
}

/** Stands for the driver's command, which TypeORM listens to before it asks for the stream. */
function streamingCommand(open: (options?: object) => Readable): object {
  const listeners: [string, () => void][] = [];
  return {
    on: (event: string, listener: () => void) => void listeners.push([event, listener]),
    stream(options?: object): Readable {
      const rows = open(options);
      for (const [event, listener] of listeners) rows.on(event, listener);
      return rows;
    },
  };
}

/** A procedure, or a text of several statements, gives a list of results, and no fields for those that are headers. */
function leftTransaction(result: unknown, fields: unknown): boolean {
  if (!Array.isArray(result)) return ((result as Header).serverStatus & STATUS_IN_TRANSACTION) === 0;
  if (!Array.isArray(fields)) return result.some((part) => !Array.isArray(part) && leftTransaction(part, undefined));
  return fields.some((part, index) => part === undefined && leftTransaction(result[index], undefined));
}

/**
 * MySQL closes the connection on a statement that is too large, often before the client has read why. That looks like
 * an outage, and would be retried for ever.
 *
 * @param sent the statement and its values
 */
function explainIfTooLarge(
  error: Error & { errno?: number; fatal?: boolean },
  sent: unknown,
  packetMaxBytes = Infinity,
): Error {
  if (error.errno !== PACKET_TOO_LARGE && !(error.fatal && leastBytesOf(sent) > packetMaxBytes)) return error;
  const message = "A statement is larger than the server's max_allowed_packet. Split it, or raise that setting.";
  return new TercetError('LIMIT_EXCEEDED', message, { cause: error });
}

function leastBytesOf(value: unknown, depth = 0): number {
  if (typeof value === 'string') return Buffer.byteLength(value);
  if (ArrayBuffer.isView(value)) return value.byteLength;
  if (typeof value !== 'object' || value === null || depth === NESTING_MAX) return 1;
  return Object.values(value).reduce((sum: number, part) => sum + leastBytesOf(part, depth + 1), 0);
}
