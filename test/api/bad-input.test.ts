import { randomUUID } from 'node:crypto';
import { Tercet } from 'tercet';
import { expect, test } from 'vitest';
import { type Bank, fail, outcomeOf, refused, remote, World } from '../support/world.js';
import { serve } from '../support/world-http.js';

const MEBIBYTE = 1024 * 1024;
const nothing = () => undefined;
const handlers = { try: nothing, cancel: nothing };
/** What only JavaScript would let through. */
const untyped = (value: unknown) => value as never;

async function expectUntouched(bank: Bank) {
  expect([bank.began, await bank.barrierRows()]).toEqual([[], [0, 0, 0]]);
}

test('an action that is reached with no header is refused', async () => {
  const a = await (await World.create()).bank();
  await refused(a.debit(10), 'NO_TRANSACTION', /debit was called outside.*tercet\.join/);
  const response = await fetch(await serve(a.tercet, () => a.debit(10)));
  expect([response.status, await response.text()]).toEqual([422, 'NO_TRANSACTION']);
  await expectUntouched(a);
});

test('a header that is malformed, or names no transaction, is refused', async () => {
  const a = await (await World.create()).bank();
  const real = await a.tercet.transaction(() =>
    a.tercet.call((headers) => a.tercet.join(headers, () => headers['tercet-transaction']!)),
  );
  const join = (header: string) => a.tercet.join({ 'tercet-transaction': header }, () => a.debit(10));
  for (const header of [
    '',
    'garbage',
    real.slice(0, -1),
    real.replace('v1', 'v2'),
    `${real},${real}1`,
    'x'.repeat(MEBIBYTE),
  ]) {
    await refused(join(header), 'INVALID_ARGUMENT', /tercet-transaction header/);
  }
  await refused(a.tercet.join(untyped({ headers: {} }), fail), 'INVALID_ARGUMENT', /request\.headers/);
  await refused(join(real.replace(/tx=\w+/, `tx=${'0'.repeat(36)}`)), 'NOT_FOUND');
  await expectUntouched(a);
});

test('a join across logs says that the coordinators must share a store', async () => {
  const [shop, a] = [await (await World.create()).service('shop'), await (await World.create()).bank()];
  await refused(
    shop.transaction(() => remote(shop, a.tercet, () => a.debit(10))),
    'CONFLICT',
    /must share a store/,
  );
  await expectUntouched(a);
});

const circular: unknown[] = [];
circular.push(circular);

test.for([
  { what: 'oversized', value: 'x'.repeat(MEBIBYTE), code: 'LIMIT_EXCEEDED' },
  { what: 'a function', value: { callback: nothing }, code: 'INVALID_ARGUMENT' },
  { what: 'an unregistered class', value: [new URLSearchParams()], code: 'INVALID_ARGUMENT' },
  { what: 'circular', value: circular, code: 'INVALID_ARGUMENT' },
] as const)('an argument or result that is $what leaves no effect', async ({ value, code }) => {
  const a = await (await World.create()).bank();
  const [take, give] = [a.action('take', {}, { root: true }), a.action('give', { try: () => value })];
  await refused(take(value), code, /arguments of take/);
  await refused(
    a.tercet.transaction(() => take(value)),
    code,
    /arguments of take/,
  );
  await refused(
    a.tercet.transaction(() => outcomeOf(take(value))),
    'TRANSACTION_CANCELLED',
  );
  await refused(a.tercet.transaction(fail, { key: 'k', fingerprint: value }), code, /fingerprint/);
  await expectUntouched(a);

  await refused(
    a.tercet.transaction(() => give()),
    code,
    /result of give/,
  );
  await refused(
    a.tercet.transaction(() => a.debit(10).then(() => value), { key: randomUUID() }),
    code,
    /with a key/,
  );
  expect(await a.journal()).toEqual(['debit.try', 'debit.cancel']);
});

test("a transaction's payloads are limited in all", async () => {
  const a = await (await World.create()).bank();
  const take = a.action('take');
  const run = a.tercet.transaction(async () => {
    for (;;) await take('x'.repeat(MEBIBYTE - 100));
  });
  await refused(run, 'LIMIT_EXCEEDED', /Split it/);
  expect(await a.journal()).toEqual([...Array(3).fill('take.try'), ...Array(3).fill('take.cancel')]);
});

