// All that Tercet uses of Kysely beyond its public API. Check this file when Kysely is upgraded.
import {
  CompiledQuery,
  type DatabaseConnection,
  DummyDriver,
  type Kysely,
  type KyselyProps,
  type QueryExecutor,
  type QueryResult,
  type Transaction,
} from 'kysely';
import { ignore, refuseToEnd, type TransactorHost } from '../../service/extension.js';
import { refusal } from '../data-layer/database.js';
import { type Ending, endingOn } from '../data-layer/ending.js';

export type Consumer<T> = (connection: DatabaseConnection) => Promise<T>;
type Interceptor = <T>(instanceKey: object, consumer: Consumer<T>, proceed: () => Promise<T>) => Promise<T>;
export type Tables = Record<string, unknown>;
export type TransactionClass = new (props: KyselyProps) => Transaction<Tables>;
type Method = (...args: unknown[]) => unknown;

/**
 * Runs `call`. The first statement that it sends to one of `connections`, before it returns, goes to `targetFor` that
 * connection instead.
 */
type Divert = <T>(connections: readonly object[], targetFor: (connection: object) => object, call: () => T) => T;

const DERIVATIONS = ['withConnectionProvider', 'withPlugin', 'withPlugins', 'withPluginAtFront', 'withoutPlugins'];

/** The driver's connection behind each of Kysely's. */
const behind = new WeakMap<DatabaseConnection, object>();
/** Executors that have a connection already. */
const bound = new WeakSet<QueryExecutor>();
const tappedClasses = new WeakSet<object>();

export function isKysely(db: Kysely<Tables> | undefined): boolean {
  return typeof db?.getExecutor === 'function';
}

/** The dialect's adapter, which all executors of one instance share. */
export function instanceKeyOf(db: Kysely<Tables>): object {
  return db.getExecutor().adapter;
}

/** Lends a connection of the pool or, given a transaction, its own. */
export function withConnectionOf<T>(db: Kysely<Tables>, consumer: Consumer<T>): Promise<T> {
  return db.getExecutor().provideConnection(consumer);
}

/** Where a transaction sends its statements, if that is known. */
export function targetOf(tx: Transaction<Tables>): object | undefined {
  return behind.get(peek(tx).connection as DatabaseConnection);
}

/** Kysely sends its own commit and rollback through `executeQuery`. */
export function endingOf(connection: DatabaseConnection): Ending {
  return endingOn(connection, 'executeQuery', ({ sql }: CompiledQuery) => sql);
}

/** An ended transaction refuses at once to provide its connection, and a handler's provides it at once. */
export function peek<DB>(tx: Transaction<DB>): { open: boolean; connection?: DatabaseConnection } {
  if (tx?.isTransaction !== true) return { open: false };
  const seen: { open: boolean; connection?: DatabaseConnection } = { open: true };
  try {
    const look = (connection: DatabaseConnection): Promise<void> =>
      Promise.resolve(void (seen.connection = connection));
    tx.getExecutor().provideConnection(look).catch(ignore);
  } catch {
    seen.open = false;
  }
  return seen;
}

/**
 * Runs a transaction that reaches no database. That gives the class of the application's own copy of Kysely, and shows
 * whether it is too old, since Kysely does not tell its version.
 */
export async function findTransactionClass(db: Kysely<Tables>): Promise<TransactionClass> {
  const driver = new DummyDriver();
  const connection = await driver.acquireConnection();
  const executor = db.getExecutor().withConnectionProvider({ provideConnection: (use) => use(connection) });
  // Not that of `db`, which may be a subclass.
  const OwnKysely = db.withoutPlugins().constructor as new (props: object) => Kysely<Tables>;
  const idle = new OwnKysely({ executor, driver, dialect: {}, config: {} });
  const finished = await idle.transaction().execute((tx) => Promise.resolve(tx));
  if (!peek(finished).open) return finished.constructor as TransactionClass;
  throw refusal('This Kysely lets a transaction write after it has ended. Upgrade to 0.28.18 or later.');
}

