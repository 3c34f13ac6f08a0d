// Sets up and reads the banks' tables and the log's, by SQL alone.
import type { Knex } from 'knex';
import { openKnex } from '../support/servers/index.js';
import type { Books, Entry } from './checker.js';

/** Enough that a stalled transfer's row locks hold up few others. */
export const ACCOUNTS_PER_BANK = 5_000;
export const OPENING_CENTS = 1_000_000;

const INSERT_ROWS = 250;

export async function using<T>(url: string, work: (db: Knex) => PromiseLike<T>): Promise<T> {
  const db = openKnex(url);
  try {
    return await work(db);
  } finally {
    await db.destroy();
  }
}

export function openBooks(url: string): Promise<void> {
  return using(url, async (db) => {
    if (url.startsWith('sqlite:')) await db.raw('PRAGMA journal_mode = WAL');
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
  });
}

export function readBooks(url: string): Promise<Books> {
  return using(url, async (db) => ({
    accounts: await db('account').select<Books['accounts']>('id', 'balance', 'frozen'),
    entries: await db('entry').select<Entry[]>('transfer', 'account', 'cents'),
  }));
}

export async function readUnfinished(log: Knex): Promise<string[]> {
  const open = await log('tercet_transaction')
    .whereNotIn('status', ['confirmed', 'cancelled'])
    .select<{ id: string; state: string }[]>('id', 'state');
  const queued = await log('tercet_work').pluck<string[]>('transaction_id');
  return [...open.map(({ id, state }) => `${id} ${state}`), ...queued.map((id) => `${id} has work queued`)];
}

/** Decided, and not yet through phase two. */
export function readDecided(log: Knex): Promise<string[]> {
  return log('tercet_transaction').whereIn('status', ['confirming', 'cancelling']).pluck<string[]>('id');
}
