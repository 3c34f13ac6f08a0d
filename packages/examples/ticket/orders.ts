// The order service's data, for both styles.
import type { Knex } from 'knex';
import { ensureTable } from '../support/database.js';
import type { Running } from '../support/service.js';

export const TIMEOUT_DEFAULT_MS = 60_000;

export interface Order {
  id: string;
  buyer: string;
  seat: string;
}

export type Failure = 'TICKET_LOCK_FAIL' | 'NOT_ENOUGH_DEPOSIT' | 'TIMEOUT';
export type Outcome = 'FINISH' | Failure;

export interface OrderService extends Running {
  /** Resolves once the order will go on by itself. Placing it again does nothing. */
  place(order: Order, timeoutMs?: number): Promise<void>;
}

export const orders = {
  createTables: (db: Knex): Promise<void> =>
    ensureTable(db, 'order', (table) => {
      table.string('id').primary();
      table.string('buyer').notNullable();
      table.string('seat').notNullable();
      table.string('status').notNullable();
    }),

  /** Says whether it is open: one that has already ended stays as it is. */
  async create(tx: Knex, { id, buyer, seat }: Order): Promise<boolean> {
    await tx('order').insert({ id, buyer, seat, status: 'NEW' }).onConflict('id').ignore();
    return (await tx('order').where({ id, status: 'NEW' }).forUpdate().first()) !== undefined;
  },

  /** The first outcome stands, so a late message revives nothing. Says whether this was the first. */
  async end(tx: Knex, order: Order, status: Outcome): Promise<boolean> {
    if (!(await orders.create(tx, order))) return false;
    await tx('order').where({ id: order.id }).update({ status });
    return true;
  },
};
