import type { Logger } from '../kit/environment.js';
import { TercetError } from '../kit/errors.js';
import type { Database, LocalTransaction } from './database/port.js';
import { type JoinedHandler, NestingLevel } from './database/strays/level.js';
import type { MarkStore, StrayRouter } from './database/strays/router.js';

export const STRAY_SETTINGS = ['join', 'refuse', 'warn'] as const;

type StraySetting = (typeof STRAY_SETTINGS)[number];

export interface StrayRules<Tx> {
  readonly setting: StraySetting;
  readonly database: Database<Tx> | undefined;
  readonly logger: Logger;
}

/** One instance's `strayQueries`: what becomes of a query that a handler makes through `db` instead of its `tx`. */
export class StrayQueries<Tx> {
  readonly #setting: StraySetting;
  readonly #database: Database<Tx> | undefined;
  readonly #store: MarkStore;
  readonly #logger: Logger;
  readonly #warned = new Set<string>();

  constructor({ setting, database, logger }: StrayRules<Tx>, store: MarkStore) {
    if (database) refuseUnsupported(setting, database.strays);
    this.#setting = setting;
    this.#database = database;
    this.#store = store;
    this.#logger = logger;
    database?.strays?.attach(store);
  }

  /** Runs a user's handler. `what` names it, and is the same on every run. An external one has no `local`. */
  watch<T>(what: string, local: LocalTransaction<Tx> | undefined, body: () => T): T | Promise<Awaited<T>> {
    const router = this.#database?.strays;
    if (!router) return body();
    if (!local) return router.outside(() => started(body()));
    if (this.#setting === 'join') return this.#join(router, what, local, body);
    const objection = (): void => this.#object(what);
    return router.enter(this.#store, objection, () => started(body()));
  }

  /** Runs code that may make no query through `db`, whatever the setting. `refuse` throws. */
  forbidding<T>(refuse: () => never, body: () => T): T {
    const router = this.#database?.strays;
    return router ? router.enter(this.#store, refuse, body) : body();
  }

  outside<T>(body: () => T): T | Promise<Awaited<T>> {
    const router = this.#database?.strays;
    const run = (): T | Promise<Awaited<T>> => started(body());
    if (!router) return run();
    return router.outside(() => (router.hooks.leave ? router.hooks.leave(run) : run()));
  }

  async #join<T>(
    router: StrayRouter<Tx>,
    what: string,
    local: LocalTransaction<Tx>,
    body: () => T,
  ): Promise<Awaited<T>> {
    const handler: JoinedHandler<Tx> = {
      what,
      local,
      database: this.#database!,
      ended: false,
      unfinished: 0,
      current: () => router.level,
      enter: (level, work) => router.enter(this.#store, level, work),
    };
    try {
      const result = await handler.enter(NestingLevel.of(handler), () => started(body()));
      if (handler.fault) throw handler.fault;
      if (handler.unfinished === 0) return result;
      const message = `${what} returned while a nested transaction was open. Await it to its end.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    } finally {
      handler.ended = true;
    }
  }

  #object(what: string): void {
    if (this.#setting === 'refuse') {
      const message = `${what} made a query through db, outside its transaction, and strayQueries is 'refuse'. Use tercet.tx, or tercet.outside() for a query that is meant to be separate.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    if (this.#warned.has(what)) return;
    this.#warned.add(what);
    this.#logger.warn(
      { handler: what },
      "a handler made a query through db, outside its transaction, so it is not undone if the handler fails and is repeated if the handler is: use tercet.tx, or set strayQueries: 'join' on new Tercet(), or mark it with tercet.outside()",
    );
  }
}

function refuseUnsupported<Tx>(setting: StraySetting, router: StrayRouter<Tx> | undefined): void {
  if (setting === 'warn') return;
  const reason = router
    ? setting === 'join' && router.hooks.cannotJoin
    : 'Tercet sees the queries only of knex and of its own adapters. Leave the setting out, and use tercet.tx.';
  if (reason) throw new TercetError('INVALID_ARGUMENT', `strayQueries cannot be '${setting}' with this db. ${reason}`);
}

/** A query builder runs only when it is awaited, which would be after its context has been left. */
function started<T>(result: T): T | Promise<Awaited<T>> {
  const lazy = result as PromiseLike<Awaited<T>> | undefined;
  if (result instanceof Promise || typeof lazy?.then !== 'function') return result;
  return new Promise((resolve, reject) => void lazy.then(resolve, reject));
}