/** Kysely keeps the driver's connections in private fields. `method` is how it sends a statement. */
export function diverter(method: string): Divert {
  return (connections, targetFor, call) => {
    const saved = connections.map((each) => [each, Object.getOwnPropertyDescriptor(each, method)] as const);
    const restore = (): void => {
      for (const [connection, own] of saved.splice(0)) {
        if (own) Object.defineProperty(connection, method, own);
        else Reflect.deleteProperty(connection, method);
      }
    };
    for (const connection of connections) {
      const diverted: Method = (...args) => {
        restore();
        const target = targetFor(connection);
        return (Reflect.get(target, method) as Method).apply(target, args);
      };
      Object.defineProperty(connection, method, { value: diverted, configurable: true, writable: true });
    }
    try {
      return call();
    } finally {
      restore();
    }
  };
}

/** Sees which of the driver's connections a statement goes to. */
export async function findBehind(
  own: DatabaseConnection,
  candidates: readonly object[],
  divert: Divert,
  otherwise: () => Error,
): Promise<object> {
  if (!behind.has(own)) {
    const note = (connection: object): object => (behind.set(own, connection), connection);
    await divert(candidates, note, () => own.executeQuery(CompiledQuery.raw('select 1')));
  }
  const connection = behind.get(own);
  if (!connection || !candidates.includes(connection)) throw otherwise();
  return connection;
}

/** Kysely's own connection still logs each statement and shapes its result. */
export function guard(own: DatabaseConnection, guarded: object, diverted: <T>(call: () => T) => T): DatabaseConnection {
  const connection: DatabaseConnection = {
    executeQuery: (query) => diverted(() => own.executeQuery(query)),
    async *streamQuery<Row>(query: CompiledQuery, chunkSize?: number): AsyncIterableIterator<QueryResult<Row>> {
      const chunks = own.streamQuery<Row>(query, chunkSize);
      try {
        for (let next = await diverted(() => chunks.next()); !next.done; next = await chunks.next()) yield next.value;
      } finally {
        await chunks.return?.();
      }
    },
  };
  behind.set(connection, guarded);
  return connection;
}

export function transactionProps(
  db: Kysely<Tables>,
  connection: DatabaseConnection,
  host: TransactorHost,
): KyselyProps {
  // The gate takes statements in turn, so this need not.
  const executor = db.getExecutor().withConnectionProvider({ provideConnection: (use) => use(connection) });
  const createIntrospector = (on: unknown): unknown => Reflect.construct(db.introspection.constructor, [on]);
  const driver = { beginTransaction: () => refuseToEnd(host) };
  return { executor, driver, dialect: { createIntrospector }, config: {} } as unknown as KyselyProps;
}

/**
 * Has `intercept` see each request for a connection outside a transaction. `withSchema` and the like make executors of
 * their own, perhaps before Tercet sees the instance, so they are met through their class, which is patched only once.
 */
export function interceptConnections(db: Kysely<Tables>, intercept: Interceptor): void {
  const executors = Object.getPrototypeOf(db.getExecutor()) as QueryExecutor;
  if (tappedClasses.has(executors)) return;
  tappedClasses.add(executors);
  for (const method of DERIVATIONS) {
    const derive = Reflect.get(executors, method) as (argument: unknown) => QueryExecutor;
    Reflect.set(executors, method, function (this: QueryExecutor, argument: unknown) {
      const derived = derive.call(this, argument);
      if (method === 'withConnectionProvider' || bound.has(this)) bound.add(derived);
      return derived;
    });
  }
  const provide = Reflect.get(executors, 'provideConnection');
  executors.provideConnection = function <T>(this: QueryExecutor, consumer: Consumer<T>): Promise<T> {
    const proceed = (): Promise<T> => provide.call(this, consumer) as Promise<T>;
    return bound.has(this) ? proceed() : intercept(this.adapter, consumer, proceed);
  };
}
