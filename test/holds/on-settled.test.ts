import type { Tercet } from 'tercet';
import { Bus } from 'tercet/messaging';
import { expect, test } from 'vitest';
import { receiptTopicOf } from '../../packages/model/message/receipt.js';
import { describeEngines, type Engine } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { type BankOptions, fail, InsufficientFunds, outcomeOf, reaches, refused, World } from '../support/world.js';
import { cardOf, holdIn, HOUR_MS, listen, SETTLED, startBus, TOPICS } from './market.js';

const OPTIONS = { onSettled: TOPICS };

async function open(engine: Engine = 'sqlite', shopOptions: BankOptions = {}) {
  const world = await World.create(engine);
  const [shop, payment] = [await world.bank('shop', shopOptions), await world.bank('payment')];
  const [bus, heard] = [await startBus(shop), await listen(payment)];
  /** A key's messages keep their order, so once this one is heard, so is every earlier one. */
  async function allAbout(transactionId: string, key: string) {
    const marker = `after ${transactionId}`;
    await shop.db.transaction((tx) => bus.publish(tx, TOPICS.confirmed, { transactionId: marker }, { key }));
    await heard.first(marker);
    return heard.about(transactionId);
  }
  return { world, shop, payment, tercet: shop.tercet, heard, allAbout };
}

describeEngines('onSettled', (engine) => {
  test('publishes once, and only when the last confirm is done, however often it is delivered', async () => {
    const { world, shop, payment, tercet, allAbout } = await open(engine);
    let isDeclined = true;
    const card = cardOf(payment, () => isDeclined && fail('the capture failed'));
    const { ref, transactionId } = await holdIn(shop, payment, () => card(30), OPTIONS);
    await tercet.confirm(ref, { value: { cents: 12 }, wait: 'decided' });
    await until(async () => (await world.show(transactionId)).branches[0]!.failures > 1, 'two failures');
    expect(shop.wire.work).toEqual([]);

    isDeclined = false;
    await tercet.confirm(ref, { value: { cents: 12 }, ...SETTLED });
    const [notice] = shop.wire.work;
    expect(await shop.wire.deliverTogether([notice!, notice!])).toMatchObject([{ kind: 'done' }, { kind: 'done' }]);
    await tercet.prepare(() => fail('a repeat runs nothing'), { ...ref, holdMs: 1, ...OPTIONS });
    expect(await allAbout(transactionId, ref.key)).toEqual([
      { topic: 'order.paid', body: { transactionId, ...ref, status: 'confirmed', result: 'held 30' } },
    ]);
  });
});

test.each([
  { end: 'a cancel', holdMs: HOUR_MS, reason: { message: 'out of stock', by: { kind: 'service', name: 'shop' } } },
  { end: 'the end of the hold', holdMs: 1, reason: { kind: 'timeout' } },
])('after $end, the message gives the reason', async ({ holdMs, reason }) => {
  const { shop, payment, tercet, heard } = await open();
  const { ref, transactionId } = await holdIn(shop, payment, () => payment.debit(30), { holdMs, ...OPTIONS });
  if (reason.by) await tercet.cancel(ref, { reason: reason.message });
  expect(await heard.first(transactionId)).toMatchObject({
    topic: 'order.released',
    body: { ...ref, status: 'cancelled', reason },
  });
  expect(await payment.journal()).toEqual(['debit.try', 'debit.cancel']);
});

test('a transaction with no key or branch publishes, and so does one that is refused', async () => {
  const { shop, tercet, heard } = await open();
  let id = '';
  const run = (body: () => unknown) => tercet.transaction(() => ((id = tercet.transactionId!), body()), OPTIONS);
  await run(() => new Date(5));
  expect((await heard.first(id)).body).toEqual({ transactionId: id, status: 'confirmed', result: new Date(5) });
  await expect(run(() => shop.debit(101))).rejects.toThrow(InsufficientFunds);
  expect((await heard.first(id)).body).toMatchObject({ reason: { kind: 'error', action: 'debit' } });
});

test('an outcome whose topic is left out publishes nothing', async () => {
  const { shop, payment, tercet, allAbout } = await open();
  for (const [decision, onSettled] of [
    ['confirm', { cancelled: TOPICS.cancelled }],
    ['cancel', { confirmed: TOPICS.confirmed }],
  ] as const) {
    const { ref, transactionId } = await holdIn(shop, payment, () => payment.debit(1), { onSettled });
    await tercet[decision](ref, SETTLED);
    expect(await allAbout(transactionId, ref.key)).toEqual([]);
  }
});

