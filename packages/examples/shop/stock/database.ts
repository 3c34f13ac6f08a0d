import Database from 'better-sqlite3';
import { Kysely, SqliteDialect } from 'kysely';

export interface Tables {
  stock: { supplier: string; product: string; unit_cents: number; available: number; reserved: number };
}

/** Keeps the driver's object, which `kyselyDatabase` needs too. */
export class StockDatabase extends Kysely<Tables> {
  constructor(readonly sqlite: Database.Database) {
    super({ dialect: new SqliteDialect({ database: sqlite }) });
  }
}

/** Makes its table, in place of migrations. */
export async function openStockDatabase(file: string): Promise<StockDatabase> {
  const db = new StockDatabase(new Database(file));
  db.sqlite.pragma('journal_mode = WAL');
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
