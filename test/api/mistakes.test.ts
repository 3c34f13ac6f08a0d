import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { inspect } from 'node:util';
import type { Tercet } from 'tercet';
import { expect, onTestFinished, test } from 'vitest';
import { gate, until } from '../support/wait.js';
import { refused, World } from '../support/world.js';

test.each<[string, (tercet: Tercet) => Promise<unknown>]>([
  ['a nested transaction with a key', (tercet) => tercet.transaction(() => {}, { key: 'k' })],
  ['a nested transaction with a bad option', (tercet) => tercet.transaction(() => {}, { timeoutMs: -1 })],
  ['a nested prepare', (tercet) => tercet.prepare(() => {}, { holdMs: 1 })],
  ['a call with no function', (tercet) => tercet.call(undefined as never)],
])('catching the refusal of %s does not commit the rest', async (_, mistake) => {
  const a = await (await World.create('sqlite')).bank();
  const before = await a.account();
  const outcome = a.tercet.transaction(
    async () => {
      await a.debit(10);
      await refused(mistake(a.tercet), 'INVALID_ARGUMENT');
    },
    { wait: 'settled' },
  );
  await refused(outcome, 'TRANSACTION_CANCELLED');
  expect(await a.account()).toEqual(before);
});

test.each(['http://user:hunter2@127.0.0.1:1/', '//user:hunter2@nowhere'])(
  'fetch keeps the password of %s out of its error',
  async (url) => {
    const shop = await (await World.create('sqlite')).service('shop');
    const error = await shop.fetch(url).catch((error: unknown) => error);
    expect(error).toMatchObject({ code: 'CALL_FAILED', message: expect.stringContaining('no user name or password') });
    expect(inspect(error, { depth: 9 })).not.toContain('hunter2');
  },
);

test('a response whose body stalls is given up at the deadline', async () => {
  const server = createServer((_, response) => response.flushHeaders());
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const shop = await (await World.create('sqlite')).service('shop');
  const outcome = shop.transaction(async () => (await shop.fetch(url)).text(), { timeoutMs: 1_000 });
  await refused(outcome, 'TRANSACTION_CANCELLED');
});

test('an external try that succeeds after its cancel is logged with its idempotency key', async () => {
  const errors: object[] = [];
  const logger = { info() {}, warn() {}, error: (fields: object) => errors.push(fields) };
  const { tercet } = await (await World.create('sqlite')).bank('bank-a', { externalGraceMs: 1, logger });
  const cancelled = gate();
  let idempotencyKey = '';
  const charge = tercet.action(
    'charge',
    {
      async try() {
        ({ idempotencyKey } = tercet.branch);
        await cancelled.promise;
        const heardMs = performance.now();
        await until(() => performance.now() > heardMs + 1_000, 'the grace period to be well over');
      },
      cancel: () => cancelled.open(),
    },
    { external: true },
  );
  await refused(tercet.transaction(charge, { timeoutMs: 2_000 }), 'TRANSACTION_CANCELLED');
  expect(errors).toEqual([expect.objectContaining({ action: 'charge', idempotencyKey })]);
});