test('a saga publishes its results, or its reason after the last compensation', async () => {
  const { tercet, heard } = await open();
  const undone: string[] = [];
  const steps = [
    { name: 'book', run: () => 'seat 12A', compensate: () => void undone.push('book') },
    { name: 'pay', run: (_: unknown, isDeclined: boolean) => void (isDeclined && fail('declined')) },
  ] as const;
  const trip = tercet.saga('trip', steps, OPTIONS);
  const { transactionId } = await trip.start(false, { key: 'trip-1' });
  expect(await heard.first(transactionId)).toEqual({
    topic: 'order.paid',
    body: { transactionId, key: 'trip-1', status: 'confirmed', result: { book: 'seat 12A' } },
  });
  expect(await trip.result(transactionId)).toEqual({ book: 'seat 12A', pay: undefined });

  const declined = await trip.start(true, { onSettled: { cancelled: 'order.paid' } });
  expect(await heard.first(declined.transactionId)).toMatchObject({
    topic: 'order.paid',
    body: { status: 'cancelled', reason: { action: 'pay', message: 'declined' } },
  });
  expect(undone).toEqual(['book']);
});

test('the message outlives the initiator and the coordinator, and waits for an instance with a bus', async () => {
  const { world, shop, payment } = await open();
  const { ref, transactionId } = await holdIn(shop, payment, () => payment.debit(30), OPTIONS);
  await shop.tercet.stop();
  const busless = await world.bank('shop', { url: shop.url });
  await busless.tercet.confirm(ref, { wait: 'decided' });
  await reaches(busless.tercet, ref, 'confirmed');
  expect((await world.show(transactionId)).branches.at(-1)).toMatchObject({ action: 'onSettled', state: 'waiting' });
  for (const part of [busless.tercet, payment.tercet, world.coordinator]) await part.stop();

  world.coordinator = await world.addCoordinator();
  const heard = await listen(await world.bank('payment', { url: payment.url }));
  await startBus(await world.bank('shop', { url: shop.url }));
  expect((await heard.first(transactionId)).body).toMatchObject({ status: 'confirmed', result: 'held 30' });
  await until(async () => (await world.show(transactionId)).status === 'confirmed', 'the end');
  expect(busless.wire.work).toEqual([]);
});

test('a result that is sealed, or too large for a message, is left out', async () => {
  const encryption = { keys: [{ name: 'k', key: Buffer.alloc(32) }] };
  for (const [options, result, resultOmitted] of [
    [{ encryption }, 'card-4111', 'encrypted'],
    [{}, 'x'.repeat(2 ** 20 - 10), 'tooLarge'],
  ] as const) {
    const { tercet, heard } = await open('sqlite', options);
    const { transactionId } = await tercet.prepare(() => result, { holdMs: HOUR_MS, ...OPTIONS });
    await tercet.confirm(transactionId);
    expect((await heard.first(transactionId)).body).toEqual({ transactionId, status: 'confirmed', resultOmitted });
  }
});

test("a saga's sealed results are left out", async () => {
  const { tercet, heard } = await open('sqlite', { encryption: { keys: [{ name: 'k', key: Buffer.alloc(32) }] } });
  const { transactionId } = await tercet.saga('read', [{ name: 'card', run: () => '4111' }], OPTIONS).start(undefined);
  const body = { transactionId, status: 'confirmed', resultOmitted: 'encrypted' };
  expect((await heard.first(transactionId)).body).toEqual(body);
});

test('an option that cannot be honoured is refused before the body runs', async () => {
  const { world, shop, tercet } = await open();
  const bad = (onSettled: unknown) => ({ onSettled }) as typeof OPTIONS;
  const body = () => shop.debit(1);
  for (const topics of [null, 'paid', {}, { paid: 'a' }, { confirmed: 'a b' }, { cancelled: 7 }, { confirmed: '' }]) {
    await refused(tercet.transaction(body, bad(topics)), 'INVALID_ARGUMENT');
    await refused(() => tercet.saga('s', [{ name: 'a', run: body }], bad(topics)), 'INVALID_ARGUMENT');
  }
  await refused(
    tercet.transaction(body, bad({ confirmed: receiptTopicOf('shop') })),
    'INVALID_ARGUMENT',
    /Tercet's own/,
  );
  await refused(
    tercet.transaction(() => tercet.transaction(body, OPTIONS)),
    'INVALID_ARGUMENT',
    /onSettled/,
  );
  const [unstarted, withoutDb]: Tercet[] = [(await world.bank('shop')).tercet, await world.service('shop')];
  new Bus(unstarted!);
  for (const each of [unstarted!, withoutDb!])
    await refused(each.prepare(body, { holdMs: 1, ...OPTIONS }), 'INVALID_ARGUMENT', /has not started one/);
  expect(shop.began).toEqual([]);
});

test('a subscriber on SQLite, whose lock the publishing needs, may not wait for such a saga', async () => {
  const { tercet, db } = await (await World.create()).bank('kiosk');
  const saga = tercet.saga('elsewhere', [{ name: 'pay', service: 'payment' }]);
  const told = gate<unknown>();
  const bus = new Bus(tercet);
  bus.subscribe('go', () => outcomeOf(saga(undefined, OPTIONS)).then(told.open));
  await bus.start();
  await db.transaction((tx) => bus.publish(tx, 'go', {}));
  expect(await told.promise).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining('Use start()') as unknown,
  });
});
