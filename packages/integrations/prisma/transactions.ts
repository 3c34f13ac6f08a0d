import { ignore, inTurn } from '../../service/extension.js';
import { refusal } from '../data-layer/database.js';
import { Ending } from '../data-layer/ending.js';
import {
  type Client,
  type DriverAdapter,
  type Engine,
  inertTransaction,
  interceptRequests,
  interceptStarts,
  isInteractive,
  type Queryable,
  rejectSkipped,
  rootOf,
  setDriverClient,
  type Started,
  watchEnd,
} from './internals.js';
import { starter, type Starter } from './tap.js';

/** A transaction that the application began. */
export interface Watched {
  /** Its statements take turns, with this as their owner. */
  readonly begun: Queryable;
  readonly ending: Ending;
}

/** A transaction as Prisma sees it, with no connection yet and no say in how it ends. */
export interface Unbound {
  readonly tx: object;
  readonly adapter: DriverAdapter;
  bind(client: object): void;
  end(): void;
}

/** The longest that a timer can wait. Tercet has its own limits. */
const NO_LIMITS = { maxWait: 2 ** 31 - 1, timeout: 2 ** 31 - 1 };

const guardedRoots = new WeakSet<Client>();
const watchedEngines = new WeakMap<Engine, Map<string, Watched>>();

export function unboundTransaction(prisma: Client): Promise<Unbound> {
  return new Promise((resolve, reject) => {
    let adapter: DriverAdapter;
    let queryable: Queryable;
    const start: Starter = (found) => Promise.resolve((queryable = inertTransaction((adapter = found))));
    const lend = (tx: object): Promise<void> =>
      new Promise((end) => resolve({ tx, adapter, bind: (client) => setDriverClient(queryable, client), end }));
    starter.run(start, () => prisma.$transaction(lend, NO_LIMITS)).catch(reject);
  });
}

/** `$transaction([...])` takes each query out of the transaction that it was made in, and onto another connection. */
export function refuseBatches(prisma: Client, isHandlers: (tx: object) => boolean): void {
  const root = rootOf(prisma);
  if (guardedRoots.has(root)) return;
  guardedRoots.add(root);
  interceptRequests(root, (client, request, send) => {
    if (isInteractive(request) || !isHandlers(client)) return send(request);
    const message =
      "A handler's query was put in $transaction([...]), here or by an extension, where it would commit by itself. " +
      'Await the queries on tx, or in tx.$transaction(async (tx) => ...).';
    return Promise.reject(refusal(message));
  });
}

/** The application's open transactions, by id. `tapped` must come before any of them begins. */
export function watchTransactions(engine: Engine, tapped: Promise<void>): ReadonlyMap<string, Watched> {
  const open = watchedEngines.get(engine) ?? new Map<string, Watched>();
  if (watchedEngines.has(engine)) return open;
  watchedEngines.set(engine, open);

  const start = async (proceed: () => Promise<Started | undefined>): Promise<Started | undefined> => {
    await tapped.catch(ignore);
    if (starter.getStore()) return proceed();
    const ending = new Ending();
    let begun: Queryable | undefined;
    const started = await starter.run(async (_, begin) => (begun = await begin()), proceed);
    if (!started || !begun) return started;
    open.set(started.id, { begun, ending });
    takeTurns(begun);
    watchEnd(begun, ending, () => open.delete(started.id));
    return started;
  };
  interceptStarts(engine, start);
  rejectSkipped(engine, (id) => !open.has(id));
  return open;
}

/** The mariadb driver sends without waiting, so a deadlock could come between Tercet's look at a transaction and its write. */
function takeTurns(begun: Queryable): void {
  for (const method of ['queryRaw', 'executeRaw'] as const) {
    const send = begun[method].bind(begun);
    begun[method] = (query) => inTurn(begun, () => send(query));
  }
}
