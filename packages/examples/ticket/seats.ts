// The ticket service's data, for both styles. A seat with an order and no owner is locked.
import type { Knex } from 'knex';
import { ensureTable } from '../support/database.js';
import type { Order } from './orders.js';

export const seats = {
  createTables: (db: Knex): Promise<void> =>
    ensureTable(db, 'seat', (table) => {
      table.string('id').primary();
      table.integer('cents').notNullable();
      table.string('order_id');
      table.string('owner');
    }),

  /** Gives the price, or nothing if the seat is not free. */
  async lock(tx: Knex, { id, seat }: Order): Promise<{ cents: number } | undefined> {
    const locked = await tx('seat').where({ id: seat, order_id: null }).update({ order_id: id });
    return locked ? await tx('seat').where({ id: seat }).first<{ cents: number }>('cents') : undefined;
  },

  /** Says whether the order still held the seat. */
  async handOver(tx: Knex, { id, seat, buyer }: Order): Promise<boolean> {
    return (await tx('seat').where({ id: seat, order_id: id }).update({ owner: buyer })) > 0;
  },

  /** Unlocks the seat, or takes it back, unless another order has it by now. */
  async release(tx: Knex, { id, seat }: Order): Promise<void> {
    await tx('seat').where({ id: seat, order_id: id }).update({ order_id: null, owner: null });
  },
};
