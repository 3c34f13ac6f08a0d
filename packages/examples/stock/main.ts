// The demo: an order deducts stock, by prepare, confirm and acknowledge. The code to copy is shop.ts and warehouse.ts.
import assert from 'node:assert/strict';
import { until } from '../support/child.js';
import { MessageStage, reaches } from '../support/message-stage.js';
import { check, tell } from '../support/story.js';
import type { Roles } from './demo/services.js';
import type { Order } from './shop.js';

const PRICE_CENTS = 10_00;

const script = new URL('demo/services.js', import.meta.url);
const stage = new MessageStage<Roles>('stock', 'An order deducts stock.', script);

await stage.perform(async () => {
  await stage.open(['shop', 'warehouse'], 'A coordinator, a shop and a warehouse');
  const messages = await stage.startMessageService();
  let [shop, warehouse] = await Promise.all([stage.startService('shop'), stage.startService('warehouse')]);
  await shop.db('wallet').insert({ buyer: 'ann', cents: 100_00 });
  await warehouse.db('stock').insert({ item: 'lamp', quantity: 50 });

  const orderOf = (quantity: number): Order => ({
    id: stage.id(`o${quantity}`),
    buyer: 'ann',
    item: 'lamp',
    quantity,
    cents: quantity * PRICE_CENTS,
  });
  const [plain, tooDear, unconfirmed, resent] = [orderOf(1), orderOf(20), orderOf(2), orderOf(4)];

  await shop.ask.place(plain);
  await reaches(messages, plain.id, 'acknowledged');
  tell('An order', 'ann orders 1 lamp of the 50. Its message is prepared, confirmed and acknowledged.');

  await assert.rejects(shop.ask.place(tooDear), /cannot afford/);
  await reaches(messages, tooDear.id, 'discarded');
  tell('A refused order', 'She cannot afford 20. The prepared message is discarded.');

  await shop.ask.crashAtConfirm();
  await assert.rejects(shop.ask.place(unconfirmed), /exited with SIGKILL/);
  await reaches(messages, unconfirmed.id, 'prepared');
  shop = await stage.startService('shop');
  await reaches(messages, unconfirmed.id, 'acknowledged');
  tell('No confirm', "She orders 2, and the shop dies before confirming. The shop's own check-back finds the order.");

  await warehouse.stop();
  await shop.ask.place(resent);
  await until('a resend', async () => ((await messages.get(resent.id))?.sendCount ?? 0) >= 2);
  warehouse = await stage.startService('warehouse');
  const { sendCount } = await reaches(messages, resent.id, 'acknowledged');
  tell('No acknowledgement', `She orders 4 while the warehouse is down. The message is sent ${sendCount} times.`);

  await Promise.all([shop.stop(), warehouse.stop()]);
  const placed = await shop.db('order').where({ state: 'placed' }).orderBy('id').pluck('id');
  check('The placed orders', placed, [plain.id, unconfirmed.id, resent.id]);
  check('The wallet', await shop.db('wallet').pluck('cents'), [30_00]);
  check('The stock', await warehouse.db('stock').pluck('quantity'), [43]);
  console.log('\nThe databases agree: 7 lamps were ordered and paid for, and 43 of the 50 are left.');
});
