// The build for CommonJS stands for a second copy, such as a monorepo's shared library may resolve.
import { createRequire } from 'node:module';
import * as own from 'tercet';
import { withoutTransactions } from 'tercet/testing';
import { expect, test, vi } from 'vitest';
import { refused, World } from '../support/world.js';

const load = (path: string) => createRequire(import.meta.url)(`../../dist/cjs/${path}/index.js`);
const other = load('service') as typeof own;

function seatsOf({ Tcc }: typeof own, note: (what: string) => void) {
  class Seats {
    async hold(seat: string) {
      return note(`hold ${seat}`);
    }
    async sell(seat: string) {
      note(`sell ${seat}`);
    }
    async free() {}
  }
  Tcc({ try: 'hold', confirm: 'sell', cancel: 'free' })(Seats);
  return new Seats();
}

test("each copy knows the other's errors, and a subclass is still only itself", () => {
  expect(other.TercetError).not.toBe(own.TercetError);
  class Stolen extends own.PermanentError {}
  class Lost extends own.PermanentError {}
  expect(new other.TercetError('CONFLICT', '') instanceof own.TercetError).toBe(true);
  expect(new other.RetryLater({ afterMs: 1 }) instanceof own.RetryLater).toBe(true);
  const classes = [other.PermanentError, Stolen, Lost, other.TercetError];
  expect(classes.map((Class) => new Stolen() instanceof Class)).toEqual([true, true, false, false]);
  expect([null, 'text', new Error()].some((value) => value instanceof own.PermanentError)).toBe(false);
});

test("another copy's PermanentError and @Tcc work, and its Bus names the cause", async () => {
  const { tercet } = await (await World.create()).bank();
  const run = vi.fn(() => Promise.reject(new other.PermanentError('the card is stolen')));
  await expect(tercet.saga('pay', [{ name: 'charge', retry: { attempts: 5 }, run }])({})).rejects.toThrow('stolen');
  expect(run).toHaveBeenCalledOnce();

  const note = vi.fn();
  const seats = tercet.register(seatsOf(other, note));
  await tercet.transaction(() => seats.hold('12A'), { wait: 'settled' });
  expect(note.mock.calls).toEqual([['hold 12A'], ['sell 12A']]);
  await refused(() => new (load('messaging').Bus)(tercet), 'INVALID_ARGUMENT', /another copy.*npm ls tercet/);
});

test('a @Tcc class runs as plain methods only once a unit test has asked for that', async () => {
  const note = vi.fn();
  const seats = seatsOf(own, note);
  await refused(seats.hold('12A'), 'INVALID_ARGUMENT', /withoutTransactions/);
  await withoutTransactions(seats).hold('12A');
  expect(note.mock.calls).toEqual([['hold 12A']]);
  await refused(() => withoutTransactions({}), 'INVALID_ARGUMENT');
});
