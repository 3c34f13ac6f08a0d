import { expect, onTestFinished, test } from 'vitest';
import { describeDialects } from '../support/databases.js';
import { spawnNode } from '../support/process.js';
import { foreign, Rig } from './bus-rig.js';

describeDialects('an instance that is killed', (engine) => {
  test('leaves what it was sending and handling to another, in order', { timeout: 120_000 }, async () => {
    const rig = new Rig(engine);
    const stock = await rig.node('stock', { on: { shipped: true } });
    const shop = await rig.node('shop', { on: { other: true } });
    rig.broker.fault = () => ({ kind: 'noSubscriber' });
    await shop.bus.stop();
    for (const body of ['a', 'b']) await shop.publish('shipped', body, { key: 'k' });
    const child = spawnNode(new URL('stalling-instance.ts', import.meta.url), [shop.url]);
    onTestFinished(() => child.kill());
    await child.waitForLine('sending', 60_000);
    await shop.bus.start();
    await rig.broker.deliver('shop', ...['x', 'y'].map((id) => foreign('paid', id, id, { partitionkey: 'k' })));
    await child.waitForLine('handling');
    await child.kill();

    rig.broker.fault = () => undefined;
    const heir = await rig.node('shop', { url: shop.url, on: { paid: true } });
    await stock.expectEffects('a', 'b');
    await heir.expectEffects('x', 'y');
    expect(heir.runs.map(({ attempt }) => attempt)).toEqual([1, 1]);
  });
});
