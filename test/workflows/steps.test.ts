import { type Flow, PermanentError, type StepHandle } from 'tercet';
import { expect, expectTypeOf, test } from 'vitest';
import { hold } from '../sagas/steps.js';
import { describeEngines, describeLogic } from '../support/databases.js';
import { until } from '../support/wait.js';
import { fail, InsufficientFunds, outcomeOf, reaches, refused, World } from '../support/world.js';
import { declare, untilStuck, untilWaiting } from './steps.js';

describeEngines('a workflow', (engine) => {
  test('loops, branches and resolves to its result, once for its key', async () => {
    const bank = await (await World.create(engine)).bank();
    const pay = bank.tercet.step('pay', {
      async run(tx, cents: number) {
        await tx('account').where({ id: 'A' }).increment('balance', cents);
        return BigInt(cents);
      },
    });
    const payout = bank.tercet.workflow('payout', async (flow, shares: number[]) => {
      let total = 0n;
      for (const cents of shares) if (cents > 0) total += await flow.step(pay, cents);
      return total;
    });
    expectTypeOf(payout).returns.resolves.toEqualTypeOf<bigint>();
    for (let repeat = 0; repeat < 2; repeat++) expect(await payout([5, 0, 5, 7], { key: 'k' })).toBe(17n);
    await refused(payout([1], { key: 'k' }), 'CONFLICT');
    expect(await bank.account()).toEqual({ balance: 117, frozen: 0 });
  });

  test('that throws compensates in reverse what committed, and nothing else', async () => {
    const bank = await (await World.create(engine)).bank();
    const [a, b, broken] = [declare(bank, 'a'), declare(bank, 'b'), declare(bank, 'broken', { run: () => fail() })];
    const run = bank.tercet.workflow('run', async (flow) => {
      await flow.step(a, 0);
      await flow.step(broken, 0).catch(() => {});
      await flow.step(b, 0);
      await flow.step(a, 1);
      fail('out of stock');
    });
    await refused(run(), 'TRANSACTION_CANCELLED', /out of stock/);
    expect(await bank.journal()).toEqual(['a.run', 'b.run', 'a.run', 'a.compensate', 'b.compensate', 'a.compensate']);
  });
});

