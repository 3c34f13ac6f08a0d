// Confirming with a value, cancelling with a reason, and extending, between two services.
import { describe, expect, test } from 'vitest';
import { Decimal } from 'decimal.js';
import type { Request } from '../../packages/model/rpc/index.js';
import { gate, until } from '../support/wait.js';
import { type BankOptions, outcomeOf, reaches, refused, remote, UNTOUCHED, World } from '../support/world.js';
import { asOlderCoordinator, asOlderLibrary, cardOf, holdIn, HOUR_MS, SETTLED, startBus, TOPICS } from './market.js';

const HELD = { balance: 70, frozen: 30 };
const TWELVE = { value: { cents: 12 } };
const TWELVE_TAKEN = { balance: 88, frozen: 0 };

async function open(shopOptions: BankOptions = {}, paymentOptions: BankOptions = {}) {
  const world = await World.create();
  const [shop, payment] = [await world.bank('shop', shopOptions), await world.bank('payment', paymentOptions)];
  const card = cardOf(payment);
  return { world, shop, payment, tercet: shop.tercet, hold: () => holdIn(shop, payment, () => card(30)) };
}

function warnings() {
  const messages: string[] = [];
  return { messages, logger: { info() {}, error() {}, warn: (_: object, text: string) => void messages.push(text) } };
}

describe('a value', () => {
  const rich = { cents: 2n ** 70n, at: new Date(5), lines: new Map([['a', new Decimal('1.5')]]) };

  test.each([rich, 0, null, false, undefined])('%o reaches every confirm in every service', async (value) => {
    const classes = [{ name: 'Decimal', type: Decimal, encode: String, decode: (text: string) => new Decimal(text) }];
    const { shop, payment, tercet } = await open({ classes }, { classes });
    const seen: unknown[] = [];
    const reading = (bank: typeof shop, name: string, options = {}) => {
      const read = () => void seen.push(bank.tercet.branch.decision);
      return bank.action(name, { try: read, confirm: read }, options);
    };
    const [own, local, external] = [
      reading(shop, 'a'),
      reading(payment, 'b'),
      reading(payment, 'c', { external: true }),
    ];
    const body = () => own().then(() => remote(tercet, payment.tercet, () => local().then(() => external())));
    const { transactionId } = await tercet.prepare(body, { holdMs: HOUR_MS });
    await tercet.confirm(transactionId, { value, ...SETTLED });
    expect(seen).toEqual([undefined, undefined, undefined, value, value, value]);
  });

  test('is its own for each confirm of a group', async () => {
    const { payment, tercet, hold } = await open();
    const holds = [await hold(), await hold(), await hold()];
    payment.wire.holdWork();
    const values = [{ cents: 1 }, undefined, { cents: 4 }];
    const confirms = holds.map(({ ref }, n) => tercet.confirm(ref, { value: values[n], ...SETTLED }));
    await payment.wire.releaseWork(3);
    await Promise.all(confirms);
    expect(await payment.account()).toEqual({ balance: 100 - 1 - 30 - 4, frozen: 0 });
  });

  test('can be repeated, and conflicts with another or with none', async () => {
    const { payment, tercet, hold } = await open();
    const { ref } = await hold();
    await tercet.confirm(ref, { value: { cents: 12, note: 'short' }, ...SETTLED });
    expect(await tercet.confirm(ref, { value: { note: 'short', cents: 12 } })).toMatchObject({ status: 'confirmed' });
    await refused(tercet.confirm(ref, { value: { cents: 13 } }), 'CONFLICT', /another value/);
    await refused(tercet.confirm(ref), 'CONFLICT', /this confirm has none/);
    expect(await payment.account()).toEqual(TWELVE_TAKEN);

    const whole = await hold();
    await tercet.confirm(whole.ref);
    await refused(tercet.confirm(whole.ref, TWELVE), 'CONFLICT', /with no value/);
  });

  test('of two rivals on two coordinators, is that of the one who is told success', async () => {
    const { world, payment, tercet, hold } = await open();
    const rival = await world.service('shop', { coordinator: await world.addCoordinator() });
    const { ref } = await hold();
    const amounts = [5, 12];
    const told = await Promise.all(
      [tercet, rival].map((each, n) => outcomeOf(each.confirm(ref, { value: { cents: amounts[n] }, ...SETTLED }))),
    );
    const winner = told.findIndex((outcome) => !(outcome instanceof Error));
    expect(told[1 - winner]).toMatchObject({ code: 'CONFLICT' });
    expect(await payment.account()).toEqual({ balance: 100 - amounts[winner]!, frozen: 0 });
  });

  test('outlives a lost reply, the coordinator that took it and the instance that reserved', async () => {
    const { world, shop, payment, tercet, hold } = await open();
    const { ref } = await hold();
    await payment.tercet.stop();
    let losses = 1;
    shop.wire.losesReply = (answer) => 'op' in answer && answer.op === 'decide' && losses-- > 0;
    await tercet.confirm(ref, { ...TWELVE, wait: 'decided' });
    await world.coordinator.stop();
    world.coordinator = await world.addCoordinator();
    cardOf(await world.bank('payment', { url: payment.url }));
    await reaches(await world.service('shop'), ref, 'confirmed');
    expect(await payment.account()).toEqual(TWELVE_TAKEN);
  });

  test('is warned of, in the service and the coordinator, only if no confirm reads it', async () => {
    const [own, coordinators] = [warnings(), warnings()];
    const world = await World.create('sqlite', { logger: coordinators.logger });
    const [shop, payment] = [await world.bank('shop', { logger: own.logger }), await world.bank('payment')];
    const card = cardOf(payment);
    const unread = () =>
      [own, coordinators].map(({ messages }) => messages.filter((m) => /no confirm read/.test(m)).length);
    const read = await holdIn(shop, payment, () => payment.debit(1).then(() => card(30)));
    await shop.tercet.confirm(read.ref, { ...TWELVE, ...SETTLED });
    const ignored = await holdIn(shop, payment, () => payment.debit(1));
    await shop.tercet.confirm(ignored.ref, { ...TWELVE, ...SETTLED });
    await until(() => unread()[1], "the coordinator's warning");
    expect(unread()).toEqual([1, 1]);
  });
});

