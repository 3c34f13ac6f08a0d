import { PermanentError } from 'tercet';
import { expect, test } from 'vitest';
import { receiptTopicOf } from '../../packages/model/message/receipt.js';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { fail } from '../support/world.js';
import { eventIn, foreign, NEVER_MS, Rig } from './bus-rig.js';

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

  test("a resend for another's receipt leaves alone those that have handled the message and purged its record", async () => {
    const rig = new Rig(engine, { on: { paid: true }, tercet: { retentionMs: 20 } });
    const [stock, mail] = [await rig.node('stock'), await rig.node('mail')];
    const shop = await rig.node('shop', { receipts: true, resendBaseMs: NEVER_MS, on: {} });
    const options = { key: 'k', requiredSubscribers: ['stock', 'away from home'] };
    const id = await shop.publish('paid', 'a', options);
    await until(async () => (await shop.bus.outbox({ id })).items[0]?.awaiting.length === 1, 'the receipt');
    for (const node of [stock, mail]) await node.untilCount(1, 'inbox_horizon');

    await shop.db('tercet_outbox').update({ due_ms: 0 });
    await until(async () => (await shop.bus.outbox({ id })).items[0]?.sends === 2, 'the resend');
    await shop.publish('paid', 'b', options);
    for (const node of [stock, mail]) await node.expectEffects('a', 'b');
    const resend = rig.broker.accepted.findLast((message) => message.id === id)!;
    expect(eventIn(resend).tercetawaits).toBe(`${id} away%20from%20home`);

    // One that is awaited, or that inherited the attribute, may never have been handled.
    const time = '2001-01-01T00:00:00Z';
    const awaited = foreign('paid', 'awaited', 'x', { time, tercetawaits: 'awaited stock' });
    await rig.broker.deliver('stock', awaited, foreign('paid', 'copied', 'x', { time, tercetawaits: `${id} ledger` }));
    await stock.untilDead(2);
  });

  test('each resend restarts the retention of its record, and a discarded message is remembered for good', async () => {
    const rig = new Rig(engine);
    const refuse = (_: unknown, { body }: { body: unknown }) => {
      if (body === 'bad') throw new PermanentError('refused');
    };
    const stock = await rig.node('stock', { on: { paid: refuse } });
    const asking = { time: '2001-01-01T00:00:00Z', tercetreceipt: receiptTopicOf('shop') };
    const [good, bad] = ['good', 'bad'].map((id) => foreign('paid', id, id, asking));
    await rig.broker.deliver('stock', good!, bad!);
    await stock.bus.discard((await stock.untilDead(1))[0]!.ref);
    await stock.untilCount(1, 'inbox', { state: 'done' });
    await stock.db('tercet_inbox').where({ state: 'done' }).update({ due_ms: 1 });
    await rig.broker.deliver('stock', good!);
    expect(await stock.count('inbox', { due_ms: 1 })).toBe(0);

    await stock.bus.stop();
    const later = await rig.node('stock', { url: stock.url, on: { paid: refuse }, tercet: { retentionMs: 20 } });
    await later.untilCount(0, 'inbox', { state: 'done' });
    await rig.broker.deliver('stock', bad!);
    expect(await later.db('tercet_inbox').pluck('state')).toEqual(['dropped']);
  });

  test('a publisher lists its outbox, and gives up a message that awaits receipts or holds up its key', async () => {
    const rig = new Rig(engine);
    const stock = await rig.node('stock', { on: { paid: true } });
    const shop = await rig.node('shop', { ...SOON, subscriberWaitMs: NEVER_MS });
    const awaiting = await shop.publish('paid', 'a', { requiredSubscribers: ['stock', 'ledger'] });
    const unheard = await shop.publish('unheard', 'b', { key: 'k' });
    const behind = await shop.publish('paid', 'c', { key: 'k', receipts: false });
    const other = await rig.node('other', { url: shop.url, start: false });
    await until(async () => {
      const [first, second] = (await shop.bus.outbox()).items;
      return first!.sends > 0 && first!.awaiting.length === 1 && second!.error;
    }, 'the first attempts');

    const page = await shop.bus.outbox({ limit: 2 });
    expect(page.items).toMatchObject([
      { id: awaiting, topic: 'paid', awaiting: ['ledger'], error: undefined },
      { id: unheard, key: 'k', sends: 0, error: 'No service subscribes to the topic.' },
    ]);
    expect((await shop.bus.outbox({ after: page.next })).items).toMatchObject([{ id: behind }]);
    expect((await other.bus.outbox()).items).toEqual([]);
    await expect(other.bus.giveUp(unheard)).rejects.toMatchObject({ code: 'NOT_FOUND' });

    await shop.untilCount(1, 'outbox', { due_ms: Number.MAX_SAFE_INTEGER });
    expect(eventIn(await shop.bus.giveUp(unheard)).data).toBe('b');
    await stock.expectEffects('a', 'c');
    await shop.bus.giveUp(awaiting);
    await shop.untilCount(0, 'outbox');
    await expect(shop.bus.giveUp(awaiting)).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await expect(shop.bus.giveUp('1 OR 1')).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });

  test.each([{ details: Buffer.from('{') }, { event: null }])(
    'a damaged row of the outbox holds up only its key, and says so: %j',
    async (damage) => {
      const rig = new Rig(engine);
      const stock = await rig.node('stock', { on: { paid: true } });
      const shop = await rig.node('shop', { start: false });
      const id = await shop.publish('paid', 'damaged', { key: 'k' });
      await shop.publish('paid', 'behind', { key: 'k' });
      await shop.publish('paid', 'beside');
      await shop.db('tercet_outbox').where({ id }).update(damage);
      await shop.bus.start();
      await stock.expectEffects('beside');
      expect(await until(async () => (await shop.bus.outbox({ id })).items[0]?.error, 'its error')).toMatch(/damaged/);
      await shop.bus.giveUp(id);
      await stock.expectEffects('beside', 'behind');
    },
  );
});

test('an event cannot make its consumer publish on a topic of its choice', async () => {
  const rig = new Rig('sqlite');
  const stock = await rig.node('stock', { on: { paid: true } });
  await rig.broker.deliver('stock', foreign('paid', '0'.repeat(36), 'a', { tercetreceipt: 'refunded' }));
  await stock.expectEffects('a');
  await stock.bus.stop();
  expect(rig.broker.offered).toEqual([]);
});
