// The demo: a checkout across three NestJS services. The code to copy is in order/, stock/ and payment/.
import { Command } from 'commander';
import { check, dollars, tell } from '../support/story.js';
import type { Cart } from './contracts.js';
import { Books, type Entry } from './demo/books.js';
import { DECLINED_CARD } from './demo/card-company.js';
import { type Answer, ShopStage } from './demo/stage.js';

const LONG_HOLD_MS = 10 * 60_000;
const FIRST_HOLD_MS = 60_000;
const SHORT_HOLD_MS = 500;
const KETTLE = { product: 'kettle', quantity: 1 };

new Command('npm run example -- shop').description('A checkout across three NestJS services, on SQLite.').parse();

const stage = new ShopStage(undefined);
const books = new Books(stage);

const cartOf = (order: string, lines = [KETTLE], card = 'card-good'): Cart => ({ order, card, lines });
const oneKettle = (cart: Cart, status: Entry['status']): Entry => ({ cart, supplier: 'main', cents: 30_00, status });

async function post(path: string, body: object, status = 201): Promise<Answer['body']> {
  const answer = await stage.post(path, body);
  check(`The status of ${path}, which answered ${JSON.stringify(answer.body)}`, answer.status, status);
  return answer.body;
}

async function purchases(): Promise<void> {
  const first = cartOf('order-1');
  await post('/orders', first);
  await post('/orders', first);
  await books.expect(first.order, oneKettle(first, 'paid'));
  tell(
    'A purchase',
    'A kettle from the main supplier, for $30.00. The request comes twice, and the card is charged once.',
  );

  const large = cartOf('order-2', [KETTLE, { product: 'teapot', quantity: 2 }]);
  await post('/orders', large);
  await books.expect(large.order, { cart: large, supplier: 'backup', cents: 83_00, status: 'paid' });
  tell(
    'A fallback',
    'A kettle and two teapots. The main supplier reserves the kettle, but has one teapot. That attempt is undone, and the backup supplies it all, for $83.00.',
  );

  const declined = cartOf('order-3', [KETTLE], DECLINED_CARD);
  const refusal = await post('/orders', declined, 402);
  check('The answer to the repeat', await post('/orders', declined, 402), refusal);
  await books.expect('order-3');
  tell(
    'A declined card',
    `The customer is told "${refusal.message}" with a 402, and so is a repeat of the request. The kettle is released and the order withdrawn.`,
  );
}

async function holds(): Promise<void> {
  const kept = cartOf('order-4');
  await post('/holds', { ...kept, holdMs: LONG_HOLD_MS });
  await books.expect(kept.order, oneKettle(kept, 'pending'));
  await stage.order.process.kill();
  await stage.startOrderService();
  await post('/holds/order-4/confirm', {});
  await books.expect(kept.order, oneKettle(kept, 'paid'));
  tell(
    'A confirmed hold',
    'A kettle is held and the card authorized. The order service is killed. Its successor confirms, and the money is captured.',
  );

  const dropped = cartOf('order-5');
  await post('/holds', { ...dropped, holdMs: LONG_HOLD_MS });
  await books.expect(dropped.order, oneKettle(dropped, 'pending'));
  await post('/holds/order-5/cancel', {});
  await books.expect(dropped.order);
  tell('A cancelled hold', 'The customer thinks again. The kettle is released and the authorization voided.');

  await post('/holds', { ...cartOf('order-6'), holdMs: SHORT_HOLD_MS });
  await books.expect('order-6');
  await post('/holds/order-6/confirm', {}, 422);
  tell('An expired hold', 'Nobody decides in time, so the coordinator cancels. A late confirm is refused.');
}

async function shortShipment(): Promise<void> {
  const cart = cartOf('order-7', [{ product: 'kettle', quantity: 3 }]);
  await post('/holds', { ...cart, holdMs: FIRST_HOLD_MS });
  const { expiresAt = '' } = await post('/holds/order-7/extend', { holdMs: LONG_HOLD_MS });
  check('Whether the hold was extended', Date.parse(expiresAt) > Date.now() + FIRST_HOLD_MS, true);
  await books.expect(cart.order, { cart, supplier: 'main', cents: 90_00, status: 'pending' });
  tell(
    'An extended hold',
    'Three kettles are held for a minute. Packing takes longer, so the hold is extended to ten.',
  );

  const lines = [{ product: 'kettle', quantity: 2 }];
  await post('/holds/order-7/ship', { lines: [{ product: 'kettle', quantity: 4 }] }, 400);
  await post('/holds/order-7/ship', { lines });
  await post('/holds/order-7/ship', { lines });
  await post('/holds/order-7/confirm', {}, 409);
  await books.expect(cart.order, { cart: { ...cart, lines }, supplier: 'main', cents: 60_00, status: 'paid' });
  tell(
    'A short shipment',
    'Only two are shipped. $60.00 of the $90.00 is captured, and the third kettle goes back. Only then is the parcel made up.',
  );
}

await stage.perform(async () => {
  await stage.open();
  await books.open();
  console.log('Three NestJS services, each a process with its own SQLite database:');
  console.log('order on TypeORM, stock on Kysely, and payment on Drizzle, with an outside card company.\n');
  await purchases();
  await holds();
  await shortShipment();
  console.log(`\nThe databases agree with each other and with the card company: ${dollars(books.paidCents)} is paid.`);
});
