import type { Sequelize, Transaction } from 'sequelize';
import { installedVersion } from '../../kit/versions.js';
import { anotherDatabase, type Database, notATransaction } from '../../service/extension.js';
import { databaseOn, refusal } from '../data-layer/database.js';
import {
  connectionOf,
  isFinished,
  isolationOf,
  isTransaction,
  namespaceOf,
  newTransaction,
  ownerOf,
  parentOf,
  poolSizeOf,
  takeConnection,
} from './internals.js';
import { catchStrays } from './strays.js';
import { bind, withCls } from './transactions.js';

/**
 * The `db` of a service on Sequelize. Handlers get a `Transaction`, which the barrier, the outbox and the inbox
 * share. Set `strayQueries: 'join'`, or pass it to every query as `{ transaction: tercet.tx }`.
 *
 * @throws `INVALID_ARGUMENT` unless its dialect is `postgres` or `mysql`.
 * @example
 * const tercet = new Tercet({ service: 'orders', coordinator, db: sequelizeDatabase(sequelize) });
 */
export function sequelizeDatabase(sequelize: Sequelize): Database<Transaction> {
  if (typeof sequelize?.getDialect !== 'function') throw refusal('sequelizeDatabase() takes a Sequelize instance.');
  const dialect = sequelize.getDialect();
  if (dialect !== 'postgres' && dialect !== 'mysql') {
    throw refusal(`The Sequelize dialect "${dialect}" is not supported. Use postgres, or mysql (for MariaDB too).`);
  }

  const database = databaseOn<Transaction>({
    library: {
      name: 'sequelize',
      version: installedVersion('sequelize'),
      write: (transaction, sql) => sequelize.query(sql, { transaction }),
    },
    source: sequelize,
    dialect,
    poolSize: poolSizeOf(sequelize),
    isolation: isolationOf(sequelize),
    tracksSavepoints: true,
    acquire: async () => ({
      ...(await takeConnection(sequelize)),
      transactor: (guarded, host) => bind(newTransaction(sequelize, {}), guarded, host),
    }),
    catchStrays: (router) => catchStrays(sequelize, router),
    targetOf: connectionOf,
    usersTransaction(tx) {
      if (!isTransaction(tx)) throw notATransaction('sequelize.transaction()');
      if (ownerOf(tx) !== sequelize) throw anotherDatabase();
      const nesting = [tx];
      for (let outer = parentOf(tx); outer; outer = parentOf(outer)) nesting.unshift(outer);
      return {
        isOpen: () => !nesting.some(isFinished),
        afterCommit: (callback) => nesting[0]!.afterCommit(callback),
        withConnection: (use) => use(connectionOf(tx)!),
      };
    },
  });
  return withCls(database, () => namespaceOf(sequelize));
}
