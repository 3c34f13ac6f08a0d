// All that Tercet uses of Prisma beyond its public API. Check this file when Prisma is upgraded.
import { inspect } from 'node:util';
import type { Ending } from '../data-layer/ending.js';

type Work = ((tx: object) => Promise<unknown>) | readonly Promise<unknown>[];
type Send = (request: Request) => Promise<unknown>;

/** A client, an extended one, or a transaction. */
export interface Client {
  readonly _clientVersion?: string;
  readonly _engine: Engine;
  readonly _engineConfig?: { adapter?: AdapterFactory; transactionOptions?: { isolationLevel?: string } };
  readonly _originalClient: Client;
  readonly _extensions: unknown;
  _executeRequest: (this: Client, request: Request) => Promise<unknown>;
  _createItxClient(transaction: Request['transaction'], scopeId: string, scopeState: object): object;
  $executeRawUnsafe: (this: Client, sql: string) => Promise<unknown>;
  $transaction: (
    this: Client,
    work: Work,
    options?: { isolationLevel?: string; maxWait?: number; timeout?: number },
  ) => Promise<unknown>;
}

/** One query, once the extensions have had it. */
interface Request {
  readonly action: string;
  readonly transaction?: { kind: string; id?: string };
}

export interface Started {
  readonly id: string;
}

/** Starts and ends a client's transactions. A nested one has the id of the outermost. */
export interface Engine {
  transaction(action: string, headers: unknown, argument: Partial<Started>): Promise<Started | undefined>;
  requestBatch(
    queries: unknown[],
    options: { transaction?: { kind: string; options: Partial<Started> } },
  ): Promise<unknown[]>;
}

/** A driver adapter, or one of its transactions. */
export interface Queryable {
  /** The driver's pool or connection. */
  client: object;
  queryRaw(query: object): Promise<unknown>;
  executeRaw(query: object): Promise<unknown>;
}

export interface DriverAdapter extends Queryable {
  startTransaction(isolation?: string): Promise<Queryable>;
  dispose(): Promise<void>;
}

export interface AdapterFactory {
  readonly adapterName: string;
  /** pg's */
  readonly config?: { max?: number };
  connect(): Promise<DriverAdapter>;
}

const SCOPE = Symbol.for('prisma.client.transaction.scope_context');

const NESTED_SCOPE_ID = 'tercet';

export function settingsOf({ _clientVersion: version, _engineConfig: config }: Client): {
  version: string | undefined;
  factory: AdapterFactory | undefined;
  poolSize: number | undefined;
  isolation: string | undefined;
} {
  const factory = config?.adapter;
  return { version, factory, poolSize: factory?.config?.max, isolation: config?.transactionOptions?.isolationLevel };
}

export function driverClientOf(queryable: Queryable): object {
  return queryable.client;
}

export function setDriverClient(queryable: Queryable, client: object): void {
  queryable.client = client;
}

export function engineOf(client: Client): Engine {
  return client._engine;
}

/** The client from which extended clients and transactions all derive. */
export function rootOf(client: Client): Client {
  return client._originalClient;
}

/** Names a transaction, in every client that belongs to it. The object lives as long as they do. */
export function scopeOf(tx: unknown): { txId: string; scopeState: object } | undefined {
  return Reflect.get(Object(tx), SCOPE) as ReturnType<typeof scopeOf>;
}

/** Another client for the transaction of `outer`, with the extensions of `client` and a scope of its own. */
export function nestedClient(client: Client, outer: unknown): { tx: object; scopeState: object } {
  const scopeState = { stack: [NESTED_SCOPE_ID] };
  return { tx: client._createItxClient(transactionOf(outer), NESTED_SCOPE_ID, scopeState), scopeState };
}

/** Runs a statement on `tx` past its extensions, which may need a request's context, or forbid raw SQL. */
export function executeUnextended(tx: Client, sql: string): Promise<unknown> {
  const root = rootOf(tx);
  const unextended = Object.create(tx, { _extensions: { value: root._extensions } }) as Client;
  return root.$executeRawUnsafe.call(unextended, sql);
}

/** Whether this is one of Prisma's own promises, which run when they are awaited. */
export function isQuery(value: Promise<unknown> | undefined): boolean {
  return value?.[Symbol.toStringTag] === 'PrismaPromise';
}

