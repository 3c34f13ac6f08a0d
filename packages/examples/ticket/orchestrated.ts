// The three services, with the order service holding the plan. Each function runs in a process of its own.
import type { Knex } from 'knex';
import { type Running, type Service, startAll } from '../support/service.js';
import { deposits } from './deposits.js';
import { type Failure, type Order, orders, type OrderService, TIMEOUT_DEFAULT_MS } from './orders.js';
import { seats } from './seats.js';

/** An order that is cancelled in any other way says TIMEOUT. The saga's own `reason` has the exact cause. */
const FAILURE_AT: Record<string, Failure> = { lock: 'TICKET_LOCK_FAIL', pay: 'NOT_ENOUGH_DEPOSIT' };

export async function startOrderService({ db, tercet }: Service): Promise<OrderService> {
  await orders.createTables(db);

  async function recordFailure(tx: Knex, order: Order): Promise<void> {
    const reason = (await tercet.status(tercet.branch.transactionId))?.reason;
    const failure = reason?.kind === 'error' ? FAILURE_AT[reason.action ?? ''] : undefined;
    await orders.end(tx, order, failure ?? 'TIMEOUT');
  }

  const buy = tercet.saga('buy-ticket', [
    { name: 'create', run: (tx, order: Order) => orders.create(tx, order), compensate: recordFailure },
    { name: 'lock', service: 'demo-ticket' },
    { name: 'pay', service: 'demo-user' },
    { name: 'move', service: 'demo-ticket' },
    // Once the order says FINISH, the timeout must not undo it.
    { name: 'finish', run: (tx, order) => orders.end(tx, order, 'FINISH'), pointOfNoReturn: true },
  ]);

  async function place(order: Order, timeoutMs: number = TIMEOUT_DEFAULT_MS): Promise<void> {
    await buy.start(order, { key: order.id, timeoutMs });
  }

  return { place, ...(await startAll(tercet)) };
}

export async function startTicketService({ db, tercet }: Service): Promise<Running> {
  await seats.createTables(db);

  tercet.step('lock', {
    async run(tx, order: Order) {
      const price = await seats.lock(tx, order);
      if (!price) throw new Error(`seat ${order.seat} is not free`);
      return price;
    },
    compensate: (tx, order) => seats.release(tx, order),
  });
  tercet.step('move', {
    run: (tx, order: Order) => seats.handOver(tx, order),
    compensate: (tx, order) => seats.release(tx, order),
  });

  return await startAll(tercet);
}

export async function startUserService({ db, tercet }: Service): Promise<Running> {
  await deposits.createTables(db);

  tercet.step('pay', {
    async run(tx, order: Order, { lock }: { lock: { cents: number } }) {
      if ((await deposits.charge(tx, order, lock.cents)) !== 'paid') throw new Error(`${order.buyer} cannot pay`);
    },
    compensate: (tx, order) => deposits.refund(tx, order),
  });

  return await startAll(tercet);
}
