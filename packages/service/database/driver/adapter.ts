// What a data layer supplies, so that Tercet can run transactions on its driver's connections.
import { settlesWithin } from '../../../kit/environment.js';
import { systemClock } from '../../../kit/system.js';
import type { Dialect, SqlRunner } from '../port.js';
import type { StatementGate } from './gate.js';
import { ignore, type IsolationLevel } from './session.js';
import { transactionControlError } from './statements.js';
import type { TableNames } from './table-names.js';

/** How long a rollback or a kill may take before its connection is given up. */
export const CLEANUP_WAIT_MS = 5_000;

/** The default of knex, pg, mysql2 and mariadb alike. */
export const DEFAULT_POOL_SIZE = 10;

type Use = (connection: object) => Promise<void>;
type Sever = (connection: object) => void;

/** The user's pool. A lease is whatever it hands out. */
export interface DriverPool<Lease> {
  readonly size: number;
  acquire(): Promise<Lease>;
  /** The driver's own connection. */
  connectionOf(lease: Lease): object;
  release(lease: Lease): void;
  /** Frees the place of a connection that has been severed. The pool never hands it out again. */
  discard(lease: Lease): void;
  /** Best effort, on another connection, which is severed if it does not answer. */
  onSideConnection(use: Use, sever: Sever): Promise<void>;
}

export interface Savepoint {
  isCompleted(): boolean;
}

/** What a data layer's transaction object needs from the transaction behind it. */
export interface TransactorHost extends SqlRunner {
  readonly gate: StatementGate;
  readonly outcome: Promise<unknown>;
  savepointOpened(savepoint: Savepoint): void;
  /** The data layer has given up on a statement that is still running. */
  interrupt(error: Error): void;
}

/** What all the transactions on one instance of a data layer share. */
export interface DataLayerAdapter<Tx, Lease> {
  readonly dialect: Dialect;
  readonly pool: DriverPool<Lease>;
  readonly tables: TableNames;
  /** By default the database's own. */
  readonly isolation?: IsolationLevel | undefined;
  /** Makes the object that handlers are given. It must reach the database only through `guardedConnection`. */
  makeTransactor(host: TransactorHost, guardedConnection: object, lease: Lease): Tx;
  /** Resolves once the statements that have been asked of the data layer have reached the gate. */
  arrivals?(): Promise<void>;
}

export function answersInTime(answer: Promise<void>): Promise<boolean> {
  return settlesWithin(systemClock, CLEANUP_WAIT_MS, answer);
}

/** A side connection, for a pool that can make none outside itself. */
export async function viaPool<Lease>(pool: DriverPool<Lease>, use: Use, sever: Sever): Promise<void> {
  const lease = await pool.acquire();
  const connection = pool.connectionOf(lease);
  if (await answersInTime(use(connection))) return pool.release(lease);
  sever(connection);
  pool.discard(lease);
}

/** The `commit` and `rollback` of a handler's transaction object. */
export function refuseToEnd({ gate }: TransactorHost): Promise<never> {
  const error = transactionControlError();
  if (gate.open) gate.fail(error);
  const refusal = Promise.reject(error);
  // Knex's own never rejects, so callers often do not await it. The transaction reports the error too.
  refusal.catch(ignore);
  return refusal;
}
