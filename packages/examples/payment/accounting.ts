import { Bus } from 'tercet/messaging';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';
import type { Payment } from './payments.js';

export async function startAccounting({ db, tercet, busOptions }: Service): Promise<Running> {
  await ensureTable(db, 'entry', (table) => {
    table.string('payment_id').notNullable();
    table.integer('cents').notNullable();
  });

  const bus = new Bus(tercet, busOptions);
  // The bus drops duplicates, and acknowledges to the message service once this has committed.
  bus.subscribe<Payment>('payment.made', async (tx, { body: { id, cents } }) => {
    await tx('entry').insert({ payment_id: id, cents });
  });

  return await startAll(tercet, bus);
}
