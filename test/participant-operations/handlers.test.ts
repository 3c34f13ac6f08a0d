import { PermanentError } from 'tercet';
import { Bus } from 'tercet/messaging';
import { expect, test } from 'vitest';
import { gate, until } from '../support/wait.js';
import { outcomeOf, refused, UNTOUCHED, World } from '../support/world.js';

const SLOW_RETRIES = { retryBaseMs: 60_000, retryCapMs: 60_000, stuckRetryMs: 60_000 };

function closed(): never {
  throw new PermanentError('the account is closed');
}

test('a permanent failure flags a confirm stuck at once, and is logged with its transaction', async () => {
  const world = await World.create('sqlite', SLOW_RETRIES);
  const logged: object[] = [];
  const a = await world.bank('bank-a', { logger: { info() {}, warn() {}, error: (fields) => logged.push(fields) } });
  await a.tercet.transaction(a.action('pay', { confirm: closed }), { key: 'k', wait: 'decided' });
  await until(async () => (await a.tercet.status({ key: 'k' }))?.stuck, 'the flag');
  expect(a.began).toEqual(['pay.try', 'pay.confirm']);
  expect(logged).toMatchObject([{ transactionId: (await a.tercet.status({ key: 'k' }))!.transactionId }]);
});

test('it ends the retries of a step, and flags a compensation stuck at once', async () => {
  const { tercet } = await (await World.create('sqlite', SLOW_RETRIES)).bank();
  const saga = tercet.saga('s', [
    { name: 'first', run() {}, compensate: closed },
    { name: 'second', run: closed, retry: { attempts: 5 } },
  ]);
  const { transactionId } = await saga.start(undefined);
  await until(async () => (await tercet.status(transactionId))?.stuck, 'the flag');
  expect(await tercet.status(transactionId)).toMatchObject({ status: 'cancelling', reason: { action: 'second' } });
});

test('it makes a message dead at once, and tercet.tx is the transaction of its subscriber until that ends', async () => {
  const a = await (await World.create()).bank();
  const bus = new Bus(a.tercet, { retryBaseMs: 60_000, retryCapMs: 60_000 });
  const ended = gate();
  let late!: Promise<unknown>;
  bus.subscribe<string>('t', async (_, { body }) => {
    await a.tercet.tx('journal').insert({ effect: body });
    late = outcomeOf(ended.promise.then(() => void a.tercet.tx));
    if (body === 'bad') closed();
  });
  await bus.start();
  for (const body of ['good', 'bad']) await a.db.transaction((tx) => bus.publish(tx, 't', body, { key: 'k' }));
  await until(async () => (await bus.dead()).items.length === 1, 'a dead message');
  await bus.stop();
  expect(await a.journal()).toEqual(['good']);
  ended.open();
  expect(await late).toMatchObject({ code: 'TRANSACTION_CLOSED' });
});

test('a try that arrives after the log and the barrier have purged its transaction is refused', async () => {
  const world = await World.create('sqlite', { retentionMs: 1_000 });
  const [shop, a] = [await world.service('shop'), await world.bank('bank-a', { retentionMs: 1 })];
  let headers!: Record<string, string>;
  const cancelled = shop.transaction(
    async () => {
      await shop.call((given) => a.tercet.join((headers = given), () => a.debit(10)));
      throw new Error('changed my mind');
    },
    { key: 'purged' },
  );
  await expect(cancelled).rejects.toThrow('changed my mind');
  await until(
    async () => !(await shop.status({ key: 'purged' })) && (await a.barrierRows()).join() === '0,0,0',
    'the purge',
  );
  await refused(
    a.tercet.join(headers, () => a.debit(10)),
    'NOT_FOUND',
  );
  expect(a.began).toEqual(['debit.try', 'debit.cancel']);
  expect(await a.account()).toEqual(UNTOUCHED);
});
