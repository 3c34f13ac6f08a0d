// Statements go straight to knex's dialect, past the user's hooks, and with no message body copied into an error.
import type { Knex } from 'knex';
import { TercetError } from '../../../core/errors.js';
import type { AdoptedTransaction, Dialect, SqlResult, SqlValue } from '../port.js';
import { ignore, NO_ROWS, toDriverValue } from './driver.js';
import { isGuarded } from './transactor.js';

interface Client {
  readonly driverName?: string;
  readonly config: { connection?: unknown; connectionPool?: unknown; searchPath?: unknown };
  readonly connectionSettings?: Record<string, unknown>;
  acquireConnection(): Promise<Connection>;
  positionBindings(sql: string): string;
  _query(connection: Connection, query: object): Promise<{ response: unknown }>;
}

interface Connection {
  /** better-sqlite3 */
  readonly inTransaction?: boolean;
  /** mysql2: the statement that is running. */
  readonly _command?: unknown;
}

const MYSQL_STATUS_IN_TRANSACTION = 1;
const ADDRESS_SETTINGS = ['host', 'port', 'socketPath', 'database', 'filename', 'connectionString', 'uri'];
const PLAIN_ROWS = { rowsAsArray: false, nestTables: false, namedPlaceholders: false };

/** The last statement that Tercet queued on each connection. */
const turns = new WeakMap<Connection, Promise<unknown>>();

export function adopt(db: Knex, dialect: Dialect, tx: Knex.Transaction): AdoptedTransaction {
  if (typeof tx !== 'function' || tx.isTransaction !== true) {
    const message =
      'The first argument is not a transaction. Pass the one that db.transaction() or a handler gave you, so that the message commits with your own writes.';
    throw new TercetError('NO_TRANSACTION', message);
  }
  if (tx.isCompleted()) throw ended();
  const client = tx.client as Client;
  if (!reachesSameDatabase(client, db.client as Client)) {
    const message = "The transaction is not on this service's database. Begin it on the db that Tercet was given.";
    throw new TercetError('INVALID_ARGUMENT', message);
  }

  const send = async (connection: Connection, sql: string, values: readonly SqlValue[]): Promise<unknown> => {
    if (tx.isCompleted() || connection.inTransaction === false) throw ended();
    const options = dialect === 'mysql' ? PLAIN_ROWS : undefined;
    const query = { sql: client.positionBindings(sql), bindings: values.map(toDriverValue), options };
    return (await client._query(connection, query)).response;
  };

  // After a deadlock MySQL has rolled back, knex does not know, and each later statement commits by itself. So the
  // server is asked, until no statement of the caller's has come between its answer and ours.
  const sendIfOpen: typeof send = async (connection, sql, values) => {
    do {
      const [header] = (await send(connection, 'DO 0', [])) as [{ serverStatus: number }];
      if ((header.serverStatus & MYSQL_STATUS_IN_TRANSACTION) === 0) throw ended();
    } while (connection._command);
    return send(connection, sql, values);
  };

  return {
    async query(sql, values = []) {
      const connection = await client.acquireConnection();
      const run = dialect === 'mysql' && !isGuarded(connection) ? sendIfOpen : send;
      const start = (): Promise<unknown> => run(connection, sql, values);
      const response = (turns.get(connection) ?? Promise.resolve()).then(start);
      turns.set(connection, response.then(ignore, ignore));
      return toResult(dialect, await response);
    },
    afterCommit(callback) {
      let outermost = tx;
      while (outermost.parentTransaction) outermost = outermost.parentTransaction;
      outermost.executionPromise.then(callback, ignore);
    },
  };
}

/** Another knex instance counts if it was told to connect to the same place. */
function reachesSameDatabase(theirs: Client, ours: Client): boolean {
  const [a, b] = [theirs.config, ours.config];
  if (a === b) return true;
  if (theirs.driverName !== ours.driverName || String(a.searchPath) !== String(b.searchPath)) return false;
  if (a.connectionPool !== undefined || b.connectionPool !== undefined) return a.connectionPool === b.connectionPool;
  if (a.connection === b.connection) return true;
  const [left = {}, right = {}] = [theirs.connectionSettings, ours.connectionSettings];
  return left.filename !== ':memory:' && ADDRESS_SETTINGS.every((name) => left[name] === right[name]);
}

function toResult(dialect: Dialect, response: unknown): SqlResult {
  if (dialect === 'postgres') {
    const { rows, command, rowCount } = response as { rows: SqlResult['rows']; command: string; rowCount?: number };
    return { rows, affected: command === 'SELECT' ? 0 : (rowCount ?? 0) };
  }
  const result = dialect === 'mysql' ? (response as unknown[])[0] : response;
  if (Array.isArray(result)) return { rows: result as SqlResult['rows'], affected: 0 };
  const { affectedRows, changes } = result as { affectedRows?: number; changes?: number };
  return { rows: NO_ROWS, affected: affectedRows ?? changes ?? 0 };
}

function ended(): TercetError {
  const message =
    'The transaction has ended, or the database has rolled it back. Await the call inside the transaction, and do not go on after a deadlock.';
  return new TercetError('TRANSACTION_CLOSED', message);
}
