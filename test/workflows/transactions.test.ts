import { expect, test } from 'vitest';
import { describeEngines, describeLogic } from '../support/databases.js';
import { fail, InsufficientFunds, outcomeOf, reaches, refused, remote, UNTOUCHED, World } from '../support/world.js';
import { declare, untilWaiting } from './steps.js';

describeEngines('a transaction in a workflow', (engine) => {
  test('is confirmed once, and undone by its compensating step', async () => {
    const world = await World.create(engine);
    const [a, b] = [await world.bank(), await world.bank('bank-b')];
    const refund = declare(a, 'refund');
    const run = a.tercet.workflow('run', async (flow, fails: boolean) => {
      const transfer = async () => {
        await remote(a.tercet, b.tercet, () => b.credit(30));
        return a.debit(30);
      };
      const held = await flow.transaction(transfer, { compensate: { step: refund, input: 30 } });
      return fails ? fail() : held;
    });
    expect(await run(false)).toBe('held 30');
    expect([await a.account(), await b.account()]).toEqual([
      { balance: 70, frozen: 0 },
      { balance: 130, frozen: 0 },
    ]);
    await refused(run(true), 'TRANSACTION_CANCELLED');
    expect(await a.journal()).toEqual(['debit.try', 'debit.confirm', 'debit.try', 'debit.confirm', 'refund.run']);
  });
});

describeLogic('a transaction in a workflow', (engine) => {
  test('needs a compensating step or a point of no return', async () => {
    const bank = await (await World.create(engine)).bank();
    const run = bank.tercet.workflow('run', (flow) => flow.transaction(() => bank.debit(1), undefined as never));
    await refused(run(), 'TRANSACTION_CANCELLED', /needs either compensate.* or pointOfNoReturn/);
    expect(bank.began).toEqual([]);
  });

  test('that fails gives its error to the function, and leaves nothing to undo', async () => {
    const bank = await (await World.create(engine, {}, { errors: [InsufficientFunds] })).bank();
    const refund = declare(bank, 'refund');
    const run = bank.tercet.workflow('run', async (flow) => {
      const both = () => bank.debit(60).then(() => bank.debit(60));
      const error = await outcomeOf(flow.transaction(both, { compensate: { step: refund, input: 0 } }));
      fail(`caught ${error instanceof InsufficientFunds}`);
    });
    await refused(run(), 'TRANSACTION_CANCELLED', /caught true/);
    expect(await bank.account()).toEqual(UNTOUCHED);
    expect(bank.began).not.toContain('refund.run');
  });

  test('as the point of no return cannot be cancelled', async () => {
    const bank = await (await World.create(engine)).bank();
    const run = bank.tercet.workflow('run', async (flow) => {
      await flow.transaction(() => bank.debit(30), { pointOfNoReturn: true });
      await flow.signal('end');
    });
    const { transactionId } = await run.start();
    await reaches(bank.tercet, transactionId, 'confirming');
    await refused(bank.tercet.cancel(transactionId), 'CONFLICT');
    expect(await bank.account()).toEqual({ balance: 70, frozen: 0 });
  });

  test.each([
    { end: 'confirm', balance: 70 },
    { end: 'release', balance: 100 },
    { end: 'cancel the run', balance: 100 },
    { end: 'return', balance: 100 },
  ])('that is a hold leaves $balance if the run is told to $end', async ({ end, balance }) => {
    const bank = await (await World.create(engine)).bank();
    const run = bank.tercet.workflow('run', async (flow) => {
      const hold = await flow.transaction(() => bank.debit(30), { holdMs: 3_600_000 });
      const decision = await flow.signal('decision');
      if (decision === 'confirm') await hold.confirm({ pointOfNoReturn: true });
      if (decision === 'release') await hold.cancel();
    });
    const { transactionId } = await run.start();
    await untilWaiting(bank, transactionId, 'signal');
    expect(await bank.account()).toEqual({ balance: 70, frozen: 30 });
    if (end === 'cancel the run') await bank.tercet.cancel(transactionId);
    else await bank.tercet.signal(transactionId, 'decision', end);
    const outcome = await outcomeOf(run.result(transactionId, { wait: 'settled' }));
    if (end === 'return')
      expect(outcome).toMatchObject({ message: expect.stringMatching(/neither confirmed nor cancelled/) });
    expect(await bank.account()).toEqual({ balance, frozen: 0 });
  });

  test('that is a hold rejects a confirm after its end', async () => {
    const bank = await (await World.create(engine)).bank();
    const run = bank.tercet.workflow('run', async (flow) => {
      const hold = await flow.transaction(() => bank.debit(30), { holdMs: 1 });
      await flow.sleep(50);
      await hold
        .confirm({ pointOfNoReturn: true })
        .catch((error: Error) => hold.cancel().then(() => Promise.reject(error)));
    });
    await refused(run(), 'TRANSACTION_CANCELLED', /hold ended before it was confirmed/);
    expect(await bank.account()).toEqual(UNTOUCHED);
  });
});
