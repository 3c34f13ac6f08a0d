// Lets Tercet see, or replace, the start of each transaction on Prisma's driver adapters.
import { AsyncLocalStorage } from 'node:async_hooks';
import { sharedSqlite } from '../data-layer/shared-sqlite.js';
import type { PrismaDriver } from './drivers.js';
import {
  type AdapterFactory,
  adapterPrototypes,
  type DriverAdapter,
  driverClientOf,
  type Queryable,
} from './internals.js';

/** Takes the place of the adapter's `startTransaction`, which is `begin`. */
export type Starter = (adapter: DriverAdapter, begin: () => Promise<Queryable>) => Promise<Queryable>;

/** Without a starter here, a tapped adapter starts its transactions as it always did. */
export const starter = new AsyncLocalStorage<Starter>();

const taps = new WeakMap<object, Promise<void>>();

export function tapAdapters(factory: AdapterFactory, driver: PrismaDriver): Promise<void> {
  const Factory = factory.constructor as new (settings: object) => AdapterFactory;
  let tapped = taps.get(Factory);
  if (!tapped) taps.set(Factory, (tapped = tap(new Factory(driver.idleSettings), driver)));
  return tapped;
}

async function tap(idle: AdapterFactory, driver: PrismaDriver): Promise<void> {
  const { adapters, queryables } = await adapterPrototypes(idle);
  if (driver.dialect === 'sqlite') {
    takeTurns(queryables, 'queryRaw');
    takeTurns(queryables, 'executeRaw');
    takeTurns(adapters, 'startTransaction');
  }
  const start = Reflect.get(adapters, 'startTransaction');
  adapters.startTransaction = function (this: DriverAdapter, isolation) {
    const begin = (): Promise<Queryable> => start.call(this, isolation);
    const instead = starter.getStore();
    if (!instead) return begin();
    driver.watch?.(driverClientOf(this));
    return instead(this, begin);
  };
}

function takeTurns(prototype: object, method: string): void {
  const call = Reflect.get(prototype, method) as (argument: unknown) => Promise<unknown>;
  Reflect.set(prototype, method, function (this: Queryable, argument: unknown) {
    return sharedSqlite(driverClientOf(this)).outside(() => call.call(this, argument));
  });
}
