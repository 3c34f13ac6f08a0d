import { expect, test } from 'vitest';
import {
  allConfirmed,
  expectEffects,
  newDatabase,
  proxyTo,
  serve,
  startEngine,
  startService,
  startTraffic,
} from '../coordinator-support/real-world.js';
import { type Line, recorder } from '../coordinator-support/recorder.js';
import { describeEngines } from '../support/databases.js';
import { until } from '../support/wait.js';

function describeFailover(signal: NodeJS.Signals, only?: Parameters<typeof describeEngines>[2]) {
  describeEngines(
    'a list of addresses',
    (engine) => {
      test(`rides out ${signal} to a coordinator, with transactions in flight and no error`, async () => {
        const store = await newDatabase(engine);
        const [victim, survivor] = await Promise.all([serve(store), serve(store)]);
        const toSurvivor = await proxyTo(survivor.port);
        const addresses = [victim.address, toSurvivor.address];
        // So that both services start on the victim.
        toSurvivor.refuse();
        const defaults = { connectTimeoutMs: undefined, requestTimeoutMs: undefined };
        const shop = await startService('shop', await newDatabase(engine), addresses, defaults);
        const stock = await startService('stock', await newDatabase(engine), addresses, defaults);
        toSurvivor.heal();
        const traffic = startTraffic((label) => shop.transfer(stock, label, { key: label }));
        await traffic.flows();

        await shop.tercet.transaction(async () => {
          await shop.reserve('across the signal');
          victim.child.signal(signal);
          await shop.callReserve(stock, 'across the signal');
        });
        await until(() => toSurvivor.connections >= 2, 'both services to move');
        await traffic.flows();
        if (signal === 'SIGTERM') expect(await victim.child.waitForExit()).toEqual({ code: 0, signal: null });
        // One that wakes up with stale leases and requests must do no harm.
        victim.child.signal('SIGCONT');
        await traffic.flows();

        const effects = allConfirmed(['across the signal', ...(await traffic.stop())]);
        for (const service of [shop, stock]) await expectEffects(service, effects);
      });
    },
    only,
  );
}

describeFailover('SIGKILL');
describeFailover('SIGTERM', ['sqlite', 'postgres']);
// A process that is frozen during a write keeps SQLite's one lock, and nothing can take that away.
describeFailover('SIGSTOP', ['mysql', 'postgres']);

describeEngines('coordinators on different logs', (engine) => {
  const startTwo = async () =>
    [await startEngine(await newDatabase(engine)), await startEngine(await newDatabase(engine))] as const;
  const mustShare = expect.stringContaining('must share a store');

  test('cannot serve one transaction: the join fails before its try', async () => {
    const [first, second] = await startTwo();
    const shop = await startService('shop', await newDatabase(engine), first);
    const stock = await startService('stock', await newDatabase(engine), second);
    await expect(shop.transfer(stock, 'order', { wait: 'settled' })).rejects.toMatchObject({
      code: 'CONFLICT',
      message: mustShare,
    });
    expect([await shop.effects(), await stock.effects()]).toEqual([{ order: 'try cancel' }, {}]);
  });

  test('cannot stand in for each other in a list of addresses', async () => {
    const lines: Line[] = [];
    const coordinators = (await startTwo()).map((each, index) => Object.assign(each, { label: `${index}` }));
    const options = { logger: recorder(lines), requestTimeoutMs: 1_000, connectTimeoutMs: 1_000 };
    const shop = await startService('shop', await newDatabase(engine), coordinators, options);
    await coordinators[Number(lines[0]?.coordinator)]!.stop();
    await expect(shop.tercet.transaction(() => shop.reserve('order'))).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: mustShare,
    });
    expect(await shop.effects()).toEqual({});
  });
});