describeLogic('the steps of a workflow', (engine) => {
  test('give their errors to the function, which may go on', async () => {
    const bank = await (await World.create(engine, {}, { errors: [InsufficientFunds] })).bank();
    const card = declare(bank, 'card', { run: () => Promise.reject(new InsufficientFunds('card')) });
    const cheque = declare(bank, 'cheque', { run: () => fail('bounced') });
    const cash = declare(bank, 'cash');
    const pay = bank.tercet.workflow('pay', async (flow, catches: boolean) => {
      if (!catches) return flow.step(card, 0);
      const typed = await outcomeOf(flow.step(card, 0, { retry: { attempts: 2, baseMs: 1 } }));
      const plain = await outcomeOf(flow.step(cheque, 0));
      return [typed instanceof InsufficientFunds, (plain as Error).message, await flow.step(cash, 0)];
    });
    expect(await pay(true)).toEqual([true, 'bounced', 'cash']);
    expect(bank.began).toEqual(['card.run', 'card.run', 'cheque.run', 'cash.run']);
    expect(await bank.journal()).toEqual(['cash.run']);
    await expect(pay(false)).rejects.toBeInstanceOf(InsufficientFunds);
  });

  test('that are external are compensated once begun, even if their error was caught', async () => {
    const bank = await (await World.create(engine)).bank();
    const charge = declare(bank, 'charge', { external: true, run: () => fail('declined') });
    const run = bank.tercet.workflow('run', async (flow) => {
      await flow.step(charge, 0).catch(() => {});
      fail();
    });
    await refused(run(), 'TRANSACTION_CANCELLED');
    expect(bank.began).toEqual(['charge.run', 'charge.compensate']);
  });

  test('that are external and lose their reply are run again, and the function hears nothing of it', async () => {
    const bank = await (await World.create(engine)).bank();
    const keys: string[] = [];
    const lost = Object.assign(new Error('lost'), { code: 'ECONNRESET' });
    const run = () => (keys.push(bank.tercet.branch.idempotencyKey) === 1 ? Promise.reject(lost) : 'paid');
    const charge = declare(bank, 'charge', { external: true, run });
    const pay = bank.tercet.workflow('pay', (flow) => flow.step(charge, 0).catch(() => 'unpaid'));
    expect(await pay()).toBe('paid');
    expect(keys).toEqual([keys[0], keys[0]]);
  });

  test('run side by side, and every replay sees them end in their first order', async () => {
    const bank = await (await World.create(engine)).bank();
    const slowly = hold();
    const slow = declare(bank, 'slow', { external: true, run: slowly.hook });
    const [fast, after] = [declare(bank, 'fast'), declare(bank, 'after', { run: (_tx, input) => input })];
    const race = bank.tercet.workflow('race', async (flow) => {
      const ended: string[] = [];
      const run = async (handle: StepHandle) => {
        await flow.step(handle, 0);
        ended.push(await flow.step(after, handle.step));
      };
      await Promise.all([run(slow), run(fast)]);
      return ended;
    });
    const result = race();
    await until(async () => (await bank.journal()).includes('after.run'), 'the fast branch');
    slowly.release();
    expect(await result).toEqual(['fast', 'slow']);
  });

  test("may be another service's, and are undone by the coordinator when the workflow's code is gone", async () => {
    const world = await World.create(engine);
    const [shop, hotels] = [await world.bank('shop'), await world.bank('hotels')];
    declare(hotels, 'book');
    const trip = shop.tercet.workflow('trip', async (flow) => {
      await flow.step({ service: 'hotels', step: 'book' }, 'ann');
      await flow.signal('paid');
    });
    const { transactionId } = await trip.start();
    await untilWaiting(shop, transactionId, 'signal');
    await shop.tercet.stop();
    await (await world.service('shop')).cancel(transactionId, { wait: 'settled' });
    expect(await hotels.journal()).toEqual(['book.run', 'book.compensate']);
  });

  test('are undone at the timeout, also one that is running', async () => {
    const bank = await (await World.create(engine)).bank();
    const a = declare(bank, 'a');
    const run = bank.tercet.workflow('run', (flow) => flow.step(a, 0).then(() => flow.sleep(60_000)));
    const error = await refused(run(undefined, { timeoutMs: 1_000 }), 'TRANSACTION_CANCELLED');
    expect(error.reason?.kind).toBe('timeout');
    expect([[], ['a.run', 'a.compensate']]).toContainEqual(await bank.journal());
  });

  test('past the point of no return are retried for ever, and a throw there flags the run stuck', async () => {
    const bank = await (await World.create(engine)).bank();
    let isBroken = true;
    let mails = 0;
    const pay = declare(bank, 'pay');
    const mail = declare(bank, 'mail', { run: () => (++mails < 3 ? fail() : 'sent') });
    const run = bank.tercet.workflow('run', async (flow) => {
      await flow.step(pay, 0, { pointOfNoReturn: true });
      const sent = await flow.step(mail, 0);
      return isBroken ? fail('a bug') : sent;
    });
    const { transactionId } = await run.start();
    expect(await untilStuck(bank, transactionId)).toMatch(/past its point of no return.*a bug/);
    await refused(bank.tercet.cancel(transactionId), 'CONFLICT');
    isBroken = false;
    expect(await run.result(transactionId)).toBe('sent');
    expect(await bank.journal()).toEqual(['pay.run', 'mail.run']);
  });

  test('refuse a point of no return beside another step', async () => {
    const bank = await (await World.create(engine)).bank();
    const a = declare(bank, 'a');
    const run = bank.tercet.workflow('run', (flow) =>
      Promise.all([flow.step(a, 0), flow.step(a, 1, { pointOfNoReturn: true })]),
    );
    await refused(run(), 'TRANSACTION_CANCELLED', /Let it run alone/);
    expect(await bank.journal()).toEqual([]);
  });

  test('that the function forgot to await still run, and their failure cancels the run', async () => {
    const bank = await (await World.create(engine)).bank();
    const a = declare(bank, 'a', { run: (_tx, fails) => fails && Promise.reject(new PermanentError('no')) });
    const run = bank.tercet.workflow('run', (flow, fails: boolean) => void flow.step(a, fails));
    await run(false);
    await refused(run(true), 'TRANSACTION_CANCELLED', /no/);
    expect(await bank.journal()).toEqual(['a.run']);
  });

  test.each<[string, (flow: Flow, bad: StepHandle, good: StepHandle) => Promise<unknown>, string]>([
    [
      'that is handled turns later does no harm',
      async (flow, bad) => {
        const helper = (async () => void (await flow.step(bad, 0)))();
        const both = Promise.all([flow.step(bad, 1)]);
        await flow.sleep(300);
        await helper.catch(() => {});
        try {
          await both;
        } catch {
          await flow.now();
        }
      },
      'confirmed',
    ],
    [
      'in a helper that nothing awaits cancels the run',
      (flow, bad) => (void (async () => flow.step(bad, 0))(), flow.sleep(300)),
      'cancelled',
    ],
    [
      'that only passes a finally cancels the run',
      (flow, bad) => Promise.resolve(void flow.step(bad, 0).finally(() => {})),
      'cancelled',
    ],
    [
      'that loses a Promise.any does no harm',
      (flow, bad, good) => Promise.any([flow.step(good, 0), flow.step(bad, 0)]),
      'confirmed',
    ],
    [
      'that is caught after the return does no harm',
      (flow, bad) => Promise.resolve(void flow.step(bad, 0).catch(() => {})),
      'confirmed',
    ],
    [
      'behind a first one does no harm',
      (flow, bad) => Promise.all([flow.step(bad, 0), flow.step(bad, 1)]).catch(() => {}),
      'confirmed',
    ],
    [
      'that is settled does no harm',
      (flow, bad) => Promise.allSettled([(async () => flow.step(bad, 0))()]).then(() => {}),
      'confirmed',
    ],
  ])('an error %s', async (_, code, status) => {
    const bank = await (await World.create(engine)).bank();
    const [bad, good] = [declare(bank, 'bad', { run: () => fail() }), declare(bank, 'good')];
    const run = bank.tercet.workflow('run', (flow) => code(flow, bad, good));
    const { transactionId } = await run.start();
    await outcomeOf(run.result(transactionId, { wait: 'settled' }));
    expect(await bank.tercet.status(transactionId)).toMatchObject({ status });
  });

  test('cannot commit once the function has heard of their error', async () => {
    const bank = await (await World.create(engine)).bank();
    const flaky = declare(bank, 'flaky', { run: () => bank.began.length === 1 && fail() });
    const run = bank.tercet.workflow('run', (flow) => flow.step(flaky, 0).catch(() => 'failed'));
    expect(await run()).toBe('failed');
    const lateCopy = bank.wire.work.find(({ action, phase }) => action === 'flaky' && phase === 'run')!;
    const { workId: _, ...work } = lateCopy;
    expect(await bank.wire.deliver(work)).toMatchObject({ kind: 'rejected' });
    expect(await bank.journal()).toEqual([]);
  });

  test('refuse options in the place of their input', async () => {
    const bank = await (await World.create(engine)).bank();
    const ship = declare(bank, 'ship');
    const run = bank.tercet.workflow('run', (flow, isInput: boolean) =>
      flow.step(ship, { pointOfNoReturn: true }, isInput ? {} : undefined),
    );
    await refused(run(false), 'TRANSACTION_CANCELLED', /Options come third/);
    expect(await run(true)).toBe('ship');
  });

  test('may be more than run at once', async () => {
    const bank = await (await World.create(engine)).bank();
    const echo = bank.tercet.step('echo', { run: (_tx, number: number) => number });
    const numbers = Array.from({ length: 250 }, (_, index) => index);
    const run = bank.tercet.workflow('run', (flow) => Promise.all(numbers.map((number) => flow.step(echo, number))));
    expect(await run()).toEqual(numbers);
  });

  test('go on in another instance, which reads a long history in pages', async () => {
    const world = await World.create(engine);
    const large = 'x'.repeat(100_000);
    const define = (bank: typeof first) => {
      const a = declare(bank, 'a');
      return bank.tercet.workflow('run', async (flow) => {
        for (let count = 0; count < 25; count++) await flow.step(a, large);
        return [await flow.signal('go'), await flow.step(a, 0)];
      });
    };
    const first = await world.bank();
    const { transactionId } = await define(first).start();
    await untilWaiting(first, transactionId, 'signal');
    await Promise.all([first.tercet.stop(), world.coordinator.stop()]);
    world.coordinator = await world.addCoordinator();
    const second = await world.bank('bank-a', { url: first.url });
    const run = define(second);
    await second.tercet.signal(transactionId, 'go');
    expect(await run.result(transactionId)).toEqual([true, 'a']);
    expect(second.began).toEqual(['a.run']);
  });

  test('have their values encrypted, and still replay', async () => {
    const encryption = { keys: [{ name: 'k', key: Buffer.alloc(32, 1) }] };
    const bank = await (await World.create(engine, {}, { encryption })).bank();
    const echo = bank.tercet.step('echo', { run: (_tx, card: string) => card });
    const run = bank.tercet.workflow('run', async (flow, card: string) => flow.step(echo, await flow.step(echo, card)));
    const { transactionId } = await run.start('4111');
    await reaches(bank.tercet, transactionId, 'confirmed');
    expect(await run.result(transactionId)).toBe('4111');
    expect(bank.wire.work.some(({ payload }) => Buffer.from(payload).includes('4111'))).toBe(false);
  });
});
