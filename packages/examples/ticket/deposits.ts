// The user service's data, for both styles.
import type { Knex } from 'knex';
import { ensureTable } from '../support/database.js';
import type { Order } from './orders.js';

export const deposits = {
  async createTables(db: Knex): Promise<void> {
    await ensureTable(db, 'deposit', (table) => {
      table.string('buyer').primary();
      table.integer('cents').notNullable();
    });
    await ensureTable(db, 'payment', (table) => {
      table.string('order_id').primary();
      table.integer('cents').notNullable();
      table.string('state').notNullable();
    });
  },

  async charge(tx: Knex, { id, buyer }: Order, cents: number): Promise<'paid' | 'short' | 'late'> {
    if (await tx('payment').where({ order_id: id }).first()) return 'late';
    if (!(await tx('deposit').where({ buyer }).where('cents', '>=', cents).decrement('cents', cents))) return 'short';
    await tx('payment').insert({ order_id: id, cents, state: 'paid' });
    return 'paid';
  },

  /** If the order has not been charged, the void payment shuts out a charge that is still on its way. */
  async refund(tx: Knex, { id, buyer }: Order): Promise<void> {
    await tx('payment').insert({ order_id: id, cents: 0, state: 'void' }).onConflict('order_id').ignore();
    if (!(await tx('payment').where({ order_id: id, state: 'paid' }).update({ state: 'refunded' }))) return;
    const { cents } = await tx('payment').where({ order_id: id }).first<{ cents: number }>('cents');
    await tx('deposit').where({ buyer }).increment('cents', cents);
  },
};
