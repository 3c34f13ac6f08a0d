import { randomBytes, randomUUID } from 'node:crypto';
import { HttpException } from '@nestjs/common';
import axios from 'axios';
import { type Reason, TercetError } from 'tercet';
import { interceptCalls } from 'tercet/axios';
import { beforeEach, describe, expect, test } from 'vitest';
import { viewOf } from '../../packages/coordinator/operator/transaction-view.js';
import { asOlderCoordinator, listen, startBus, TOPICS } from '../holds/market.js';
import { type BankOptions, fail, outcomeOf, refused, remote, World } from '../support/world.js';
import { serve } from '../support/world-http.js';

class Declined extends Error {
  override name = 'DeclinedError';
  constructor(
    readonly shortBy: bigint,
    readonly detail: unknown = new Date(0),
  ) {
    super('the card was declined');
  }
}
class NotBooked extends Error {}

const errors = [Declined, NotBooked];
const FIELDS = { shortBy: 5n, detail: new Date(0) };
const decline = (): never => {
  throw new Declined(5n);
};

/** A file's tests share a log. */
let key: string;
beforeEach(() => void (key = randomUUID()));

function expectDeclined(error: unknown): void {
  expect(error).toBeInstanceOf(Declined);
  expect((error as Error).message).toBe('the card was declined');
  expect({ ...(error as Error) }).toEqual({ name: 'DeclinedError', ...FIELDS });
}

/** A shop, and a bank whose `charge` refuses. */
async function open(ofShop: BankOptions = { errors }, ofBank: BankOptions = { errors }) {
  const world = await World.create();
  const [shop, bank] = [await world.bank('shop', ofShop), await world.bank('bank', ofBank)];
  const charge = bank.action('charge', { try: decline });
  const url = await serve(bank.tercet, () => charge());
  return { world, shop, bank, charge, url, pay: () => shop.tercet.fetch(url) };
}

