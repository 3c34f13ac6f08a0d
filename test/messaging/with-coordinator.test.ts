import { MessageService } from 'tercet/messaging';
import { expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { thenCancel, World } from '../support/world.js';
import { byKey, foreign, interleaved, Rig } from './bus-rig.js';

describeEngines('a bus with a coordinator', (engine) => {
  async function create() {
    const { coordinator } = await World.create(engine);
    return new Rig(engine, { transport: undefined, tercet: { coordinator } });
  }

  test('the default transport carries messages in order, and their receipts', async () => {
    const rig = await create();
    const shop = await rig.node('shop', { receipts: true });
    const messages = interleaved(4, 10);
    for (const { key, body } of messages) await shop.publish('paid', body, { key });
    const stock = await rig.node('stock', { on: { paid: true } });
    await shop.untilCount(messages.length, 'outbox_history');
    expect(byKey(await stock.effects())).toEqual(byKey(messages.map(({ body }) => body)));
  });

  test("a try, a cancel and a saga's step can publish, under their transaction's id", async () => {
    const rig = await create();
    const stock = await rig.node('stock', { on: { news: true } });
    const { tercet, bus } = await rig.node('shop');
    const tell = (body: string) => () => bus.publish(tercet.tx, 'news', body, { key: 'k' });
    const hold = tercet.action('hold', { try: tell('tried'), cancel: tell('cancelled') });
    const id = await thenCancel(tercet, () => hold());
    await tercet.saga('sell', [{ name: 'sell', run: tell('sold') }])(undefined);
    await stock.expectEffects('tried', 'cancelled', 'sold');
    expect(stock.runs.map(({ correlationId }) => correlationId)).toEqual([id, id, expect.any(String)]);
  });

  test('a message from the message service is acknowledged once it is handled, and so is a duplicate', async () => {
    const rig = await create();
    const stock = await rig.node('stock', { on: { paid: true } });
    const messages = new MessageService(stock.tercet);
    const acknowledged = (id: string) =>
      until(async () => (await messages.get(id))?.state === 'acknowledged', 'the acknowledgement');
    await acknowledged((await messages.saveAndSend({ queue: 'paid', body: 'a' })).id);
    await stock.expectEffects('a');

    const mail = await rig.node('mail', { transport: rig.broker, on: { sent: true } });
    await rig.broker.deliver('mail', foreign('sent', '1', 'b'));
    await mail.expectEffects('b');
    const { id } = await messages.saveAndSend({ queue: 'nowhere', body: 'b' });
    await rig.broker.deliver('mail', foreign('sent', '1', 'b', { tercetack: id }));
    await acknowledged(id);
  });

  if (engine !== 'sqlite')
    test('busy subscribers leave connections for the transactions that they start', async () => {
      const rig = await create();
      const go = gate();
      const paid = async (_: unknown, { id }: { id: string }) => {
        await go.promise;
        await stock.tercet.transaction(() => hold(), { key: id });
      };
      const stock = await rig.node('stock', { transport: rig.broker, on: { paid }, retryMax: 1 });
      const hold: () => Promise<void> = stock.tercet.action('hold', { try() {}, cancel() {} });
      const bodies = Array.from({ length: 12 }, (_, n) => String(n));
      await rig.broker.deliver('stock', ...bodies.map((n) => foreign('paid', n, n)));
      const loneShare = 8;
      await until(() => stock.runs.length >= loneShare, 'subscribers');
      await stock.tercet.transaction(() => hold());
      expect(stock.runs).toHaveLength(loneShare);
      go.open();
      await stock.untilCount(12, 'inbox', { state: 'done' });
    });
});
