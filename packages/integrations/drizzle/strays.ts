// On a server, queries are caught at the pool, because a statement that was prepared earlier has kept hold of that.
import { ignore, type NestingLevel, type StrayHooks, type StrayRouter } from '../../service/extension.js';
import {
  type Client,
  clientOf,
  type InnerTransaction,
  interceptTransactions,
  onSqliteUse,
  poolOf,
  type Session,
  sessionOf,
  unboundTransaction,
} from './internals.js';

type Tx = InnerTransaction;

const SENDERS = ['query', 'execute'] as const;

const savepoints = new WeakMap<Session, NestingLevel<Tx>>();

export function catchStrays(session: Session, router: StrayRouter<Tx>): StrayHooks<Tx> {
  const pool = poolOf(session);
  for (const method of SENDERS) {
    catchCalls(pool, method, router, (level, args) => level.run((tx) => clientOf(tx)![method]!(...args)));
  }
  // How mysql2's rows are streamed.
  catchCalls(pool, 'getConnection', router, (level) =>
    level.run((tx) => {
      const client = clientOf(tx)!;
      return Promise.resolve({ ...client, connection: { ...client.connection, end: ignore }, release: ignore });
    }),
  );

  interceptTransactions(session, (begin, work, config) =>
    router.route(
      () => begin(work, config),
      (level) =>
        level.nest(config?.isolationLevel, async (savepoint) => {
          const client = { ...clientOf(level.tx) };
          for (const method of SENDERS) {
            client[method] = (...args) => savepoint.runOwn((tx) => clientOf(tx)![method]!(...args));
          }
          const nested = (await unboundTransaction(session))(client);
          savepoints.set(sessionOf(nested)!, savepoint);
          return work(nested);
        }),
    ),
  );
  return { savepointOf: (tx) => savepoints.get(sessionOf(tx)!) };
}

export function noticeSqliteStrays(session: Session, router: StrayRouter<Tx>): StrayHooks<Tx> {
  onSqliteUse(session, () => {
    const { place } = router;
    if (typeof place === 'function') place();
  });
  const cannotJoin =
    "On SQLite, Drizzle's handlers have a connection of their own, to which a prepared statement cannot be moved. Use 'refuse', and tercet.tx.";
  return { cannotJoin };
}

function catchCalls(
  pool: Client,
  method: keyof Omit<Client, 'connection'>,
  router: StrayRouter<Tx>,
  joined: (level: NestingLevel<Tx>, args: unknown[]) => Promise<unknown>,
): void {
  const call = pool[method]?.bind(pool);
  if (!call) return;
  pool[method] = (...args) => {
    const separately = (): Promise<unknown> => call(...args);
    // Drizzle passes no callback, so that is another user of the pool.
    if (typeof args.at(-1) === 'function') return separately();
    return router.route(separately, (level) => joined(level, args));
  };
}
