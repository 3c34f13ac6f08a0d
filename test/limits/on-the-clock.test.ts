// Limits, `RetryLater` and a subscriber's retry policy, under the test kit's clock.
import { type Limits, RetryLater, Tcc, Tercet } from 'tercet';
import { Bus } from 'tercet/messaging';
import { TestCoordinator, type TestCoordinatorOptions } from 'tercet/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { describeEngines, type Engine } from '../support/databases.js';
import { fail, refused } from '../support/world.js';
import { openDatabase } from '../test-kit/support.js';
import { times } from './meter.js';

const MINUTE_MS = 60_000;
const ONE_A_MINUTE = { rate: { max: 1, perMs: MINUTE_MS } };

async function start(settings: TestCoordinatorOptions = {}, engine?: Engine) {
  const warnings: string[] = [];
  const warn = (_: object, message: string) => void warnings.push(message);
  const logger = { info() {}, warn, error: warn };
  const db = await openDatabase(engine);
  const coordinator = new TestCoordinator({ logger, ...settings });
  const tercet = new Tercet({ service: 'shop', coordinator, db, logger });
  const bus = new Bus(tercet);
  onTestFinished(() => tercet.stop().then(() => coordinator.stop()));
  await tercet.start();
  const publish = (body: unknown) => db.transaction((tx) => bus.publish(tx, 'paid', body));
  return { coordinator, db, tercet, bus, publish, warnings };
}

/** A handler that throws these in turn, and then returns. */
function throwing(...errors: Error[]) {
  const handler = (): void => {
    const error = errors[handler.calls++];
    if (error) throw error;
  };
  handler.calls = 0;
  return handler;
}

const later = (afterMs: number) => new RetryLater({ afterMs });

