// Models send every statement through `sequelize.query`.
import type { Sequelize, Transaction } from 'sequelize';
import { ended, type NestingLevel, type StrayHooks, type StrayRouter } from '../../service/extension.js';
import {
  applyDeferrable,
  attach,
  connectionOf,
  type InnerTransaction,
  isFinished,
  markFinished,
  namespaceOf,
  newTransaction,
  parentOf,
} from './internals.js';

interface Options {
  transaction?: Transaction | null;
  isolationLevel?: string;
  deferrable?: unknown;
}

type Work = (tx: Transaction) => unknown;

/** The two methods that are replaced, with their overloads merged. */
interface Senders {
  query: (sql: unknown, options?: Options) => Promise<unknown>;
  transaction: (options?: Options | Work, work?: Work) => Promise<unknown>;
}

const savepoints = new WeakMap<object, NestingLevel<Transaction>>();

/** Sequelize's own savepoints belong to the one around them. */
function savepointOf(tx: Transaction | undefined): NestingLevel<Transaction> | undefined {
  return tx ? (savepoints.get(tx) ?? savepointOf(parentOf(tx))) : undefined;
}

export function catchStrays(sequelize: Sequelize, router: StrayRouter<Transaction>): StrayHooks<Transaction> {
  const senders = sequelize as unknown as Senders;
  const [query, begin] = [senders.query.bind(sequelize), senders.transaction.bind(sequelize)];

  senders.query = (sql, options) => {
    const asMade = (): Promise<unknown> => query(sql, options);
    const named = options?.transaction;
    const transaction = named === undefined ? namespaceOf(sequelize)?.get('transaction') : named;
    if (transaction) return savepointOf(transaction)?.runOwn(asMade) ?? asMade();
    return router.route(asMade, (level) => level.run((tx) => query(sql, { ...options, transaction: tx })));
  };

  senders.transaction = (first, second) => {
    const asMade = (): Promise<unknown> => begin(first, second);
    const [options = {}, work] = typeof first === 'function' ? [undefined, first] : [first, second];
    if (options?.transaction) return asMade();
    return router.route(asMade, (level) => nest(sequelize, level, options, work));
  };
  return { savepointOf, leave: (body) => withTransaction(sequelize, null, body) };
}

async function nest(
  sequelize: Sequelize,
  level: NestingLevel<Transaction>,
  options: Options,
  work?: Work,
): Promise<unknown> {
  const savepoint = level.savepoint();
  await savepoint.begin(options?.isolationLevel);
  const tx = transactionOn(sequelize, savepoint, options);
  let result: unknown;
  try {
    await applyDeferrable(tx);
    if (!work) {
      savepoint.letOthersIn();
      return tx;
    }
    result = await savepoint.enter(() => withTransaction(sequelize, tx, async () => await work(tx)));
  } catch (error) {
    if (savepoint.isOpen) await tx.rollback();
    throw error;
  }
  await tx.commit();
  return result;
}

/** A child of the transaction around it, so that its afterCommit hooks wait for the real commit. */
function transactionOn(sequelize: Sequelize, savepoint: NestingLevel<Transaction>, options: Options): InnerTransaction {
  const parent = savepoint.tx;
  const tx = newTransaction(sequelize, { ...options, transaction: parent });
  const end = (finished: 'commit' | 'rollback') => async (): Promise<void> => {
    if (isFinished(tx)) throw ended();
    // A release that fails rolls back.
    markFinished(tx, 'rollback');
    await (finished === 'commit' ? savepoint.release() : savepoint.rollBack());
    markFinished(tx, finished);
  };
  savepoints.set((savepoint.ownTx = tx), savepoint);
  return attach(tx, connectionOf(parent)!, { commit: end('commit'), rollback: end('rollback') });
}

/** Where the application has a namespace, queries that name no transaction get this one. */
function withTransaction<T>(sequelize: Sequelize, tx: Transaction | null, body: () => T): T {
  const namespace = namespaceOf(sequelize);
  if (!namespace) return body();
  let result!: T;
  namespace.run(() => {
    namespace.set('transaction', tx);
    result = body();
  });
  return result;
}
