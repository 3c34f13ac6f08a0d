import { Bus } from 'tercet/messaging';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';
import type { Order } from './orders.js';

export async function startCourses({ db, tercet, busOptions }: Service): Promise<Running> {
  // No unique key is needed: the inbox drops duplicates.
  await ensureTable(db, 'enrolment', (table) => {
    table.string('order_id').notNullable();
    table.string('buyer').notNullable();
    table.string('course').notNullable();
  });

  const bus = new Bus(tercet, busOptions);
  // The bus sends the receipt once this has committed.
  bus.subscribe<Order>('course.paid', async (tx, { body: { id, buyer, course } }) => {
    await tx('enrolment').insert({ order_id: id, buyer, course });
  });

  return await startAll(tercet, bus);
}