describe('limits', () => {
  test('a rate lets steps start as the window moves, oldest first, and none is flagged meanwhile', async () => {
    const { coordinator, tercet, warnings } = await start({ stuckAfterMs: 10_000 });
    const ran: number[] = [];
    tercet.step('call', { rate: { max: 2, perMs: MINUTE_MS }, run: (_, n: number) => void ran.push(n) });
    const pay = tercet.saga('pay', [{ name: 'call', service: 'shop' }]);
    for (let n = 0; n < 5; n++) await pay.start(n, { key: `k${n}` }).then(() => coordinator.advance(1));

    await coordinator.advance(MINUTE_MS - 6);
    expect(ran).toEqual([0, 1]);
    await coordinator.advance(2);
    expect(ran).toEqual([0, 1, 2, 3]);
    await coordinator.advance(MINUTE_MS - 2);
    expect(await tercet.status({ key: 'k4' })).toMatchObject({ status: 'trying', stuck: false });
    await coordinator.advance(1);
    expect(ran).toEqual([0, 1, 2, 3, 4]);
    expect(warnings).toEqual([]);
  });

  test('one long advance lets each window start on time', async () => {
    const { coordinator, tercet, bus, publish } = await start();
    const [run, subscriber] = [throwing(), throwing()];
    const pay = tercet.saga('pay', [{ name: 'call', ...ONE_A_MINUTE, run }]);
    bus.subscribe('paid', subscriber, ONE_A_MINUTE);
    await bus.start();
    for (let n = 0; n < 5; n++) await Promise.all([pay.start(n), publish(n)]);
    await coordinator.advance(3 * MINUTE_MS);
    expect([run.calls, subscriber.calls]).toEqual([4, 4]);
  });

  test('a concurrency needs no time to pass', async () => {
    const { coordinator, tercet } = await start();
    const run = throwing();
    const pay = tercet.saga('pay', [{ name: 'call', concurrency: 1, run }]);
    await Promise.all(times(10, (n) => pay.start(n)));
    await coordinator.settle();
    expect(run.calls).toBe(10);
  });

  test('a compensation counts and goes first, and one with nothing to undo does not wait', async () => {
    const { coordinator, tercet } = await start();
    const ran: string[] = [];
    const note = (what: string) => (_: unknown, n: number) => void ran.push(`${what} ${n}`);
    const pay = tercet.saga('pay', [
      { name: 'call', ...ONE_A_MINUTE, run: note('run'), compensate: note('undo') },
      { name: 'approved', signal: true, timeoutMs: 60 * MINUTE_MS },
    ]);
    for (let n = 0; n < 3; n++) await pay.start(n, { key: `k${n}` }).then(() => coordinator.settle());

    await tercet.cancel({ key: 'k2' });
    await tercet.cancel({ key: 'k0' });
    await coordinator.settle();
    expect((await tercet.status({ key: 'k2' }))?.status).toBe('cancelled');
    expect(ran).toEqual(['run 0']);
    await coordinator.advance(2 * MINUTE_MS);
    expect(ran).toEqual(['run 0', 'undo 0', 'run 1']);
  });

  test("an external action's confirms wait for each value apart, and are flagged all the same; its tries do not wait", async () => {
    const { coordinator, tercet } = await start({ stuckAfterMs: 10_000 });
    const confirmed: string[] = [];
    class Cards {
      @Tcc({ confirm: 'capture', cancel: 'release', external: true, ...ONE_A_MINUTE, limitBy: (card) => card })
      async hold(_card: string): Promise<void> {}
      capture(card: string): void {
        confirmed.push(card);
      }
      release(): void {}
    }
    const cards = tercet.register(new Cards());
    for (const [n, card] of ['a', 'a', 'b'].entries())
      await tercet.transaction(() => cards.hold(card), { key: `k${n}` });

    await coordinator.advance(20_000);
    expect(confirmed).toEqual(['a', 'b']);
    expect(await tercet.status({ key: 'k1' })).toMatchObject({ status: 'confirming', stuck: true });
    await coordinator.advance(MINUTE_MS);
    expect(confirmed).toEqual(['a', 'b', 'a']);
  });

  test('messages that wait are listed, as not failing', async () => {
    const { coordinator, bus, publish } = await start();
    const attempts: number[] = [];
    bus.subscribe<string>('paid', (_, { attempt }) => void attempts.push(attempt), {
      ...ONE_A_MINUTE,
      limitBy: ({ body }) => body,
    });
    await bus.start();
    await publish('a');
    const id = await publish('a');
    await publish('b');

    await coordinator.advance(1_000);
    expect((await bus.waiting()).items).toMatchObject([{ id, topic: 'paid' }]);
    expect((await bus.failing()).items).toEqual([]);
    await coordinator.advance(MINUTE_MS);
    expect(attempts).toEqual([1, 1, 1]);
  });

  test.each([
    [/no seller/, throwing(new Error('no seller'))],
    [/result of limitBy .* is an object/, () => ({})],
  ])('a limitBy that fails is the failure of its step: %s', async (message, limitBy) => {
    const { tercet } = await start();
    const run = throwing();
    const pay = tercet.saga('pay', [{ name: 'call', concurrency: 1, limitBy: limitBy as never, run }]);
    await refused(pay(1), 'TRANSACTION_CANCELLED', message);
    expect(run.calls).toBe(0);
  });

  test('a limitBy that fails is the failure of its subscriber', async () => {
    const { coordinator, bus, publish } = await start();
    const subscriber = throwing();
    bus.subscribe('paid', subscriber, { concurrency: 1, limitBy: () => fail('no seller'), retry: { attempts: 1 } });
    await bus.start();
    await publish(1);
    await coordinator.settle();
    expect((await bus.dead()).items).toMatchObject([{ error: 'no seller' }]);
    expect(subscriber.calls).toBe(0);
  });

  test('a limitBy that fails does not keep a compensation or a confirm from ending its transaction', async () => {
    const { coordinator, tercet, warnings } = await start();
    const options = { external: true, concurrency: 1, limitBy: () => fail('no seller') };
    const [compensate, confirm] = [throwing(), throwing()];
    await tercet.saga('pay', [{ name: 'call', ...options, run() {}, compensate }]).start(1, { key: 'saga' });
    const hold = tercet.action('hold', { try() {}, confirm, cancel() {} }, options);
    await tercet.transaction(() => hold(), { key: 'hold' });

    await coordinator.settle();
    expect([compensate.calls, confirm.calls]).toEqual([1, 1]);
    expect((await tercet.status({ key: 'saga' }))?.status).toBe('cancelled');
    expect((await tercet.status({ key: 'hold' }))?.status).toBe('confirmed');
    expect(warnings).toEqual(times(2, () => expect.stringContaining('limitBy failed') as unknown));
  });

  test('values of limitBy are compared as text, whatever they hold', async () => {
    const { coordinator, tercet } = await start();
    const long = 'x'.repeat(5_000);
    const distinct = [7, undefined, null, '', 'a', 'A', 'a ', "\0'💥", `${long}1`, `${long}2`];
    const values = [...distinct, '7', 7n, undefined];
    const ran: unknown[] = [];
    const pay = tercet.saga('pay', [
      { name: 'call', ...ONE_A_MINUTE, limitBy: (n) => values[n], run: (_, n: number) => void ran.push(values[n]) },
    ]);
    for (const n of values.keys()) await pay.start(n).then(() => coordinator.settle());
    expect(ran).toEqual(distinct);
  });

  test('limits that are bad, or that could not be kept, are refused when they are declared', async () => {
    const { tercet, bus } = await start();
    const run = (): void => {};
    const bad = [
      [{ concurrency: 0 }, /concurrency of/],
      [{ concurrency: '5' }, /concurrency of/],
      [{ rate: 50 }, /rate of/],
      [{ rate: { max: 5 } }, /rate.perMs of/],
      [{ rate: { max: 5, per: 1 } }, /no option "per"/],
      [{ concurrency: 1, limitBy: 'seller' }, /limitBy of/],
      [{ limitBy: run }, /limits nothing/],
    ] as unknown as [Limits<unknown[]>, RegExp][];
    const declarations = (limits: Limits<unknown[]>) => [
      () => tercet.step('s', { run, ...limits }),
      () => tercet.saga('s', [{ name: 's', run, ...limits }]),
      () => tercet.action('a', { try: run, cancel: run }, { external: true, ...limits }),
      () => bus.subscribe('t', run, limits),
    ];
    for (const [limits, message] of bad) {
      for (const declare of declarations(limits)) await refused(declare, 'INVALID_ARGUMENT', message);
    }
    await refused(
      () => tercet.action('a', { try: run, cancel: run }, { concurrency: 1 }),
      'INVALID_ARGUMENT',
      /external/,
    );
    const anothers = [{ name: 's', service: 'bank', concurrency: 1 }];
    await refused(() => tercet.saga('s', anothers), 'INVALID_ARGUMENT', /run by bank/);
    await refused(() => bus.subscribe('t', run, { retry: { attempts: 0 } }), 'INVALID_ARGUMENT', /retry.attempts/);
    await refused(() => bus.subscribe('t', run, { retry: { attempts: 2 }, retryMax: 3 }), 'INVALID_ARGUMENT', /both/);
    for (const afterMs of [NaN, -1, '5']) await refused(() => later(afterMs as number), 'INVALID_ARGUMENT', /afterMs/);
    await refused(() => later(Infinity), 'LIMIT_EXCEEDED');
  });
});