describe('a typed refusal', () => {
  test('is thrown as itself on a repeat of a transaction or a prepare, which runs nothing', async () => {
    const { bank, charge } = await open();
    for (const delivery of [1, 2]) {
      expectDeclined(await outcomeOf(bank.tercet.transaction(charge, { key: 'a' })));
      expectDeclined(await outcomeOf(bank.tercet.prepare(charge, { key: 'b', holdMs: delivery * 60_000 })));
    }
    expect(bank.began).toEqual(['charge.try', 'charge.try']);
    const reason = { kind: 'error', service: 'bank', action: 'charge', message: 'the card was declined' };
    const told = { ...reason, name: 'Declined', fields: FIELDS };
    expect((await bank.tercet.status({ key: 'a' }))?.reason).toEqual(told);
    expect((await refused(bank.tercet.confirm({ key: 'b' }), 'TRANSACTION_CANCELLED')).reason).toEqual(told);
  });

  test('comes through fetch, axios and a plain call, and again on a repeat', async () => {
    const { shop, url, pay } = await open();
    const http = interceptCalls(shop.tercet, axios.create({ proxy: false }), { hosts: ['127.0.0.1'] });
    const byHand = () => shop.tercet.call(async (headers) => (await fetch(url, { headers })).ok || fail());
    for (const [key, send] of Object.entries({ pay, byHand, axios: () => http.get(url) })) {
      const body = async () => {
        const error = await outcomeOf(send());
        expectDeclined(error);
        throw error;
      };
      expectDeclined(await outcomeOf(shop.tercet.transaction(body, { key })));
      expectDeclined(await outcomeOf(shop.tercet.transaction(body, { key })));
      expect((await shop.tercet.status({ key }))?.reason).toMatchObject({ service: 'bank', action: 'charge' });
    }
  });

  test('still poisons the scope if it is caught', async () => {
    const { shop, pay } = await open();
    const run = shop.tercet.transaction(async () => [await shop.debit(30), await outcomeOf(pay())]);
    await refused(run, 'TRANSACTION_CANCELLED');
    expect(await shop.journal()).toEqual(['debit.try', 'debit.cancel']);
  });

  test("is today's error, with its name and fields in the reason, where it is not registered", async () => {
    const { shop, pay } = await open({});
    const run = () => shop.tercet.transaction(pay, { key });
    const first = await refused(run(), 'CALL_FAILED');
    expect([first.response?.status, first.reason]).toMatchObject([422, { name: 'Declined', fields: FIELDS }]);
    expect((await refused(run(), 'TRANSACTION_CANCELLED')).reason).toEqual(first.reason);
  });

  test('passes through a service that has not registered it, even out of an attempt', async () => {
    const { world, shop, url } = await open();
    const gateway = await world.service('gateway');
    const outer = await serve(gateway, () => gateway.attempt(() => gateway.fetch(url)));
    expectDeclined(await outcomeOf(shop.tercet.transaction(() => shop.tercet.fetch(outer))));
  });

  test('that answers another is the one that callers and repeats are given', async () => {
    const { world, shop, url, pay } = await open();
    const translate = () => Promise.reject(new NotBooked('no'));
    const agent = await world.service('agent', { errors });
    const outer = await serve(agent, () => agent.fetch(url).catch(translate));
    await expect(shop.tercet.transaction(() => shop.tercet.fetch(outer))).rejects.toBeInstanceOf(NotBooked);
    const run = () => shop.tercet.transaction(() => pay().catch(translate), { key });
    await expect(run()).rejects.toBeInstanceOf(NotBooked);
    await expect(run()).rejects.toBeInstanceOf(NotBooked);
  });

  test.each([false, true])(
    'is in the message of onSettled, with its fields unless they are sealed (%s)',
    async (seals) => {
      const encryption = seals ? { keys: [{ name: 'k1', key: randomBytes(32) }] } : undefined;
      const { shop, bank, charge } = await open({}, { errors, encryption });
      await startBus(bank);
      const heard = await listen(shop);
      await outcomeOf(bank.tercet.transaction(charge, { key, onSettled: TOPICS }));
      const { transactionId = '' } = (await bank.tercet.status({ key })) ?? {};
      await heard.first(transactionId);
      const reason = { kind: 'error', service: 'bank', action: 'charge', message: 'the card was declined' };
      const told = { ...reason, name: 'Declined', ...(!seals && { fields: FIELDS }) };
      expect(heard.about(transactionId)).toEqual([
        { topic: TOPICS.cancelled, body: { transactionId, key, status: 'cancelled', reason: told } },
      ]);
    },
  );

  test.each([false, true])("reaches a saga's caller and its compensations (external: %s)", async (external) => {
    const { shop, bank } = await open();
    bank.tercet.step('pay', { run: decline, external });
    let reason: Reason | undefined;
    const buy = shop.tercet.saga('buy', [
      { name: 'lock', run() {}, compensate: () => void (reason = shop.tercet.branch.reason) },
      { name: 'pay', service: 'bank' },
    ]);
    expectDeclined(await outcomeOf(buy(undefined, { key, wait: 'settled' })));
    expectDeclined(await outcomeOf(buy.result({ key })));
    expect(reason).toMatchObject({ service: 'bank', action: 'pay', name: 'Declined', fields: FIELDS });
  });

  test.each([
    ['too large', 'x'.repeat(20_000)],
    ['not encodable', () => {}],
  ])('whose fields are %s is never rebuilt without them, and that is logged', async (_, detail) => {
    const logged: unknown[] = [];
    const logger = { info() {}, warn() {}, error: (fields: unknown) => logged.push(fields) };
    const tercet = await (await World.create()).service('shop', { errors, logger });
    const run = () => tercet.transaction(() => Promise.reject(new Declined(5n, detail)), { key });
    await expect(run()).rejects.toBeInstanceOf(Declined);
    const { reason } = await refused(run(), 'TRANSACTION_CANCELLED');
    expect([reason?.name, reason?.fields, logged]).toMatchObject(['Declined', undefined, [{ refusal: 'Declined' }]]);
  });

  test("keeps its status on a repeat if it is Nest's HttpException with a cause", async () => {
    const tercet = await (await World.create()).service('shop', { errors: [HttpException] });
    const thrown = new HttpException({ shortBy: 5 }, 402, { cause: new Error('the provider said no') });
    const run = () => outcomeOf(tercet.transaction(() => Promise.reject(thrown), { key }));
    expect(await run()).toBe(thrown);
    const repeated = (await run()) as HttpException;
    expect(repeated).toBeInstanceOf(HttpException);
    expect([repeated.getStatus(), repeated.getResponse()]).toEqual([402, { shortBy: 5 }]);
  });

  test('is sealed under encryption, so that only its name reaches a service without the key', async () => {
    const encryption = { keys: [{ name: 'k1', key: randomBytes(32) }] };
    const { world, shop, pay, url } = await open({ errors }, { errors, encryption });
    const { reason, transactionId = '' } = await refused(shop.tercet.transaction(pay), 'CALL_FAILED');
    expect([reason?.name, reason?.fields]).toEqual(['Declined', undefined]);
    expect((await world.show(transactionId)).reason).toEqual(reason);
    const trusted = await world.service('trusted', { errors, encryption });
    expectDeclined(await outcomeOf(trusted.transaction(() => trusted.fetch(url))));
  });

  test('is shown to operators, unless payloads are redacted', () => {
    const payload = Buffer.from('\x01{"message":"no","fields":{"card":"4242"}}').toString('base64');
    const reason = { kind: 'error', service: 'bank', message: 'no', name: 'Declined', payload } as const;
    const times = { createdMs: 0, deadlineMs: 1 };
    const parts = { reason, explanations: { 1: reason }, branches: [], work: [], ...times };
    const transaction = { id: 'a', kind: 'tcc', service: 'shop', status: 'cancelled', ...parts } as const;
    const shown = (redact: boolean) =>
      JSON.stringify(viewOf(transaction, { nowMs: 0, showing: { redact }, isPaused: () => false, audit: [] }));
    expect(shown(false)).toContain('4242');
    expect(shown(true)).toContain('Declined');
    for (const secret of ['4242', payload]) expect(shown(true)).not.toContain(secret);
  });
});

