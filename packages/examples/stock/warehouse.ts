import { Bus } from 'tercet/messaging';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';
import type { Order } from './shop.js';

export async function startWarehouse({ db, tercet, busOptions }: Service): Promise<Running> {
  await ensureTable(db, 'stock', (table) => {
    table.string('item').primary();
    table.integer('quantity').notNullable();
  });

  const bus = new Bus(tercet, busOptions);
  // The bus acknowledges once this has committed. A subscriber cannot refuse an order, so a quantity below zero is a
  // back order. To refuse one, reserve the stock with TCC.
  bus.subscribe<Order>('stock.ordered', async (tx, { body: { item, quantity } }) => {
    const found = await tx('stock').where({ item }).decrement('quantity', quantity);
    if (!found) throw new Error(`there is no item ${item}`);
  });

  return await startAll(tercet, bus);
}