describeEngines('the table for limits', (engine) => {
  test('loses the rows that no longer count, and those of a handler that is long gone', async () => {
    const { coordinator, db, tercet } = await start({}, engine);
    const rate = { max: 1, perMs: 5_000 };
    const pay = tercet.saga('pay', [{ name: 'call', rate, limitBy: (n) => n, run: (_, n: number) => n }]);
    await Promise.all(times(3, (n) => pay.start(n)));
    await coordinator.settle();
    for (const days of [23, 25]) {
      const dueMs = coordinator.now.getTime() - days * 24 * 60 * MINUTE_MS;
      await db('tercet_limit').insert({
        line: `${days}`,
        gate: 'gone',
        version: '1',
        due_ms: dueMs,
        state: Buffer.from('{}'),
      });
    }
    expect(await db('tercet_limit')).toHaveLength(5);

    await coordinator.advance(MINUTE_MS);
    expect(await db('tercet_limit').pluck('line')).toEqual(['23']);
  });
});

describe('RetryLater', () => {
  const WAIT_MS = 10 * MINUTE_MS;

  test.each([false, true])(
    'in a step and a compensation waits that long and uses no attempt (external: %s)',
    async (external) => {
      const { coordinator, tercet, warnings } = await start();
      const [run, compensate] = [throwing(later(WAIT_MS)), throwing(later(1_000))];
      const pay = tercet.saga('pay', [
        { name: 'call', external, run, compensate },
        { name: 'last', run: throwing(new Error('no')) },
      ]);
      await pay.start(1, { key: 'k' });

      await coordinator.advance(WAIT_MS - 1);
      expect(await tercet.status({ key: 'k' })).toMatchObject({ status: 'trying', stuck: false });
      expect(run.calls).toBe(1);
      await coordinator.advance(1_001);
      expect([run.calls, compensate.calls]).toEqual([2, 2]);
      expect(await tercet.status({ key: 'k' })).toMatchObject({ status: 'cancelled', reason: { action: 'last' } });
      expect(warnings).toEqual([]);
    },
  );

  test('rolls back what the step wrote', async () => {
    const { coordinator, db, tercet } = await start();
    await db.raw('CREATE TABLE effect (n INTEGER)');
    const ask = throwing(later(1_000));
    await tercet.saga('pay', [{ name: 'call', run: (tx) => tx('effect').insert({ n: ask.calls }).then(ask) }]).start(1);
    await coordinator.advance(1_000);
    expect(await db('effect').pluck('n')).toEqual([1]);
  });

  test('a step that never stops asking is flagged', async () => {
    const { coordinator, tercet } = await start({ stuckAfterMs: 3_000 });
    await tercet.saga('pay', [{ name: 'call', run: throwing(...times(9, () => later(1_000))) }]).start(1, { key: 'k' });
    await coordinator.advance(5_000);
    expect(await tercet.status({ key: 'k' })).toMatchObject({ status: 'trying', stuck: true });
  });

  test('does not settle an earlier run whose outcome is unknown', async () => {
    const { coordinator, tercet } = await start();
    const run = throwing(Object.assign(new Error('lost'), { code: 'ECONNRESET' }), later(100), new Error('refused'));
    await tercet.saga('pay', [{ name: 'call', external: true, pointOfNoReturn: true, run }]).start(1, { key: 'k' });
    await coordinator.advance(5_000);
    expect((await tercet.status({ key: 'k' }))?.status).toBe('confirmed');
  });

  test('in a confirm and a cancel is no failure, and in a try is an error like any other', async () => {
    const { coordinator, tercet, warnings } = await start({ retryMax: 1 });
    const asked = later(1);
    const [confirm, cancel] = [throwing(later(5_000)), throwing(later(5_000))];
    const hold = tercet.action('hold', { try: throwing(), confirm, cancel });
    const refuse = tercet.action('refuse', { try: throwing(asked), cancel() {} });
    await tercet.transaction(() => hold(), { key: 'yes' });
    await expect(tercet.transaction(() => hold().then(() => refuse()))).rejects.toBe(asked);

    await coordinator.advance(5_000);
    expect([confirm.calls, cancel.calls]).toEqual([2, 2]);
    expect(await tercet.status({ key: 'yes' })).toMatchObject({ status: 'confirmed', stuck: false });
    expect(warnings).toEqual([]);
  });

  test("in a subscriber uses none of the attempts of that subscriber's own policy", async () => {
    const { coordinator, bus, publish } = await start();
    const subscriber = throwing(later(MINUTE_MS), new Error('first'), new Error('second'));
    bus.subscribe('paid', subscriber, { retry: { attempts: 2, baseMs: 10 * MINUTE_MS } });
    await bus.start();
    await publish(1);

    await coordinator.advance(MINUTE_MS - 1);
    expect(subscriber.calls).toBe(1);
    await coordinator.advance(2 * MINUTE_MS);
    expect(subscriber.calls).toBe(2);
    await coordinator.advance(20 * MINUTE_MS);
    expect((await bus.dead()).items).toMatchObject([{ failures: 2, error: 'second' }]);
  });
});