test("a cancel reads why it runs: its transaction's reason, or its attempt's", async () => {
  const { shop, bank, charge } = await open();
  const { tercet } = shop;
  const reasons: (Reason | undefined)[] = [];
  const note = () => void reasons.push(tercet.branch.reason);
  const hold = shop.action('hold', { confirm: note, cancel: note });
  await tercet.prepare(hold, { key, holdMs: 60_000 });
  await tercet.cancel({ key }, { reason: 'out of stock', wait: 'settled' });
  const body = async () => {
    await outcomeOf(tercet.attempt(() => hold().then(() => fail('too dear'))));
    await outcomeOf(tercet.attempt(() => hold().then(() => remote(tercet, bank.tercet, charge))));
    await hold();
  };
  await tercet.transaction(body, { wait: 'settled' });
  expect(reasons).toMatchObject([
    { kind: 'operator', message: 'out of stock', by: { name: 'shop' } },
    { kind: 'error', message: 'too dear' },
    { name: 'Declined', fields: FIELDS },
    undefined,
  ]);
});

describe('the option errors', () => {
  test.each([[Declined], [[Error]], [[TercetError]], [[Map]], [['Declined']], [[Declined, Declined]]])(
    'refuses %o',
    async (given) => {
      const world = await World.create();
      await refused(() => world.instance('shop', { errors: given as never }), 'INVALID_ARGUMENT', /errors/);
    },
  );

  test('is refused at the start by a coordinator that is too old', async () => {
    const world = await World.create();
    const coordinator = asOlderCoordinator(world.coordinator);
    await refused(
      world.service('shop', { errors, coordinator }),
      'INVALID_ARGUMENT',
      /errors needs a newer coordinator/,
    );
    await world.service('shop', { coordinator });
  });
});
