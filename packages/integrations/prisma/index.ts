import { invalid } from '../../kit/checks.js';
import { isAtLeast } from '../../kit/versions.js';
import {
  anotherDatabase,
  checkOptionNames,
  type Database,
  DEFAULT_POOL_SIZE,
  ended,
  ignore,
  inTurn,
  notATransaction,
} from '../../service/extension.js';
import { databaseOn, refusal } from '../data-layer/database.js';
import { PRISMA_DRIVERS } from './drivers.js';
import {
  type Client,
  driverClientOf,
  engineOf,
  executeUnextended,
  isRecord,
  rootOf,
  scopeOf,
  settingsOf,
} from './internals.js';
import { catchStrays } from './strays.js';
import { tapAdapters } from './tap.js';
import { refuseBatches, unboundTransaction, watchTransactions } from './transactions.js';

/** The options of `prismaDatabase`. */
export interface PrismaOptions {
  /** The `connectionLimit` of `@prisma/adapter-mariadb`, which keeps it to itself. Default 10, as there. */
  poolSize?: number;
}

/** A generated client, extended or not, whose interactive transactions are a `Tx`. */
export interface PrismaClientOf<Tx> {
  $transaction(work: (tx: Tx) => Promise<unknown>): Promise<unknown>;
}

const guardedConnections = new WeakMap<object, object>();

const guardedConnectionOf = (tx: unknown): object | undefined =>
  guardedConnections.get(scopeOf(tx)?.scopeState as object);

/**
 * The `db` of a service on Prisma 7.5 or later. Handlers get your client's interactive transaction, which the barrier,
 * the outbox and the inbox share. Prisma's `timeout` and `maxWait` do not apply to it.
 *
 * @throws `INVALID_ARGUMENT` unless the client is recent enough, and on Prisma's adapter for `pg`, `mariadb` or `better-sqlite3`.
 * @example
 * const tercet = new Tercet({ service: 'orders', coordinator, db: prismaDatabase(prisma) });
 */
export function prismaDatabase<Tx>(prisma: PrismaClientOf<Tx>, options: PrismaOptions = {}): Database<Tx> {
  checkOptionNames('prismaDatabase()', options, ['poolSize']);
  const client = Object(prisma) as Client;
  const { version, factory, poolSize: ownPoolSize, isolation } = settingsOf(client);
  checkVersion(version);
  const driver = PRISMA_DRIVERS.get(factory?.adapterName);
  if (!factory || !driver || scopeOf(client)) {
    const adapters = [...PRISMA_DRIVERS.keys()].join(', ');
    throw refusal(`prismaDatabase() takes a PrismaClient, and not a transaction, on one of ${adapters}.`);
  }
  const poolSize = options.poolSize ?? ownPoolSize ?? DEFAULT_POOL_SIZE;
  if (!Number.isSafeInteger(poolSize) || poolSize < 1) throw invalid('poolSize', poolSize, 'a positive integer');
  const tapped = tapAdapters(factory, driver);
  // Each transaction reports it.
  tapped.catch(ignore);
  const open = watchTransactions(engineOf(client), tapped);
  refuseBatches(client, (tx) => guardedConnectionOf(tx) !== undefined);

  return databaseOn<Tx>({
    library: { name: '@prisma/client', version, write: (tx, sql) => executeUnextended(tx as Client, sql) },
    source: engineOf(client),
    dialect: driver.dialect,
    poolSize,
    isolation,
    async acquire() {
      await tapped;
      const unbound = await unboundTransaction(client);
      const lent = await driver.lend(driverClientOf(unbound.adapter)).catch((error: unknown) => {
        unbound.end();
        throw error;
      });
      return {
        connection: lent.connection,
        transactor(guarded) {
          unbound.bind(driver.clientFor(guarded));
          guardedConnections.set(scopeOf(unbound.tx)!.scopeState, guarded);
          return unbound.tx as Tx;
        },
        release() {
          unbound.end();
          lent.release();
        },
      };
    },
    catchStrays: (router) => catchStrays(rootOf(client), router),
    isRecord,
    targetOf: guardedConnectionOf,
    usersTransaction(tx) {
      const scope = scopeOf(tx);
      if (!scope) throw notATransaction('prisma.$transaction()');
      if (engineOf(tx as Client) !== engineOf(client)) throw anotherDatabase();
      const watched = open.get(scope.txId);
      if (!watched) throw ended();
      const { begun, ending } = watched;
      return {
        isOpen: ending.isOpen,
        afterCommit: ending.afterCommit,
        withConnection: (use) => inTurn(begun, () => driver.withConnection(driverClientOf(begun), use)),
      };
    },
  });
}

/** Before 7.5, a transaction's client does not say which transaction it is in. */
function checkVersion(version: string | undefined): void {
  if (version === undefined || isAtLeast(version, '7.5')) return;
  throw refusal(
    `prismaDatabase() needs Prisma 7.5 or later, and this client is ${version}. Upgrade, and generate it again.`,
  );
}
