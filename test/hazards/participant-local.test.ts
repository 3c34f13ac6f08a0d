// The local transaction around a handler: deadlocks, caught errors, nesting, deadlines, and waits.
import type { Knex } from 'knex';
import { expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { type Bank, fail, outcomeOf, reaches, refused, remote, SHORT_TIMEOUT_MS } from '../support/world.js';
import { thenCancel, UNTOUCHED, World } from '../support/world.js';

/** SQLite has one writer, so nothing in it deadlocks or runs side by side. */
const SERVERS = ['mysql', 'mariadb', 'postgres'] as const;

const touch = (tx: Knex, id: string) => tx('account').where({ id }).increment('balance', 1);

/** Takes one account, waits until another handler has taken its first, and then takes the other account. */
function crossing() {
  const both = gate();
  let arrived = 0;
  return async (tx: Knex, first: string) => {
    await touch(tx, first);
    if (++arrived === 2) both.open();
    await both.promise;
    await touch(tx, first === 'A' ? 'B' : 'A');
  };
}

function fromBothEnds(bank: Bank, action: (first: string) => Promise<unknown>) {
  return Promise.allSettled(['A', 'B'].map((first) => bank.tercet.transaction(() => action(first))));
}

describeEngines(
  'deadlocks',
  (engine) => {
    test.for(['try', 'confirm'])('a deadlocked %s is run again, and nobody hears of it', async (phase) => {
      const a = await (await World.create(engine)).bank();
      const cross = a.action('cross', { [phase]: crossing() }, { groupConfirms: false });
      expect(await fromBothEnds(a, cross)).toMatchObject([{ status: 'fulfilled' }, { status: 'fulfilled' }]);
      expect(a.began.filter((effect) => effect === `cross.${phase}`).length).toBeGreaterThan(2);
      expect(a.wire.outcomes).toMatchObject([{ kind: 'done' }, { kind: 'done' }]);
      expect([await a.account('A'), await a.account('B')]).toEqual(Array(2).fill({ balance: 102, frozen: 0 }));
    });

    test('one that catches the deadlock and goes on is run again too, with its nested actions', async () => {
      const a = await (await World.create(engine)).bank();
      const [take, inner] = [crossing(), a.action('inner')];
      const cross = a.action('cross', {
        async try(tx, first: string) {
          await inner();
          await outcomeOf(take(tx, first));
          await outcomeOf(tx('journal').insert({ effect: 'afterwards' }));
        },
      });
      expect(await fromBothEnds(a, cross)).toMatchObject([{ status: 'fulfilled' }, { status: 'fulfilled' }]);
      const effects = ['afterwards', 'cross.confirm', 'cross.try', 'inner.confirm', 'inner.try'];
      expect((await a.journal()).sort()).toEqual(effects.flatMap((effect) => [effect, effect]));
      expect(await a.account()).toEqual({ balance: 102, frozen: 0 });
    });

    test('a try that has called out is not run again, and fails', async () => {
      const world = await World.create(engine);
      const [a, b] = [await world.bank('bank-a'), await world.bank('bank-b')];
      const take = crossing();
      const callOut = a.action('callOut', { try: () => remote(a.tercet, b.tercet, () => b.debit(10)) });
      const cross = a.action('cross', { try: (tx, first: string) => callOut().then(() => take(tx, first)) });
      expect((await fromBothEnds(a, cross)).map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
      expect(a.began.filter((effect) => effect === 'cross.try')).toHaveLength(2);
      expect(await a.account()).toEqual({ balance: 101, frozen: 0 });
      expect(await b.account()).toEqual({ balance: 90, frozen: 0 });
    });
  },
  SERVERS,
);

describeEngines(
  'waits and deadlines',
  (engine) => {
    test('at the deadline a try is rolled back and its locks are freed, even during a statement', async () => {
      const a = await (await World.create(engine)).bank();
      const sleep = engine === 'postgres' ? 'SELECT pg_sleep(600)' : 'SELECT SLEEP(600)';
      const hang = a.action('hang', { try: (tx) => touch(tx, 'A').then(() => tx.raw(sleep)) });
      const run = a.tercet.transaction(() => hang(), { timeoutMs: SHORT_TIMEOUT_MS, wait: 'settled' });
      expect((await refused(run, 'TRANSACTION_CANCELLED')).reason?.kind).toBe('timeout');
      await a.tercet.transaction(() => a.debit(10));
      expect(await a.account()).toEqual({ balance: 90, frozen: 0 });
    });

    test('tries that fill their share of the pool starve neither confirms nor cancels', async () => {
      const a = await (await World.create(engine)).bank('bank-a', { poolMax: 3 });
      const prepare = () => a.tercet.prepare(() => a.debit(10), { holdMs: 60_000 });
      const [kept, dropped, finish] = [await prepare(), await prepare(), gate()];
      const hog = a.action('hog', { try: () => finish.promise });
      const hogs = Promise.all(Array.from({ length: 12 }, () => a.tercet.transaction(() => hog())));
      await until(() => a.began.filter((effect) => effect === 'hog.try').length >= 2, 'the pool to fill');
      expect(await a.tercet.confirm(kept.transactionId)).toMatchObject({ status: 'confirmed' });
      expect(await a.tercet.cancel(dropped.transactionId)).toMatchObject({ status: 'cancelled' });
      finish.open();
      await hogs;
    });

    test('an external action in a try is refused at once if the pool can never serve both', async () => {
      const world = await World.create(engine);
      for (const poolMax of [1, 2, 3]) {
        const a = await world.bank('bank-a', { poolMax });
        const charge = a.action('charge', { try: () => 'paid' }, { external: true });
        const run = a.action('order', { try: () => charge() }, { root: true })();
        if (poolMax === 3) expect(await run).toBe('paid');
        else await refused(run, 'INVALID_ARGUMENT', /side by side/);
      }
    });
  },
  SERVERS,
);

describeEngines('the local transaction', (engine) => {
  test('a try that catches a failed statement counts only if it was really committed', async () => {
    const a = await (await World.create(engine)).bank();
    const duplicate = (tx: Knex) => tx('account').insert({ id: 'A', balance: 0, frozen: 0 });
    const careless = a.action('careless', { try: async (tx) => void (await outcomeOf(duplicate(tx))) });
    const careful = a.action('careful', { try: async (tx) => void (await outcomeOf(tx.transaction(duplicate))) });
    const [{ status }] = await Promise.allSettled([a.tercet.transaction(() => careless())]);
    // Only PostgreSQL ends the transaction at any error.
    expect([status, await a.journal()]).toEqual(
      engine === 'postgres' ? ['rejected', []] : ['fulfilled', ['careless.try', 'careless.confirm']],
    );
    await a.tercet.transaction(() => careful());
    expect((await a.journal()).slice(-2)).toEqual(['careful.try', 'careful.confirm']);
  });

  test('a confirm that rolls itself back and hides it is not done, and is sent again', async () => {
    const a = await (await World.create(engine)).bank();
    let runs = 0;
    const sly = a.action('sly', { confirm: (tx) => ++runs > 1 || outcomeOf(tx.raw('ROLLBACK')) });
    await a.tercet.transaction(() => sly());
    expect(a.wire.outcomes).toMatchObject([{ kind: 'failed' }, { kind: 'done' }]);
    expect(await a.journal()).toEqual(['sly.try', 'sly.confirm']);
  });

  test('nested actions share one local transaction, one at a time, and stand or fall with it', async () => {
    const a = await (await World.create(engine)).bank('bank-a', { poolMax: 1 });
    const steps: string[] = [];
    const inner = a.action('inner', {
      async try(tx, name: string) {
        steps.push(`${name} in`);
        await tx('account').select();
        steps.push(`${name} out`);
      },
    });
    let visible: unknown;
    const outer = a.action('outer', {
      async try(_tx, succeed: boolean) {
        await Promise.all([inner('x'), inner('y'), a.debit(10)]);
        visible = await a.account();
        if (!succeed) fail();
      },
    });
    await expect(a.tercet.transaction(() => outer(false))).rejects.toThrow('boom');
    expect([steps, visible, await a.journal()]).toEqual([['x in', 'x out', 'y in', 'y out'], UNTOUCHED, []]);
    expect(a.began.filter((effect) => effect.endsWith('cancel'))).toEqual([]);
    await a.tercet.transaction(() => outer(true));
    expect(await a.account()).toEqual({ balance: 90, frozen: 0 });
  });

  test("a nested action's failure rolls back the try around it, even if that catches it", async () => {
    const a = await (await World.create(engine)).bank();
    const half = a.action('half', { try: (tx) => touch(tx, 'A').then(() => fail()) });
    const outer = a.action('outer', { try: async () => void (await outcomeOf(half())) });
    const { reason } = await refused(
      a.tercet.transaction(() => outer()),
      'TRANSACTION_CANCELLED',
    );
    expect(reason).toMatchObject({ action: 'half' });
    expect([await a.account(), await a.journal()]).toEqual([UNTOUCHED, []]);
  });

  test('a wait for a connection is bounded, and names its cause', async () => {
    const a = await (await World.create(engine)).bank('bank-a', { poolMax: 1, connectionWaitMs: 1_000 });
    const [running, finish] = [gate(), gate()];
    const hog = a.action('hog', { try: () => (running.open(), finish.promise) }, { root: true });
    const hogging = hog();
    await running.promise;
    const run = a.tercet.transaction(() => a.debit(10), { wait: 'decided' });
    const error = await refused(run, 'UNAVAILABLE', /debit waited 1000 ms for a database connection.*1 root tries/);
    finish.open();
    await hogging;
    await reaches(a.tercet, error.transactionId!, 'cancelled');
    expect(await a.journal()).toEqual(['hog.try', 'hog.confirm']);
  });

  test('a wait for a lock is bounded, and names its cause', async () => {
    const a = await (await World.create(engine)).bank('bank-a', { lockWaitMs: 1_000 });
    const holder = await a.reader.transaction();
    await touch(holder, 'A');
    const run = a.tercet.transaction(() => a.debit(10), { wait: 'decided' });
    const error = await refused(run, 'UNAVAILABLE', /debit waited over 1000 ms for a lock/).finally(() =>
      holder.rollback(),
    );
    await reaches(a.tercet, error.transactionId!, 'cancelled');
    expect(await a.account()).toEqual(UNTOUCHED);
  });
});

test('confirm and cancel handlers may not call actions or start transactions', async () => {
  const a = await (await World.create()).bank();
  const root = a.action('root', {}, { root: true });
  const errors: unknown[] = [];
  const overreach = async () => {
    const starts = [a.debit(1), root(), a.tercet.transaction(fail), a.tercet.prepare(fail, { holdMs: 1_000 })];
    errors.push(...(await Promise.all(starts.map(outcomeOf))));
  };
  const step = a.action('step', { confirm: overreach, cancel: overreach });
  await a.tercet.transaction(() => step());
  await thenCancel(a.tercet, step);
  expect(errors).toMatchObject(Array(8).fill({ code: 'INVALID_ARGUMENT' }));
  expect(a.began).toEqual(['step.try', 'step.confirm', 'step.try', 'step.cancel']);
});
