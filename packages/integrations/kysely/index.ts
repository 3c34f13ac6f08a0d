import { CompiledQuery, type DatabaseConnection, type Kysely, type Transaction } from 'kysely';
import { installedVersion } from '../../kit/versions.js';
import {
  anotherDatabase,
  checkOptionNames,
  type Database,
  ended,
  notATransaction,
  type TransactorHost,
} from '../../service/extension.js';
import { databaseOn, refusal } from '../data-layer/database.js';
import { driverPool, isSqlite } from '../data-layer/driver-pools.js';
import {
  diverter,
  endingOf,
  findBehind,
  findTransactionClass,
  guard,
  instanceKeyOf,
  isKysely,
  peek,
  type Tables,
  targetOf,
  type TransactionClass,
  transactionProps,
  withConnectionOf,
} from './internals.js';
import { catchStrays, savepointBehind } from './strays.js';

/** What the dialect was given, which Kysely keeps to itself: a pool of `pg` or `mysql2`, or a `better-sqlite3` database. */
export type KyselyOptions = { pool: object } | { database: object };

/**
 * The `db` of a service on Kysely. Handlers get a `Transaction<DB>`, with your plugins and logging, which the barrier,
 * the outbox and the inbox share.
 *
 * @throws `INVALID_ARGUMENT` unless `options` has the dialect's own `pool` or `database`.
 * @example
 * const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });
 * const tercet = new Tercet({ service: 'stock', coordinator, db: kyselyDatabase(db, { pool }) });
 */
export function kyselyDatabase<Tx>(
  db: { readonly isTransaction: boolean; transaction(): { execute(callback: (tx: Tx) => Promise<never>): unknown } },
  options: KyselyOptions,
): Database<Tx>;
// The signature names none of Kysely's classes, which differ between its ESM and CommonJS copies.
export function kyselyDatabase(kysely: object, options: KyselyOptions): Database<Transaction<Tables>> {
  const db = kysely as Kysely<Tables>;
  if (!isKysely(db) || db.isTransaction) {
    throw refusal('kyselyDatabase() takes a Kysely instance, and not a transaction.');
  }
  checkOptionNames('kyselyDatabase()', options ?? {}, ['pool', 'database']);
  const { pool: given, database } = (options ?? {}) as { pool?: object; database?: object };
  const pool = driverPool(given);
  if (!pool && !isSqlite(database)) {
    throw refusal(
      "kyselyDatabase() needs what Kysely's dialect was given: { pool } of pg or mysql2, or { database } of better-sqlite3.",
    );
  }
  let classFound: Promise<TransactionClass> | undefined;
  const divert = diverter(pool ? 'query' : 'prepare');
  const find = (connection: DatabaseConnection, otherwise: () => Error): Promise<object> =>
    findBehind(connection, pool?.connections() ?? [database!], divert, otherwise);

  return databaseOn<Transaction<Tables>>({
    library: {
      name: 'kysely',
      version: installedVersion('kysely'),
      write: (tx, sql) => tx.executeQuery(CompiledQuery.raw(sql)),
    },
    source: given ?? database!,
    dialect: pool?.dialect ?? 'sqlite',
    poolSize: pool?.size ?? 1,
    async acquire() {
      const OwnTransaction = await (classFound ??= findTransactionClass(db));
      return new Promise((resolve, reject) => {
        const lend = async (own: DatabaseConnection): Promise<void> => {
          const connection = await find(own, () =>
            refusal("kyselyDatabase() was not given the dialect's own pool or database."),
          );
          await new Promise<void>((release) => {
            const transactor = (guarded: object, host: TransactorHost): Transaction<Tables> => {
              const gated = guard(own, guarded, (call) => divert([connection], () => guarded, call));
              return new OwnTransaction(transactionProps(db, gated, host));
            };
            resolve({ connection, transactor, release });
          });
        };
        withConnectionOf(db, lend).catch(reject);
      });
    },
    queried: instanceKeyOf(db),
    catchStrays: (router) => catchStrays(db, router),
    targetOf,
    usersTransaction(tx) {
      if (tx?.isTransaction !== true) throw notATransaction('db.transaction()');
      const withOwn = async <T>(use: (own: DatabaseConnection) => Promise<T>): Promise<T> => {
        let reached = false;
        try {
          return await withConnectionOf(tx, (own) => {
            reached = true;
            return use(own);
          });
        } catch (error) {
          throw reached ? error : ended();
        }
      };
      return {
        isOpen: () => peek(tx).open,
        afterCommit: (callback) =>
          void withOwn((own) =>
            Promise.resolve((savepointBehind(own)?.adopt() ?? endingOf(own)).afterCommit(callback)),
          ).catch(callback),
        withConnection: (use) =>
          withOwn(async (own) => use(savepointBehind(own) ?? (await find(own, anotherDatabase)))),
      };
    },
  });
}
