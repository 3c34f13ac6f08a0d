// All that Tercet uses of Drizzle beyond its public API. Check this file when Drizzle is upgraded.
import { ignore } from '../../service/extension.js';
import { refusal } from '../data-layer/database.js';

type Call = (...args: unknown[]) => Promise<unknown>;
type Work = (tx: InnerTransaction) => unknown;
type Begin = (work: Work, config?: { isolationLevel?: string }) => Promise<unknown>;

/** The driver's pool or connection. With mysql2 it is the promise API, around a `connection`. */
export type Client = Partial<Record<'query' | 'execute' | 'getConnection', Call>> & { connection?: object };

/** What a database and its transactions send their statements through. */
export interface Session {
  client: Client;
  logger: unknown;
  transaction: Begin;
}

export interface InnerTransaction {
  readonly session: Session;
  readonly rollback?: unknown;
  transaction: (work: Work) => unknown;
  /** On a server. */
  execute(sql: string): unknown;
  /** On SQLite. */
  run(sql: string): unknown;
}

/** Takes Drizzle's own begin and commit, on any of the three drivers, and sends nothing. */
const IDLE_CLIENT = {
  query: () => Promise.resolve([{}]),
  transaction: (work: unknown) => ({ deferred: work }),
};

/** Of a database or a transaction. */
export function sessionOf(value: unknown): Session | undefined {
  return (value as Partial<InnerTransaction> | undefined)?.session;
}

export function clientOf(value: unknown): Client | undefined {
  return sessionOf(value)?.client;
}

/** Of a database's session. */
export function poolOf(session: Session): Client {
  return session.client;
}

/** Has Drizzle make a transaction object, so that no driver's module need be imported, and gives it a client later. */
export async function unboundTransaction(shared: Session): Promise<(client: object) => InnerTransaction> {
  const session = Object.create(shared) as Session;
  Object.assign(session, { client: IDLE_CLIENT, logger: { logQuery: ignore } });
  const { transaction } = Object.getPrototypeOf(shared) as { transaction: Session['transaction'] };
  const tx = (await transaction.call(session, (made) => made)) as InnerTransaction;
  // On any other session its statements would go to the idle client, and seem to succeed.
  if (tx?.session !== session) throw refusal('This version or driver of Drizzle is not supported. Use 0.45.');
  return (client) => {
    Object.assign(session, { client, logger: shared.logger });
    return tx;
  };
}

/** Takes the place of `db.transaction` on a server. */
export function interceptTransactions(
  session: Session,
  around: (begin: Begin, ...args: Parameters<Begin>) => Promise<unknown>,
): void {
  const begin = session.transaction.bind(session);
  session.transaction = (work, config) => around(begin, work, config);
}

/** Hears of each statement or transaction that the application is about to make on SQLite. */
export function onSqliteUse(session: Session, listener: () => void): void {
  for (const method of ['prepareQuery', 'transaction']) {
    const call = Reflect.get(session, method) as (...args: unknown[]) => unknown;
    Reflect.set(session, method, function (this: Session, ...args: unknown[]) {
      // A handler's own session inherits from this one.
      if (this === session) listener();
      return call.apply(this, args);
    });
  }
}
