import { Decimal } from 'decimal.js';
import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { until } from '../support/wait.js';
import { fail, reaches, refused, remote, thenCancel, World } from '../support/world.js';

describeEngines('guarantees 5 and 6: one effect, however often a request arrives', (engine) => {
  test.for(['confirm', 'cancel'])('a try and its %s, each delivered many times to two instances', async (phase) => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank()];
    const twin = await world.bank('bank-a', { url: a.url });
    const banks = [a, twin, a, twin];
    const { transactionId, result } = await shop.prepare(
      () => shop.call((headers) => Promise.all(banks.map((bank) => bank.tercet.join(headers, () => bank.debit(10))))),
      { holdMs: 60_000 },
    );
    expect(result).toEqual(Array(4).fill('held 10'));
    await (phase === 'confirm' ? shop.confirm(transactionId) : shop.cancel(transactionId));
    const [work] = [...a.wire.work, ...twin.wire.work];
    const outcomes = await Promise.all(banks.map((bank) => bank.wire.deliver(work!)));
    expect(outcomes.map(({ kind }) => kind)).toEqual(Array(4).fill('done'));
    expect(await a.journal()).toEqual(['debit.try', `debit.${phase}`]);
    expect(await a.account()).toEqual({ balance: phase === 'confirm' ? 90 : 100, frozen: 0 });
  });

  test('a redelivery gives the first result, even after the confirm', async () => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank()];
    const draw = a.action('draw', { try: () => randomUUID() });
    const first = await shop.transaction(() =>
      shop.call(async (headers) => ({ headers, ticket: await a.tercet.join(headers, () => draw()) })),
    );
    expect(await a.tercet.join(first.headers, () => draw())).toBe(first.ticket);
    expect(a.began).toEqual(['draw.try', 'draw.confirm']);
  });

  test('a redelivery to another database of the service is a conflict', async () => {
    const world = await World.create(engine);
    const [shop, a, shard] = [await world.service('shop'), await world.bank(), await world.bank()];
    await shop.transaction(() =>
      shop.call(async (headers) => {
        await a.tercet.join(headers, () => a.debit(10));
        await refused(
          shard.tercet.join(headers, () => shard.debit(10)),
          'CONFLICT',
          /another database/,
        );
      }),
    );
    expect([await a.journal(), shard.began]).toEqual([['debit.try', 'debit.confirm'], []]);
  });
});

describeEngines('guarantee 9: nothing unfinished is dropped', (engine) => {
  test.for(['confirm', 'cancel'] as const)('a failing %s is flagged after 10 failures, and finished', async (phase) => {
    const world = await World.create(engine, { retryCapMs: 10 });
    const a = await world.bank();
    const flags: unknown[] = [];
    const flaky = a.action('flaky', {
      async [phase]() {
        flags.push((await a.tercet.status(a.tercet.branch.transactionId))?.stuck);
        if (flags.length <= 11) fail();
      },
    });
    const { transactionId } = await a.tercet.prepare(() => flaky(), { holdMs: 60_000 });
    expect(await a.tercet[phase](transactionId, { wait: 'settled' })).toMatchObject({ stuck: false });
    expect(flags).toEqual([...Array(10).fill(false), true, true]);
    expect(await a.journal()).toEqual(['flaky.try', `flaky.${phase}`]);
  });

  test('a stuck branch is retried slowly, and holds up no other database or transaction', async () => {
    const world = await World.create(engine, { retryMax: 2, stuckRetryMs: 3_600_000 });
    const [a, b] = [await world.bank('bank-a'), await world.bank('bank-b')];
    const broken = a.action('broken', { confirm: () => fail('disk full') });
    const id = await a.tercet.transaction(
      async () => {
        await broken();
        await a.credit(5);
        await remote(a.tercet, b.tercet, () => b.debit(10));
        return a.tercet.transactionId!;
      },
      { wait: 'decided' },
    );
    await until(async () => (await a.tercet.status(id))?.stuck, 'the flag');
    await until(async () => (await world.show(id)).branches[2]?.state === 'done', "the other bank's confirm");
    await a.tercet.transaction(() => a.debit(1), { wait: 'settled' });
    const { status, createdMs, branches } = await world.show(id);
    expect(status).toBe('confirming');
    expect(branches).toMatchObject([{ failures: 2, lastError: 'disk full' }, { state: 'blocked' }, { state: 'done' }]);
    expect(branches[0]!.dueMs! - createdMs).toBeGreaterThan(1_000_000);
  });

  test('time offline uses up no attempts, though work that waits long is flagged', async () => {
    const world = await World.create(engine, { retryMax: 1, stuckAfterMs: 200 });
    const [shop, a] = [await world.service('shop'), await world.bank()];
    const id = await thenCancel(shop, () => remote(shop, a.tercet, () => a.debit(10)).then(() => a.tercet.stop()), {
      wait: 'decided',
    });
    await until(async () => (await shop.status(id))?.stuck, 'the flag');
    expect((await world.show(id)).branches).toMatchObject([{ state: 'waiting', failures: 0 }]);
    await a.tercet.start();
    await reaches(shop, id, 'cancelled');
    expect(await a.journal()).toEqual(['debit.try', 'debit.cancel']);
  });

  test('on one database confirms run in order and cancels in reverse, even when one fails at first', async () => {
    const a = await (await World.create(engine)).bank();
    let calls = 0;
    const failEveryOtherTime = () => ++calls % 2 === 0 || fail();
    const steps = [
      a.action('z', { confirm: failEveryOtherTime }),
      a.action('x'),
      a.action('y', { cancel: failEveryOtherTime }),
    ];
    const reserve = async () => {
      for (const step of steps) await step();
    };
    await a.tercet.transaction(reserve);
    await thenCancel(a.tercet, reserve);
    const phaseTwo = (await a.journal()).filter((effect) => !effect.endsWith('try'));
    expect(phaseTwo).toEqual(['z.confirm', 'x.confirm', 'y.confirm', 'y.cancel', 'x.cancel', 'z.cancel']);
  });
});

