import type { Sequelize, Transaction } from 'sequelize';
import { refuseToEnd, type TransactorHost } from '../runtime/database/driver/adapter.js';
import { anotherDatabase, notATransaction } from '../runtime/database/driver/adopt.js';
import type { Database } from '../runtime/database/port.js';
import { afterOutcome, databaseOn, refusal } from './data-layer/database.js';

/** What Sequelize's types leave out of a transaction. */
interface Inner extends Transaction {
  readonly sequelize: Sequelize;
  readonly connection: object;
  readonly parent?: Inner;
  readonly savepoints: Inner[];
  readonly _afterCommitHooks: ((tx: Transaction) => unknown)[];
  finished?: 'commit' | 'rollback';
  prepareEnvironment(hasCallback: boolean): Promise<void>;
}

interface Settings {
  config: { pool: { max: number } };
  options: { isolationLevel?: string };
  constructor: { Transaction: new (sequelize: Sequelize, options: object) => Inner };
}

/**
 * The `db` of a service on Sequelize. Handlers get a `Transaction`, which the barrier, the outbox and the inbox
 * share. Pass it to every query, as `{ transaction: tercet.tx }`.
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
  const { config, options, constructor } = sequelize as unknown as Settings;
  const { connectionManager } = sequelize;

  return databaseOn<Transaction>({
    dialect,
    poolSize: config.pool.max,
    isolation: options.isolationLevel,
    tracksSavepoints: true,
    async acquire() {
      const connection = await connectionManager.getConnection({ type: 'write' });
      return {
        connection,
        transactor: (guarded, host) => bind(new constructor.Transaction(sequelize, {}), guarded, host),
        release: () => connectionManager.releaseConnection(connection),
      };
    },
    targetOf: (tx) => (tx as Inner | undefined)?.connection,
    usersTransaction(given) {
      const tx = given as Inner;
      if (!Array.isArray(tx?.savepoints) || !tx.connection) throw notATransaction('sequelize.transaction()');
      if (tx.sequelize !== sequelize) throw anotherDatabase();
      const nesting = [tx];
      for (let outer = tx.parent; outer; outer = outer.parent) nesting.unshift(outer);
      return {
        isOpen: () => nesting.every(({ finished }) => !finished),
        afterCommit: (callback) => nesting[0]!.afterCommit(callback),
        withConnection: (use) => use(tx.connection),
      };
    },
  });
}

function bind(tx: Inner, connection: object, host: TransactorHost): Transaction {
  const refuse = (): Promise<never> => refuseToEnd(host);
  watchNested(tx, host);
  afterOutcome(host, async (committed) => {
    tx.finished = committed ? 'commit' : 'rollback';
    if (committed) for (const hook of tx._afterCommitHooks) await hook.call(tx, tx);
  });
  return Object.assign(tx, { connection, commit: refuse, rollback: refuse });
}

/** Only those with a callback have to end: Sequelize itself leaves others open, as in `findOrCreate`. */
function watchNested({ savepoints }: Inner, host: TransactorHost): void {
  savepoints.push = (nested: Inner) => {
    const prepare = nested.prepareEnvironment.bind(nested);
    nested.prepareEnvironment = (hasCallback) => {
      if (hasCallback) host.savepointOpened({ isCompleted: () => nested.finished !== undefined });
      return prepare(hasCallback);
    };
    watchNested(nested, host);
    return Array.prototype.push.call(savepoints, nested);
  };
}
