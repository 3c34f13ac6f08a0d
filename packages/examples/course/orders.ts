import { Bus, type CompletedMessage } from 'tercet/messaging';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';

export interface Order {
  id: string;
  buyer: string;
  course: string;
  cents: number;
}

export interface Orders extends Running {
  pay(order: Order): Promise<void>;
  /** The payments that the course service has reported as handled. A longer history is read page by page. */
  history(): Promise<readonly CompletedMessage[]>;
}

export async function startOrders({ db, tercet, busOptions }: Service): Promise<Orders> {
  await ensureTable(db, 'wallet', (table) => {
    table.string('buyer').primary();
    table.integer('cents').notNullable();
  });
  await ensureTable(db, 'paid_order', (table) => {
    table.string('id').primary();
    table.string('buyer').notNullable();
    table.string('course').notNullable();
    table.integer('cents').notNullable();
  });

  const bus = new Bus(tercet, { ...busOptions, receipts: true });

  // The order, its message and the charge commit together, or none of them does.
  const pay = (order: Order): Promise<void> =>
    db.transaction(async (tx) => {
      const { buyer, cents } = order;
      await tx('paid_order').insert(order);
      await bus.publish(tx, 'course.paid', order, { requiredSubscribers: ['demo-courses'] });
      const charged = await tx('wallet').where({ buyer }).where('cents', '>=', cents).decrement('cents', cents);
      if (!charged) throw new Error(`${buyer} cannot afford ${order.course}`);
    });

  const history = async (): Promise<readonly CompletedMessage[]> => (await bus.history()).items;

  return { pay, history, ...(await startAll(tercet, bus)) };
}
