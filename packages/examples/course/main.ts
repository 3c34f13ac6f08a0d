// The demo: paying for a course enrols the buyer, through the outbox. The code to copy is orders.ts and courses.ts.
import assert from 'node:assert/strict';
import type { CompletedMessage } from 'tercet/messaging';
import { until } from '../support/child.js';
import { MessageStage } from '../support/message-stage.js';
import { check, tell } from '../support/story.js';
import type { Roles } from './demo/services.js';
import type { Order } from './orders.js';

const PRICE_CENTS = 40_00;

const script = new URL('demo/services.js', import.meta.url);
const stage = new MessageStage<Roles>('course', 'Paying for a course enrols the buyer.', script);

await stage.perform(async () => {
  await stage.open(['orders', 'courses'], 'An order service and a course service');
  if (!stage.broker) await stage.startCoordinator();
  let orders = await stage.startService('orders');
  await orders.db('wallet').insert([
    { buyer: 'ann', cents: 100_00 },
    { buyer: 'bob', cents: 100_00 },
    { buyer: 'cy', cents: 5_00 },
  ]);

  const orderOf = (buyer: string): Order => ({ id: stage.id(buyer), buyer, course: 'SQL', cents: PRICE_CENTS });
  const [ann, bob, cy] = [orderOf('ann'), orderOf('bob'), orderOf('cy')];
  const completed = ({ id }: Order): Promise<CompletedMessage> =>
    until(`the receipt for ${id}`, async () =>
      (await orders.ask.history()).find(({ body }) => (body as Order).id === id),
    );

  await orders.ask.pay(ann);
  await until('a resend', () => orders.db('tercet_outbox').where('sends', '>=', 2).first<object | undefined>('sends'));
  check('The history before any receipt', await orders.ask.history(), []);
  tell('No receipt yet', 'ann pays before the course service has ever run. Her message stays pending, and is resent.');

  const courses = await stage.startService('courses');
  const { sends, completedBy } = await completed(ann);
  check('The receipts', completedBy, ['demo-courses']);
  tell('A receipt', `The course service starts and enrols her. Sent ${sends} times, the message moves to the history.`);

  await assert.rejects(orders.ask.pay(cy), /cannot afford/);
  tell('A rollback', 'cy cannot afford the course. The message is rolled back with the order.');

  await orders.ask.pay(bob);
  await orders.kill();
  orders = await stage.startService('orders');
  await completed(bob);
  tell('A crash', 'bob pays, and the order service is killed. Restarted, it sees his message through.');

  const history = (await orders.ask.history()).map(({ body }) => (body as Order).id);
  await orders.stop();
  await courses.stop();
  const paid = [ann.id, bob.id];
  check('The paid orders', await orders.db('paid_order').orderBy('id').pluck('id'), paid);
  check('The enrolments', await courses.db('enrolment').orderBy('order_id').pluck('order_id'), paid);
  check('The history', history.sort(), paid);
  check('The wallets', await orders.db('wallet').orderBy('buyer').pluck('cents'), [60_00, 60_00, 5_00]);
  check('The pending messages', await orders.db('tercet_outbox').pluck('topic'), []);
  console.log('\nThe databases agree: 2 paid orders, 2 enrolments, 2 messages in the history and none pending.');
});
