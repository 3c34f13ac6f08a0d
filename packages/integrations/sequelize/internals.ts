// All that Tercet uses of Sequelize beyond its public API. Check this file when Sequelize is upgraded.
import type { Sequelize, Transaction } from 'sequelize';
import { ignore } from '../../service/extension.js';
import type { LentConnection } from '../data-layer/database.js';

type Hook = (tx: Transaction) => unknown;

/** What Sequelize's types leave out of a transaction. */
export interface InnerTransaction extends Transaction {
  readonly sequelize: Sequelize;
  /** Every query that names the transaction is sent to this. */
  readonly connection: object;
  readonly parent?: InnerTransaction;
  readonly savepoints: InnerTransaction[];
  readonly _afterCommitHooks: Hook[];
  finished?: 'commit' | 'rollback';
  prepareEnvironment(hasCallback: boolean): Promise<void>;
  setDeferrable(): Promise<void>;
}

/** What `Sequelize.useCLS` was given. */
export interface Namespace {
  run(call: () => void): void;
  get(key: 'transaction'): Transaction | null | undefined;
  set(key: 'transaction', value: Transaction | null): void;
}

interface InnerSequelize {
  /** Unlike the instance's own, its config has the pool's defaults. */
  connectionManager: { config: { pool: { max: number } } };
  options: { isolationLevel?: string };
  constructor: { Transaction: new (sequelize: Sequelize, options: object) => InnerTransaction; _cls?: Namespace };
}

const inner = (sequelize: Sequelize): InnerSequelize => sequelize as unknown as InnerSequelize;

export function poolSizeOf(sequelize: Sequelize): number {
  return inner(sequelize).connectionManager.config.pool.max;
}

export function isolationOf(sequelize: Sequelize): string | undefined {
  return inner(sequelize).options.isolationLevel;
}

export function namespaceOf(sequelize: Sequelize): Namespace | undefined {
  return inner(sequelize).constructor._cls;
}

/** It has no connection yet, and has sent nothing. */
export function newTransaction(sequelize: Sequelize, options: object): InnerTransaction {
  const { Transaction } = inner(sequelize).constructor;
  return new Transaction(sequelize, options);
}

export function isTransaction(value: Transaction): value is InnerTransaction {
  const tx = value as InnerTransaction | undefined;
  return Array.isArray(tx?.savepoints) && Boolean(tx.connection);
}

/** The driver's own, from the pool that takes writes. */
export async function takeConnection({ connectionManager }: Sequelize): Promise<LentConnection> {
  const connection = await connectionManager.getConnection({ type: 'write' });
  return { connection, release: () => connectionManager.releaseConnection(connection) };
}

export function connectionOf(tx: Transaction | undefined): object | undefined {
  return (tx as InnerTransaction | undefined)?.connection;
}

export function parentOf(tx: Transaction): InnerTransaction | undefined {
  return (tx as InnerTransaction).parent;
}

export function ownerOf(tx: InnerTransaction): Sequelize {
  return tx.sequelize;
}

export function isFinished(tx: InnerTransaction): boolean {
  return tx.finished !== undefined;
}

/** Sequelize then refuses each query that names it. */
export function markFinished(tx: InnerTransaction, how: 'commit' | 'rollback'): void {
  tx.finished = how;
}

/** Gives a new transaction its connection. That is not its own, so its `commit` and `rollback` are replaced. */
export function attach(
  tx: InnerTransaction,
  connection: object,
  ends: Pick<Transaction, 'commit' | 'rollback'>,
): InnerTransaction {
  return Object.assign(tx, { connection }, ends);
}

/** Sends what its option `deferrable` asks for, if anything. */
export function applyDeferrable(tx: InnerTransaction): Promise<void> {
  return tx.setDeferrable();
}

export async function runAfterCommitHooks(tx: InnerTransaction): Promise<void> {
  for (const hook of tx._afterCommitHooks) await hook.call(tx, tx);
}

/** Hears of each transaction that is made inside `parent`, while it is being constructed. */
export function onNested(parent: InnerTransaction, listener: (nested: InnerTransaction, index: number) => void): void {
  const { savepoints } = parent;
  savepoints.push = (nested: InnerTransaction) => {
    listener(nested, savepoints.length);
    return Array.prototype.push.call(savepoints, nested);
  };
}

/** Sequelize gives a savepoint the name of the last one inside it, and so would roll back only that far. */
export function pinName(nested: InnerTransaction, name: string): void {
  Object.defineProperty(nested, 'name', { get: () => name, set: ignore });
}

/** Sequelize would run these hooks when the savepoint ends, with nothing committed. */
export function redirectAfterCommit(nested: InnerTransaction, parent: InnerTransaction): void {
  nested._afterCommitHooks.push = (hook: Hook) =>
    parent._afterCommitHooks.push(() => nested.finished === 'rollback' || hook.call(nested, nested));
}

/** Hears that a transaction is about to begin. */
export function onPrepare(tx: InnerTransaction, listener: (hasCallback: boolean) => void): void {
  const prepare = tx.prepareEnvironment.bind(tx);
  tx.prepareEnvironment = (hasCallback) => {
    listener(hasCallback);
    return prepare(hasCallback);
  };
}
