import Database from 'better-sqlite3';
import { type BetterSQLite3Database, drizzle } from 'drizzle-orm/better-sqlite3';
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core';

export const payment = sqliteTable('payment', {
  order: text('order_id').primaryKey(),
  cents: integer('cents').notNull(),
  status: text('status', { enum: ['pending', 'paid'] }).notNull(),
});

export type PaymentDatabase = BetterSQLite3Database & { $client: Database.Database };

/** Makes its table, in place of migrations. */
export function openPaymentDatabase(file: string): PaymentDatabase {
  const client = new Database(file);
  client.pragma('journal_mode = WAL');
  client.exec(
    'CREATE TABLE IF NOT EXISTS payment (order_id TEXT PRIMARY KEY, cents INTEGER NOT NULL, status TEXT NOT NULL)',
  );
  return drizzle(client);
}
