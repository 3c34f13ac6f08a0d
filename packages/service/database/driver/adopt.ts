// Tercet's statements in a transaction that the user began. They go straight to the driver, past the user's hooks,
// and with no message body copied into an error.
import { TercetError } from '../../../kit/errors.js';
import { Turns } from '../../../kit/turns.js';
import type { Dialect, SqlResult, SqlValue } from '../port.js';
import { openSession } from './dialects.js';
import { StatementGate } from './gate.js';
import type { TableNames } from './table-names.js';

interface Connection {
  /** better-sqlite3 */
  readonly inTransaction?: boolean;
  /** mysql2: the statement that is running. */
  readonly _command?: unknown;
  /** pg: false while a statement is running. */
  readonly readyForQuery?: boolean;
  /** Newer releases of pg: `I` outside a transaction. */
  getTransactionStatus?(): string;
}

interface UsersTransaction {
  readonly dialect: Dialect;
  readonly connection: Connection;
  readonly tables: TableNames;
  /** As far as the data layer knows. */
  readonly isOpen: () => boolean;
}

const turnsByOwner = new WeakMap<object, Turns>();

/** Runs the calls of one owner one after another. */
export function inTurn<T>(owner: object, call: () => Promise<T>): Promise<T> {
  const turns = turnsByOwner.get(owner) ?? new Turns();
  turnsByOwner.set(owner, turns);
  return turns.take(call);
}

export function queryIfOpen(tx: UsersTransaction, sql: string, values: readonly SqlValue[]): Promise<SqlResult> {
  return inTurn(tx.connection, () => (tx.dialect === 'mysql' ? askThenSend : waitThenSend)(tx, sql, values));
}

function send(tx: UsersTransaction, sql: string, values: readonly SqlValue[]): Promise<SqlResult> {
  const { dialect, connection, tables, isOpen } = tx;
  return new Promise((resolve, reject) => {
    if (!isOpen() || connection.inTransaction === false) throw ended();
    const session = openSession(dialect, connection, new StatementGate());
    session.query(tables.qualify(sql), values, (error, result) => (error ? reject(error) : resolve(result!)));
  });
}

/** The statement that pg is running may be the caller's ROLLBACK, and one queued behind that would commit by itself. */
async function waitThenSend(tx: UsersTransaction, sql: string, values: readonly SqlValue[]): Promise<SqlResult> {
  while (tx.connection.readyForQuery === false) await probe(tx, 'SELECT 1');
  if (tx.connection.getTransactionStatus?.() === 'I') throw ended();
  return send(tx, sql, values);
}

/**
 * After a deadlock MySQL has rolled back, the data layer may not know, and each later statement commits by itself.
 * So the server is asked, until no statement of the caller's has come between its answer and ours.
 */
async function askThenSend(tx: UsersTransaction, sql: string, values: readonly SqlValue[]): Promise<SqlResult> {
  do await probe(tx, 'DO 0');
  while (tx.connection._command);
  return send(tx, sql, values);
}

function probe(tx: UsersTransaction, sql: string): Promise<unknown> {
  return send(tx, sql, []).catch((error: unknown) => {
    // The session refuses an answer that comes from outside a transaction.
    throw error instanceof TercetError ? ended() : error;
  });
}

/** `opener` is how the data layer begins one. */
export function notATransaction(opener: string): TercetError {
  const message = `The first argument is not a transaction. Pass the one that ${opener} or a handler gave you, so that the message commits with your own writes.`;
  return new TercetError('NO_TRANSACTION', message);
}

export function anotherDatabase(): TercetError {
  const message = "The transaction is not on this service's database. Begin it on the db that Tercet was given.";
  return new TercetError('INVALID_ARGUMENT', message);
}

export function ended(): TercetError {
  const message =
    'The transaction has ended, or the database has rolled it back. Await the call inside the transaction, and do not go on after a deadlock.';
  return new TercetError('TRANSACTION_CLOSED', message);
}
