import { randomUUID } from 'node:crypto';
import { beforeEach, describe, expect, test } from 'vitest';
import { until } from '../support/wait.js';
import { fail, outcomeOf, refused, World } from '../support/world.js';

/** A file's tests share a log. */
let key: string;
beforeEach(() => void (key = randomUUID()));

const holdMs = 60_000;
const upgrade = ([{ dollars }]: [{ dollars: number }], from: number) => [{ cents: dollars * 100, from }];

describe('an action with a version', () => {
  test('is given the arguments of an earlier release upgraded, also under a former name, and its own as they are', async () => {
    const world = await World.create();
    const old = await world.bank();
    await old.tercet.prepare(() => old.action('hold')({ dollars: 3 }), { key, holdMs });
    await old.tercet.stop();

    const seen: unknown[] = [];
    const next = await world.bank('bank-a', { url: old.url });
    const options = { version: 3, upgrade, formerNames: ['hold'] };
    const reserve = next.action('reserve', { cancel: (_, given: unknown) => seen.push(given) }, options);
    await next.tercet.cancel({ key }, { wait: 'settled' });
    await outcomeOf(next.tercet.transaction(() => reserve({ cents: 7 }).then(() => fail()), { wait: 'settled' }));
    expect(seen).toEqual([{ cents: 300, from: 1 }, { cents: 7 }]);
  });

  test.each([undefined, 2])(
    'is never sent to an instance at version %s, and waits for one of its own',
    async (version) => {
      const world = await World.create();
      const next = await world.bank();
      const { transactionId } = await next.tercet.prepare(next.action('hold', {}, { version: 3 }), { key, holdMs });
      await next.tercet.stop();

      const old = await world.bank('bank-a', { url: next.url });
      old.action('hold', {}, { version });
      await old.tercet.cancel({ key }, { wait: 'decided' });
      expect((await world.show(transactionId)).branches).toMatchObject([{ action: 'hold@3', state: 'waiting' }]);

      const again = await world.bank('bank-a', { url: next.url });
      again.action('hold', {}, { version: 3 });
      await old.tercet.cancel({ key }, { wait: 'settled' });
      expect([old.wire.work, again.began]).toEqual([[], ['hold.cancel']]);
    },
  );

  test.each([
    [undefined, /Give it an upgrade/],
    [([only]: unknown[]) => only, /the list of arguments/],
    [() => Promise.resolve([]), /no promise/],
  ])('fails, and runs no handler, if its upgrade is missing or wrong: %s', async (wrong, message) => {
    const world = await World.create();
    const old = await world.bank();
    const { transactionId } = await old.tercet.prepare(() => old.action('hold')({ dollars: 3 }), { key, holdMs });
    await old.tercet.stop();
    const next = await world.bank('bank-a', { url: old.url });
    next.action('hold', {}, { version: 2, upgrade: wrong as never });
    await next.tercet.confirm({ key }, { wait: 'decided' });
    expect(await until(async () => (await world.show(transactionId)).branches[0]?.lastError, 'a failure')).toMatch(
      message,
    );
    expect(next.began).toEqual([]);
  });

  test.each([
    ['hold', { version: 0 }, 'INVALID_ARGUMENT'],
    ['hold', { version: 20240101 }, 'LIMIT_EXCEEDED'],
    ['hold', { upgrade }, 'INVALID_ARGUMENT'],
    ['hold', { version: 2, upgrade: 'yes' }, 'INVALID_ARGUMENT'],
    ['hold@2', { version: 2 }, 'INVALID_ARGUMENT'],
  ] as const)('refuses %s with %o', async (name, options, code) => {
    const bank = await (await World.create()).bank();
    await refused(() => bank.action(name, {}, options as never), code, /hold/);
  });
});

test("a saga's own step, and another service's, upgrade the input that an earlier version sent", async () => {
  const world = await World.create();
  const versioned = {
    version: 2,
    upgrade: ({ dollars }: { dollars: number }) => ({ cents: dollars * 100 }),
    run: (_: unknown, { cents }: { cents: number }) => cents,
  };
  (await world.bank('bank')).tercet.step('pay', versioned);
  const go = { name: 'go', signal: true, timeoutMs: 60_000 } as const;
  const old = await world.bank('shop');
  const before = old.tercet.saga('buy', [go, { name: 'note', run: () => 0 }, { name: 'pay', service: 'bank' }]);
  await before.start({ dollars: 3 }, { key: 'old' });
  await old.tercet.stop();

  const { tercet } = await world.bank('shop', { url: old.url });
  const buy = tercet.saga('buy', [go, { name: 'note', ...versioned }, { name: 'pay', service: 'bank', version: 2 }]);
  await buy.start({ cents: 7 }, { key: 'new' });
  for (const key of ['old', 'new']) await tercet.signal({ key }, 'go');
  expect(await buy.result({ key: 'old' })).toMatchObject({ note: 300, pay: 300 });
  expect(await buy.result({ key: 'new' })).toMatchObject({ note: 7, pay: 7 });
});