test("a transaction's branches are limited", async () => {
  const a = await (await World.create()).bank();
  let tried = 0;
  const step = a.tercet.action('step', { try: () => void tried++, cancel: nothing });
  const many = a.action('many', { try: () => Promise.all(Array.from({ length: 1_000 }, () => step())) });
  await refused(
    a.tercet.transaction(() => many(), { wait: 'decided' }),
    'LIMIT_EXCEEDED',
    /1000 branches/,
  );
  expect(tried).toBeLessThan(1_000);
  expect(await a.journal()).toEqual([]);
});

test('services that call each other for ever meet a limit, as does a scope of endless steps', async () => {
  const world = await World.create();
  const [ping, pong] = [await world.service('ping'), await world.service('pong')];
  const bounce = (from: Tercet, to: Tercet): Promise<unknown> => remote(from, to, () => bounce(to, from));
  await refused(
    ping.transaction(() => bounce(ping, pong)),
    'LIMIT_EXCEEDED',
    /32 levels/,
  );
  const endless = ping.transaction(async () => {
    for (;;) await ping.call(nothing);
  });
  await refused(endless, 'LIMIT_EXCEEDED', /4000 steps/);
});

test('an unreachable coordinator is named, with the remedy, at the start and later', async () => {
  const world = await World.create('sqlite', { listen: '127.0.0.1:0' });
  const { address } = world.coordinator;
  const a = await world.bank('bank-a', { connectTimeoutMs: 1_000, requestTimeoutMs: 1_000 });
  await world.coordinator.stop();
  const start = world.instance('shop', { coordinator: address, connectTimeoutMs: 200 }).start();
  expect((await refused(start, 'UNAVAILABLE', /tercet serve/)).message).toContain(address);
  await refused(
    a.tercet.transaction(() => a.debit(10)),
    'UNAVAILABLE',
    /tercet serve/,
  );
  await expectUntouched(a);
});

test('a mistyped or senseless option is refused by name, before anything runs', async () => {
  const world = await World.create();
  const a = await world.bank();
  const { tercet } = a;
  const make = (options: object) => () => new Tercet({ service: 's', coordinator: world.coordinator, ...options });
  const run = (options: unknown) => () => tercet.transaction(() => a.debit(10), untyped(options));
  const define = (options: object) => () => tercet.action('new', handlers, options);
  const cases: [() => unknown, RegExp][] = [
    [() => new Tercet(untyped(undefined)), /options/],
    [make({ database: a.db }), /"database"/],
    [make({ service: '' }), /service name/],
    [make({ coordinator: undefined }), /coordinator/],
    [make({ coordinator: [] }), /coordinator/],
    [make({ db: 'mysql://app:hunter2@127.0.0.1/bank' }), /^(?!.*hunter2)db.*knex/],
    [make({ timeoutMs: '5s' }), /timeoutMs/],
    [make({ createTables: 'no' }), /createTables/],
    [make({ logger: null }), /logger/],
    [make({ classes: [URL] }), /classes/],
    [run({ Key: 'k' }), /"Key"/],
    [run({ key: 7 }), /key/],
    [run({ key: '' }), /key/],
    [run({ fingerprint: 'f' }), /Give the key/],
    [run({ timeoutMs: 0 }), /timeoutMs/],
    [run({ wait: true }), /wait/],
    [run('k'), /options/],
    [() => tercet.transaction(untyped(Promise.resolve())), /function/],
    [() => tercet.prepare(() => a.debit(10), untyped({})), /holdMs/],
    [() => tercet.confirm('order-1'), /\{ key \}/],
    [() => tercet.status(untyped({ id: 'x' })), /key/],
    [() => tercet.cancel({ key: 'k' }, untyped({ raeson: 'x' })), /"raeson"/],
    [() => tercet.action('new', untyped({ try: nothing })), /cancel/],
    [() => tercet.action('new', untyped({ ...handlers, comfirm: nothing })), /"comfirm"/],
    [() => tercet.action('new', untyped({ ...handlers, confirm: nothing, external: true })), /"external"/],
    [define({ extrenal: true }), /"extrenal"/],
    [define({ key: () => 'k' }), /root: true/],
    [define({ formerNames: 'old' }), /formerNames/],
    [() => a.action('keyless', {}, { root: true, key: () => untyped(undefined) })(), /key/],
  ];
  for (const [misuse, message] of cases) await refused(misuse, 'INVALID_ARGUMENT', message);
  await refused(run({ key: 'é'.repeat(128) }), 'LIMIT_EXCEEDED', /255/);
  await refused(() => tercet.action('n'.repeat(101), handlers), 'LIMIT_EXCEEDED', /100/);
  await expectUntouched(a);
});
