import { expect, test } from 'vitest';
import { receiptTopicOf } from '../../packages/messaging/receipt-format.js';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { fail } from '../support/world.js';
import { foreign, NEVER_MS, Rig } from './bus-rig.js';

const SOON = { receipts: true, resendBaseMs: 20, resendCapMs: 100 };

describeEngines('receipts', (engine) => {
  test('a message is resent until it is handled, and then moves to the history', async () => {
    const rig = new Rig(engine);
    let broken = true;
    const stock = await rig.node('stock', { retryMax: 1_000, on: { paid: () => broken && fail() } });
    const shop = await rig.node('shop', SOON);
    const id = await shop.publish('paid', { cents: 5n }, { key: 'k' });
    await until(() => rig.broker.accepted.length >= 3, 'resends');
    expect((await shop.bus.history()).items).toEqual([]);
    broken = false;
    await shop.publish('paid', 'unreported', { receipts: false, key: 'k' });
    await stock.expectEffects('*', 'unreported');
    await shop.untilCount(0, 'outbox');
    const { items } = await shop.bus.history();
    expect(items).toMatchObject([{ id, topic: 'paid', key: 'k', body: { cents: 5n }, completedBy: ['stock'] }]);
    expect(items[0]!.sends).toBeGreaterThan(1);
    expect((await shop.bus.history({ id })).items).toEqual(items);
    expect((await shop.bus.history({ id: '0'.repeat(36) })).items).toEqual([]);
  });

  test('a lost message and a lost receipt are both repaired, with one effect', async () => {
    const rig = new Rig(engine);
    const stock = await rig.node('stock', { on: { paid: true } });
    const shop = await rig.node('shop', SOON);
    const lost = new Set();
    rig.broker.fault = ({ topic }) => (!lost.has(topic) && lost.add(topic) ? { kind: 'sent' } : undefined);
    await shop.publish('paid', 'a');
    await shop.untilCount(1, 'outbox_history');
    expect(lost.size).toBe(2);
    expect(await stock.effects()).toEqual(['a']);
  });

  test('every required subscriber must report, however late it first starts, and no other counts', async () => {
    const rig = new Rig(engine, { on: { paid: true } });
    const [stock, mail] = [await rig.node('stock'), await rig.node('mail')];
    const shop = await rig.node('shop', { ...SOON, on: {} });
    await shop.publish('paid', 'a', { requiredSubscribers: ['stock', 'ledger'] });
    await Promise.all([stock.expectEffects('a'), mail.expectEffects('a')]);
    await until(async () => (await shop.db('tercet_outbox').first()).receipts?.includes('stock'), 'a receipt');
    await rig.node('ledger', { url: stock.url });
    await shop.untilCount(1, 'outbox_history');
    expect((await shop.bus.history()).items[0]?.completedBy).toEqual(['stock', 'ledger']);
  });

  test('a receipt that overtakes the confirmation of the send completes it, and a bad one is ignored', async () => {
    const rig = new Rig(engine);
    const shop = await rig.node('shop', { receipts: true, resendBaseMs: NEVER_MS });
    const confirmation = gate<{ kind: 'sent' }>();
    rig.broker.fault = () => confirmation.promise;
    const id = await shop.publish('paid', 'a', { key: 'k' });
    await until(() => rig.broker.offered.length === 1, 'the send');
    const topic = receiptTopicOf('shop');
    await rig.broker.deliver('shop', foreign(topic, '1', 'junk'), foreign(topic, '2', { id, service: 'legacy' }));
    confirmation.open({ kind: 'sent' });
    await shop.untilCount(1, 'outbox_history');
    expect(await shop.count('outbox')).toBe(0);
  });
});

test('an event cannot make its consumer publish on a topic of its choice', async () => {
  const rig = new Rig('sqlite');
  const stock = await rig.node('stock', { on: { paid: true } });
  await rig.broker.deliver('stock', foreign('paid', '0'.repeat(36), 'a', { tercetreceipt: 'refunded' }));
  await stock.expectEffects('a');
  await stock.bus.stop();
  expect(rig.broker.offered).toEqual([]);
});
