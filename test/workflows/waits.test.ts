import { expect, test } from 'vitest';
import { hold } from '../sagas/steps.js';
import { describeLogic } from '../support/databases.js';
import { refused, World } from '../support/world.js';
import { declare, untilWaiting } from './steps.js';

describeLogic('the waits of a workflow', (engine) => {
  test('a sleep lasts its time, through a restart of everything', async () => {
    const world = await World.create(engine);
    const define = ({ tercet }: typeof first) =>
      tercet.workflow('nap', async (flow) => {
        const before = await flow.now();
        await flow.sleep(1_000);
        return (await flow.now()).getTime() - before.getTime();
      });
    const first = await world.bank();
    const { transactionId } = await define(first).start();
    await Promise.all([first.tercet.stop(), world.coordinator.stop()]);
    world.coordinator = await world.addCoordinator();
    // The log's clock is read over a connection, and so is a few milliseconds off.
    expect(await define(await world.bank('bank-a', { url: first.url })).result(transactionId)).toBeGreaterThan(900);
  });

  test('a signal gives its value, true if it has none, and undefined at its timeout', async () => {
    const bank = await (await World.create(engine)).bank();
    const run = bank.tercet.workflow('run', async (flow) => [
      await flow.signal('late', { timeoutMs: -0.5 }),
      await flow.signal('value'),
      await flow.signal('bare'),
      await flow.signal('no'),
    ]);
    const { transactionId } = await run.start();
    await bank.tercet.signal(transactionId, 'bare');
    await bank.tercet.signal(transactionId, 'no', false);
    await untilWaiting(bank, transactionId, 'signal');
    expect(await bank.tercet.signal(transactionId, 'value', 5n)).toMatchObject({ accepted: true });
    expect(await run.result(transactionId)).toEqual([undefined, 5n, true, false]);
    expect(await bank.tercet.signal(transactionId, 'late', 1)).toMatchObject({ accepted: false });
    expect(await bank.tercet.signal(transactionId, 'value', 6n)).toMatchObject({ accepted: false, standingValue: 5n });
  });

  test('waiting on a name twice is an error', async () => {
    const bank = await (await World.create(engine)).bank();
    const run = bank.tercet.workflow('run', async (flow) => {
      for (let count = 0; count < 2; count++) await flow.signal('approval', { timeoutMs: 1 });
    });
    await refused(run(), 'TRANSACTION_CANCELLED', /already waited for the signal "approval"/);
  });

  test('an early signal is checked against from when it is used, and a forbidden one displaces nothing', async () => {
    const world = await World.create(engine);
    const bank = await world.bank();
    const [stranger, office] = [await world.service('stranger'), await world.service('office')];
    const first = hold();
    const a = declare(bank, 'a', { external: true, run: first.hook });
    const run = bank.tercet.workflow('run', async (flow) => {
      await flow.step(a, 0);
      const from = ['office'];
      return [
        await flow.signal('both', { from }),
        await flow.signal('forged', { from, timeoutMs: 20 }),
        await flow.signal('open', { from }),
      ];
    });
    const { transactionId } = await run.start();
    for (const name of ['both', 'forged']) await stranger.signal(transactionId, name, 'forged');
    for (const value of ['real', 'second']) await office.signal(transactionId, 'both', value);
    first.release();
    await expect
      .poll(async () => (await bank.tercet.status(transactionId))?.steps?.[0]?.name, { timeout: 30_000 })
      .toBe('open');
    await refused(stranger.signal(transactionId, 'open'), 'PERMISSION_DENIED');
    await office.signal(transactionId, 'open', 'real');
    expect(await run.result(transactionId)).toEqual(['real', undefined, 'real']);
  });

  test('a race of a signal and a sleep ends with the first, and the other is dropped', async () => {
    const bank = await (await World.create(engine)).bank();
    const run = bank.tercet.workflow('run', (flow) => Promise.race([flow.signal('stop'), flow.sleep(3_600_000)]));
    const { transactionId } = await run.start();
    await untilWaiting(bank, transactionId, 'sleep');
    await bank.tercet.signal(transactionId, 'stop', 'now');
    expect(await run.result(transactionId)).toBe('now');
  });

  test('a recorded value is made from the variables as they are at its call', async () => {
    const { tercet } = await (await World.create(engine)).bank();
    const run = tercet.workflow('run', (flow) => {
      let sum = 0;
      return Promise.all([1, 2, 3].map((cents) => ((sum += cents), flow.record('sum', () => sum))));
    });
    expect(await run()).toEqual([1, 3, 6]);
  });

  test('a recorded value is made once', async () => {
    const bank = await (await World.create(engine)).bank();
    let made = 0;
    const echo = bank.tercet.step('echo', { run: (_tx, id: number) => id });
    const run = bank.tercet.workflow('run', async (flow) => {
      const id = await flow.record('id', () => ++made);
      return [await flow.step(echo, id), await flow.step(echo, id)];
    });
    expect(await run()).toEqual([1, 1]);
    expect(made).toBe(1);
  });
});
