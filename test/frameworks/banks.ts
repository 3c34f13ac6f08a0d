import { createNamespace } from 'cls-hooked';
import { clsHookedStore } from 'tercet/cls-hooked';
import { expect } from 'vitest';
import { until } from '../support/wait.js';
import { type Bank, type ServiceOptions, UNTOUCHED, World } from '../support/world.js';

export const HEADER = 'tercet-transaction';

export const STORES: { store: string; options: ServiceOptions }[] = [
  { store: 'AsyncLocalStorage', options: {} },
  { store: 'cls-hooked', options: { context: clsHookedStore(createNamespace('frameworks')) } },
];

/** `a` calls, and `b` serves. */
export async function twoBanks(options: ServiceOptions = {}): Promise<{ world: World; a: Bank; b: Bank }> {
  const world = await World.create('sqlite', {}, options);
  return { world, a: await world.bank('bank-a'), b: await world.bank('bank-b') };
}

/** The bank's one debit was tried, and has been cancelled. */
export async function released(bank: Bank): Promise<void> {
  await until(async () => (await bank.journal()).includes('debit.cancel'), 'the debit to be cancelled');
  expect(await bank.journal()).toEqual(['debit.try', 'debit.cancel']);
  expect(await bank.account()).toEqual(UNTOUCHED);
}

/** Commits a call whatever it is answered, so that only the other side's join can stop it. */
export function carelessly<T>({ tercet }: Bank, send: (headers: Record<string, string>) => Promise<T>): Promise<T> {
  return tercet.transaction(() => tercet.call(send));
}

/** Its commit does not wait long for the report of a join that has failed. */
export function impatientCaller(world: World): Promise<Bank> {
  return world.bank('impatient', { shortWaitMs: 1 });
}