describe('under encryption, a value', () => {
  const keyNamed = (name: string) => ({ name, key: Buffer.alloc(32, name) });
  const [OLD, NEW, OTHER] = [keyNamed('old'), keyNamed('new'), keyNamed('other')];

  test('is sealed, and so is its digest, and a repeat is recognised', async () => {
    const { shop, payment, tercet, hold } = await open(
      { encryption: { keys: [OLD] } },
      { encryption: { keys: [OTHER, OLD] } },
    );
    const plain = await open();
    const sent: Request[] = [];
    for (const { wire } of [shop, plain.shop]) wire.losesRequest = (request) => !sent.push(request);
    const { ref } = await hold();
    await tercet.confirm(ref, { ...TWELVE, ...SETTLED });
    await plain.tercet.confirm((await plain.hold()).ref, TWELVE);
    const [sealed, clear] = sent.flatMap((request) => (request.op === 'decide' ? [request.value!] : []));
    expect([sealed, clear].map((value) => Buffer.from(value!.payload).includes('cents'))).toEqual([false, true]);
    expect(sealed!.digest).not.toBe(clear!.digest);
    await tercet.confirm(ref, TWELVE);
    await refused(tercet.confirm(ref, { value: { cents: 13 } }), 'CONFLICT');
    expect(await payment.account()).toEqual(TWELVE_TAKEN);
  });

  test.each([undefined, { keys: [OTHER] }])(
    'is refused beforehand if a service could not open it',
    async (encryption) => {
      const { payment, tercet, hold } = await open({ encryption: { keys: [NEW, OLD] } }, { encryption });
      const { ref } = await hold();
      await refused(tercet.confirm(ref, TWELVE), 'INVALID_ARGUMENT', /payment did not have the encryption key "new"/);
      expect([(await tercet.status(ref))?.status, await payment.account()]).toEqual(['prepared', HELD]);
    },
  );

  test('is sealed with the older key for a hold from before a rotation', async () => {
    const before = { encryption: { keys: [OLD] } };
    const { world, payment, hold } = await open(before, before);
    const { ref } = await hold();
    const rotated = await world.service('shop', { encryption: { keys: [NEW, OLD] } });
    await rotated.confirm(ref, { ...TWELVE, ...SETTLED });
    await rotated.confirm(ref, TWELVE);
    expect(await payment.account()).toEqual(TWELVE_TAKEN);
  });
});

