import Database from 'better-sqlite3';
import { Kysely, SqliteDialect } from 'kysely';

export interface Tables {
  stock: { supplier: string; product: string; unit_cents: number; available: number; reserved: number };
}

/** Makes its table, in place of migrations. */
export async function openStockDatabase(file: string): Promise<Kysely<Tables>> {
  const database = new Database(file);
  database.pragma('journal_mode = WAL');
  const db = new Kysely<Tables>({ dialect: new SqliteDialect({ database }) });
  await db.schema
    .createTable('stock')
    .ifNotExists()
    .addColumn('supplier', 'text', (column) => column.notNull())
    .addColumn('product', 'text', (column) => column.notNull())
    .addColumn('unit_cents', 'integer', (column) => column.notNull())
    .addColumn('available', 'integer', (column) => column.notNull())
    .addColumn('reserved', 'integer', (column) => column.notNull())
    .addPrimaryKeyConstraint('stock_key', ['supplier', 'product'])
    .execute();
  return db;
}
