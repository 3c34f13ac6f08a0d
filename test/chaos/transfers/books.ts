// Sets up and reads the banks' tables and the log's, by SQL alone.
import type { Knex } from 'knex';
import { using } from '../database.js';
import type { Books, Entry } from './checker.js';

/** Enough that a stalled transfer's row locks hold up few others. */
export const ACCOUNTS_PER_BANK = 5_000;
export const OPENING_CENTS = 1_000_000;

const INSERT_ROWS = 250;

export async function openBooks(db: Knex): Promise<void> {
  await db.schema.createTable('account', (table) => {
    table.integer('id').primary();
    table.integer('balance').notNullable();
    table.integer('frozen').notNullable();
  });
  await db.schema.createTable('entry', (table) => {
    table.increments();
    table.string('transfer', 20).notNullable();
    table.integer('account').notNullable();
    table.integer('cents').notNullable();
  });
  const accounts = Array.from({ length: ACCOUNTS_PER_BANK }, (_, id) => ({ id, balance: OPENING_CENTS, frozen: 0 }));
  await db.batchInsert('account', accounts, INSERT_ROWS);
}

export function readBooks<E extends Entry>(url: string): Promise<Books<E>> {
  return using(url, async (db) => ({
    accounts: await db('account').select<Books['accounts']>('id', 'balance', 'frozen'),
    entries: (await db('entry')) as E[],
  }));
}

export async function readUnfinished(log: Knex): Promise<string[]> {
  const open = await log('tercet_transaction')
    .whereNotIn('status', ['confirmed', 'cancelled'])
    .select<{ id: string; status: string }[]>('id', 'status');
  const queued = await log('tercet_work').pluck<string[]>('transaction_id');
  return [...open.map(({ id, status }) => `${id} is ${status}`), ...queued.map((id) => `${id} has work queued`)];
}

/** Decided, and not yet through phase two. */
export function readDecided(log: Knex): Promise<string[]> {
  return log('tercet_transaction').whereIn('status', ['confirming', 'cancelling']).pluck<string[]>('id');
}