describe('with older peers', () => {
  test('a value is refused before the decision if an older library made a branch', async () => {
    const { world, shop, payment, tercet } = await open();
    const stock = await world.bank('stock', { coordinator: asOlderLibrary(world.coordinator) });
    const { ref } = await holdIn(shop, payment, () => remote(payment.tercet, stock.tercet, () => stock.debit(30)));
    await refused(tercet.confirm(ref, TWELVE), 'INVALID_ARGUMENT', /stock's debit was reserved through an older/);
    expect([(await tercet.status(ref))?.status, await stock.account()]).toEqual(['prepared', HELD]);
    expect(await tercet.confirm(ref, SETTLED)).toMatchObject({ status: 'confirmed' });
  });

  test('after a rollback, an older library is given plain confirms and none with a value', async () => {
    const { world, payment, tercet, hold } = await open();
    const [part, whole] = [await hold(), await hold()];
    await payment.tercet.stop();
    const older = await world.bank('payment', { url: payment.url, coordinator: asOlderLibrary(world.coordinator) });
    cardOf(older);
    await tercet.confirm(part.ref, { ...TWELVE, wait: 'decided' });
    await tercet.confirm(whole.ref, SETTLED);
    await payment.tercet.start();
    await reaches(tercet, part.ref, 'confirmed');
    expect(older.wire.work.map(({ transactionId }) => transactionId)).toEqual([whole.transactionId]);
    expect(await payment.account()).toEqual({ balance: 100 - 12 - 30, frozen: 0 });
  });

  test('an older coordinator is sent nothing that it would ignore', async () => {
    const { world, payment, hold } = await open();
    const shop = await world.bank('shop', { coordinator: asOlderCoordinator(world.coordinator) });
    const { tercet } = shop;
    await startBus(shop);
    const { ref } = await hold();
    for (const ask of [
      () => tercet.confirm(ref, TWELVE),
      () => tercet.cancel(ref, { reason: 'out of stock' }),
      () => tercet.extend(ref, { holdMs: 1 }),
      () => tercet.transaction(() => shop.debit(1), { onSettled: TOPICS }),
      () => tercet.saga('s', [{ name: 'pay', run: () => shop.began.push('pay') }], { onSettled: TOPICS })(undefined),
    ]) {
      await refused(ask, 'INVALID_ARGUMENT', /needs a newer coordinator/);
    }
    expect([shop.began, await payment.account()]).toEqual([[], HELD]);
    expect(await tercet.cancel(ref, SETTLED)).toMatchObject({ status: 'cancelled' });
  });
});

describe('an extension', () => {
  test('moves the end that status gives, and never back', async () => {
    const { tercet, hold } = await open();
    const { ref, transactionId, expiresAt: first } = await hold();
    expect(await tercet.extend(ref, { holdMs: 1 })).toEqual({ transactionId, expiresAt: first });
    const { expiresAt } = await tercet.extend(transactionId, { holdMs: 3 * HOUR_MS });
    expect((expiresAt.getTime() - first!.getTime()) / HOUR_MS).toBeCloseTo(2, 1);
    expect(await tercet.status(ref)).toMatchObject({ status: 'prepared', expiresAt });
  });

  test('cannot revive a hold that has ended, even one that no scan has seen yet', async () => {
    const world = await World.create('sqlite', { recoveryIntervalMs: HOUR_MS });
    const shop = await world.bank('shop');
    const { transactionId, expiresAt } = await shop.tercet.prepare(() => shop.debit(30), { holdMs: 1 });
    await until(() => Date.now() > expiresAt!.getTime() + 50, 'the end of the hold');
    const error = await refused(shop.tercet.extend(transactionId, { holdMs: HOUR_MS }), 'TRANSACTION_CANCELLED');
    expect(error.reason).toMatchObject({ kind: 'timeout' });
    await reaches(shop.tercet, transactionId, 'cancelled');
    expect(await shop.account()).toEqual(UNTOUCHED);
  });

  test('waits for the tries', async () => {
    const { shop, tercet } = await open();
    const [ref, mayEnd] = [{ key: 'slow' }, gate()];
    const prepared = tercet.prepare(() => mayEnd.promise, { ...ref, holdMs: HOUR_MS });
    await reaches(tercet, ref, 'trying');
    shop.wire.losesRequest = ({ op }) => (op === 'status' && mayEnd.open(), false);
    const { expiresAt } = await tercet.extend(ref, { holdMs: 3 * HOUR_MS });
    expect(expiresAt.getTime() - (await prepared).expiresAt!.getTime()).toBeGreaterThan(HOUR_MS);
  });

  test("is refused for what is confirmed, unknown, a saga or another service's", async () => {
    const { payment, tercet, hold } = await open();
    const longer = { holdMs: 2 * HOUR_MS };
    const { ref, transactionId } = await hold();
    await refused(payment.tercet.extend(transactionId, longer), 'CONFLICT', /only that service/);
    await refused(tercet.extend({ key: 'never used' }, longer), 'NOT_FOUND');
    const saga = await tercet.saga('wait', [{ name: 'go', signal: true, timeoutMs: HOUR_MS }]).start(undefined);
    await refused(tercet.extend(saga.transactionId, longer), 'CONFLICT', /is a saga/);
    await tercet.confirm(ref);
    await refused(tercet.extend(ref, longer), 'CONFLICT', /already confirmed/);
  });
});

test.each([
  { reason: 'out of stock', message: 'out of stock' },
  { reason: undefined, message: 'tercet.cancel() was called.' },
])('a cancel says which service made it, and that $message', async ({ reason, message }) => {
  const { payment, tercet, hold } = await open();
  const { ref } = await hold();
  const why = { kind: 'operator', service: 'shop', message, by: { kind: 'service', name: 'shop' } };
  expect((await tercet.cancel(ref, { reason, ...SETTLED })).reason).toEqual(why);
  expect((await tercet.cancel(ref, { reason: 'a second thought' })).reason).toEqual(why);
  for (const late of [() => tercet.confirm(ref, TWELVE), () => tercet.extend(ref, { holdMs: 1 })])
    expect((await refused(late, 'TRANSACTION_CANCELLED', /by the service shop/)).reason).toEqual(why);
  expect(await payment.account()).toEqual(UNTOUCHED);
});

test('bad input is refused before anything is sent', async () => {
  const { shop, tercet, hold } = await open();
  const { ref } = await hold();
  const sent: Request[] = [];
  shop.wire.losesRequest = (request) => !sent.push(request);
  const bad = <T>(value: unknown) => value as T;
  await refused(tercet.confirm(ref, { value: () => {} }), 'INVALID_ARGUMENT', /the value of a confirm/);
  await refused(tercet.confirm(ref, { value: 'x'.repeat(2 ** 20) }), 'LIMIT_EXCEEDED');
  await refused(tercet.confirm(ref, bad({ cents: 12 })), 'INVALID_ARGUMENT', /cents/);
  await refused(tercet.confirm({ ...ref, ...TWELVE }), 'INVALID_ARGUMENT', /value in its second argument/);
  await refused(tercet.cancel(bad({ ...ref, reason: 'no' })), 'INVALID_ARGUMENT', /reason in its second argument/);
  await refused(tercet.cancel(ref, bad(TWELVE)), 'INVALID_ARGUMENT', /value/);
  for (const reason of ['', ' ', 7, null, new Error('no')])
    await refused(tercet.cancel(ref, bad({ reason })), 'INVALID_ARGUMENT', /reason/);
  await refused(tercet.cancel(ref, { reason: 'x'.repeat(501) }), 'LIMIT_EXCEEDED', /reason/);
  for (const options of [undefined, 60_000, {}, { holdMs: 0 }, { holdMs: 1.5 }, { holdMs: '60' }, { holdMs: NaN }])
    await refused(tercet.extend(ref, bad(options)), 'INVALID_ARGUMENT');
  await refused(tercet.extend(ref, { holdMs: 367 * 24 * HOUR_MS }), 'LIMIT_EXCEEDED', /holdMs/);
  await refused(tercet.extend(bad({ key: undefined }), { holdMs: 1 }), 'INVALID_ARGUMENT');
  expect(sent).toEqual([]);
});

test("a caller's own record serves as a ref, whatever fields it has", async () => {
  const { tercet, hold } = await open();
  const order = { ...(await hold()).ref, customer: 'ann', value: 30 };
  expect((await tercet.confirm(order, SETTLED)).status).toBe('confirmed');
});

test("a branch's id is the same in each of its phases, and different for every other branch", async () => {
  const { shop, payment, tercet } = await open();
  const ids: Record<string, string[]> = {};
  const note = (_: unknown, name: string) => void (ids[name] ??= []).push(payment.tercet.branch.id);
  const handlers = { try: note, confirm: note, cancel: note };
  const [local, external] = [payment.action('local', handlers), payment.action('out', handlers, { external: true })];
  for (const decision of ['confirm', 'cancel'] as const) {
    const { ref } = await holdIn(shop, payment, () => local(`${decision} 1`).then(() => external(`${decision} 2`)));
    await tercet[decision](ref, SETTLED);
  }
  const branches = Object.values(ids);
  expect(branches).toEqual(branches.map(([id]) => [id, id]));
  expect(new Set(branches.flat()).size).toBe(4);
});