describeEngines('guarantee 10: values arrive as they left', (engine) => {
  const classes = [{ name: 'Decimal', type: Decimal, encode: String, decode: (text: string) => new Decimal(text) }];
  const sample = () => ({
    text: "nul \0, quote ' ? \\ 😀 \ud800",
    numbers: [0.1, -0, NaN, 2n ** 80n],
    when: new Date('2031-02-03T04:05:06.007Z'),
    bytes: [Buffer.from([0, 255]), new Uint8Array([1, 2])],
    absent: undefined,
    nothing: null,
    map: new Map([[1n, new Set(['a'])]]),
    price: new Decimal('12345678901234567890.000000001'),
  });

  test('in the try, a redelivery, the confirm, the cancel and a repeat of the key', async () => {
    const world = await World.create(engine, {}, { classes });
    const [shop, a] = [await world.service('shop'), await world.bank()];
    const seen: unknown[] = [];
    const note = (_tx: unknown, value: unknown) => seen.push(value, a.tercet.branch.result);
    const echo = a.action<[unknown]>('echo', {
      try: (_tx, value: unknown) => (seen.push(value), value),
      confirm: note,
      cancel: note,
    });
    const twice = () =>
      shop.call(async (headers) => {
        seen.push(await a.tercet.join(headers, () => echo(sample())));
        return a.tercet.join(headers, () => echo(sample()));
      });
    const key = randomUUID();
    seen.push(await shop.transaction(twice, { key }), await shop.transaction(fail, { key }));
    await thenCancel(shop, twice);
    expect(seen).toStrictEqual(Array.from({ length: 10 }, sample));
  });

  test('up to nearly a mebibyte, and as they were at the call, whoever changes them later', async () => {
    const a = await (await World.create(engine)).bank();
    const big = "'\\é".repeat(190_000);
    let confirmed: unknown[] = [];
    const keep = a.action('keep', {
      try: (_tx, list: string[]) => list.splice(0).join(),
      confirm: (_tx, list) => (confirmed = [list.join(), a.tercet.branch.result]),
    });
    await a.tercet.transaction(() => {
      const list = [big];
      const kept = keep(list);
      list.push('late');
      return kept;
    });
    expect(confirmed.map((text) => text === big)).toEqual([true, true]);
  });

  test('anything else is refused with no effect, as an argument or as a result', async () => {
    const a = await (await World.create(engine)).bank();
    const [take, give] = [a.action('take'), a.action('give', { try: () => new Decimal(1) })];
    await refused(
      a.tercet.transaction(() => take(new Decimal(1))),
      'INVALID_ARGUMENT',
      /arguments of take/,
    );
    await refused(
      a.tercet.transaction(() => give()),
      'INVALID_ARGUMENT',
      /result of give/,
    );
    expect([a.began, await a.journal()]).toEqual([['give.try'], []]);
  });
});
