// The three services, each reacting to the others' messages. Each function runs in a process of its own.
//
//   order:new → order:locked → order:pay → order:ticket_move → order:finish
//   order:timeout, or too small a deposit → order:ticket_error → order:fail
import { Bus } from 'tercet/messaging';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';
import { deposits } from './deposits.js';
import { type Failure, type Order, orders, type OrderService, TIMEOUT_DEFAULT_MS } from './orders.js';
import { seats } from './seats.js';

type Priced = Order & { cents: number };
type Failed = Order & { reason: Failure };

/** Two services hear of a failure, and neither may miss one by first starting after the other. */
const TO_ORDER_AND_USER = { requiredSubscribers: ['demo-order', 'demo-user'] };

export async function startOrderService({ db, tercet, busOptions }: Service): Promise<OrderService> {
  await orders.createTables(db);
  await ensureTable(db, 'request', (table) => void table.string('order_id').primary());
  const bus = new Bus(tercet, busOptions);

  const place = (order: Order, timeoutMs: number = TIMEOUT_DEFAULT_MS): Promise<void> =>
    db.transaction(async (tx) => {
      if (await tx('request').where({ order_id: order.id }).first()) return;
      await tx('request').insert({ order_id: order.id });
      // Every message that follows from these two inherits the correlation id.
      await bus.publish(tx, 'order:new', order, { correlationId: order.id });
      await bus.publish(tx, 'order:timeout', order, { correlationId: order.id, delayMs: timeoutMs });
    });

  bus.subscribe<Priced>('order:locked', async (tx, { body }) => {
    if (await orders.create(tx, body)) await bus.publish(tx, 'order:pay', body);
    // It has timed out, and the unlock that was sent then may have come before the lock.
    else await bus.publish(tx, 'order:ticket_error', { ...body, reason: 'TIMEOUT' });
  });
  bus.subscribe<Order>('order:timeout', async (tx, { body }) => {
    const timedOut = await orders.end(tx, body, 'TIMEOUT');
    if (timedOut) await bus.publish(tx, 'order:ticket_error', { ...body, reason: 'TIMEOUT' });
  });
  bus.subscribe<Order>('order:finish', (tx, { body }) => orders.end(tx, body, 'FINISH'));
  bus.subscribe<Failed>('order:fail', (tx, { body }) => orders.end(tx, body, body.reason));

  return { place, ...(await startAll(tercet, bus)) };
}

export async function startTicketService({ db, tercet, busOptions }: Service): Promise<Running> {
  await seats.createTables(db);
  const bus = new Bus(tercet, busOptions);

  bus.subscribe<Order>('order:new', async (tx, { body }) => {
    const price = await seats.lock(tx, body);
    if (price) await bus.publish(tx, 'order:locked', { ...body, ...price });
    else await bus.publish(tx, 'order:fail', { ...body, reason: 'TICKET_LOCK_FAIL' }, TO_ORDER_AND_USER);
  });
  bus.subscribe<Order>('order:ticket_move', async (tx, { body }) => {
    // If the lock is gone, the order:fail that refunds this payment has been sent.
    if (await seats.handOver(tx, body)) await bus.publish(tx, 'order:finish', body);
  });
  bus.subscribe<Failed>('order:ticket_error', async (tx, { body }) => {
    await seats.release(tx, body);
    await bus.publish(tx, 'order:fail', body, TO_ORDER_AND_USER);
  });

  return await startAll(tercet, bus);
}

export async function startUserService({ db, tercet, busOptions }: Service): Promise<Running> {
  await deposits.createTables(db);
  const bus = new Bus(tercet, busOptions);

  bus.subscribe<Priced>('order:pay', async (tx, { body }) => {
    const charge = await deposits.charge(tx, body, body.cents);
    if (charge === 'paid') await bus.publish(tx, 'order:ticket_move', body);
    if (charge === 'short') await bus.publish(tx, 'order:ticket_error', { ...body, reason: 'NOT_ENOUGH_DEPOSIT' });
  });
  bus.subscribe<Failed>('order:fail', (tx, { body }) => deposits.refund(tx, body));

  return await startAll(tercet, bus);
}