/** A `Decimal`, or a row with computed fields: a proxy that has an inspector among its own keys. */
export function isRecord(value: object): boolean {
  return Object.prototype.toString.call(value) === '[object Decimal]' || Object.hasOwn(value, inspect.custom);
}

/** Has `around` send each query. It is told the client that the query was made on. */
export function interceptRequests(
  root: Client,
  around: (client: Client, request: Request, send: Send) => Promise<unknown>,
): void {
  const send = root._executeRequest;
  root._executeRequest = function (request) {
    return around(this, request, (sent) => send.call(this, sent));
  };
}

/** Whether it was made in a transaction that has a callback, and not in `$transaction([...])` or in none. */
export function isInteractive(request: Request): boolean {
  return request.transaction?.kind === 'itx';
}

export function movedInto(tx: unknown, request: Request): Request {
  return { ...request, transaction: transactionOf(tx) };
}

function transactionOf(tx: unknown): Request['transaction'] {
  return { kind: 'itx', id: scopeOf(tx)!.txId };
}

export function interceptStarts(
  engine: Engine,
  around: (proceed: () => Promise<Started | undefined>) => Promise<Started | undefined>,
): void {
  const original = engine.transaction.bind(engine);
  engine.transaction = (action, headers, argument) => {
    const proceed = (): Promise<Started | undefined> => original(action, headers, argument);
    return action === 'start' ? around(proceed) : proceed();
  };
}

/** Prisma batches queries that are made together, stops at the first error, and resolves the rest as if they had run. */
export function rejectSkipped(engine: Engine, isHandlers: (id: string) => boolean): void {
  const requestBatch = engine.requestBatch.bind(engine);
  engine.requestBatch = async (queries, options) => {
    const { transaction } = options;
    if (transaction?.kind !== 'itx' || !isHandlers(transaction.options.id!)) return requestBatch(queries, options);
    const results = await requestBatch(queries, options);
    return queries.map((_, index) => results[Math.min(index, results.length - 1)]);
  };
}

/**
 * A connected client keeps its driver adapter in a private field, so the adapter is met through its class. On SQLite,
 * the adapter and its transactions inherit their queries from `queryables`.
 */
export async function adapterPrototypes(
  idle: AdapterFactory,
): Promise<{ adapters: DriverAdapter; queryables: Queryable }> {
  const sample = await idle.connect();
  await sample.dispose();
  const adapters = Object.getPrototypeOf(sample) as DriverAdapter;
  return { adapters, queryables: Object.getPrototypeOf(adapters) as Queryable };
}

/** The adapter's own conversions, on another client. Tercet does the committing. */
export function inertTransaction(adapter: DriverAdapter): Queryable {
  const queryable = Object.create(adapter, { client: { value: undefined, writable: true } }) as Queryable;
  // MySQL cannot prepare these statements.
  const inText = Object.create(queryable, { mariadbOptions: { value: { useTextProtocol: true } } }) as Queryable;
  const savepoint = (verb: string) => (name: string) =>
    inText.executeRaw({ sql: `${verb} ${name}`, args: [], argTypes: [] });
  return Object.assign(queryable, {
    options: { usePhantomQuery: true },
    commit: () => Promise.resolve(),
    rollback: () => Promise.resolve(),
    createSavepoint: savepoint('SAVEPOINT'),
    rollbackToSavepoint: savepoint('ROLLBACK TO SAVEPOINT'),
    releaseSavepoint: savepoint('RELEASE SAVEPOINT'),
  });
}

/** At the driver adapter, because Prisma also ends a transaction by itself, when it times out. */
export function watchEnd(begun: Queryable, ending: Ending, forget: () => void): void {
  const executeRaw = begun.executeRaw.bind(begun);
  // Some adapters are sent the statement first, and their `commit` only frees the connection.
  begun.executeRaw = (query: { sql: string }) => {
    if (query.sql === 'COMMIT' || query.sql === 'ROLLBACK') ending.close();
    return executeRaw(query);
  };
  for (const method of ['commit', 'rollback']) {
    const end = (Reflect.get(begun, method) as () => Promise<void>).bind(begun);
    Reflect.set(begun, method, () => (forget(), ending.during(end)));
  }
}
