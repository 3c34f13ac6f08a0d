import knex, { type Knex } from 'knex';

/** Takes the same URLs as `tercet serve --store`. */
export function openDatabase(url: string, config: Knex.Config = {}): Knex {
  if (/^(mysql|mariadb):\/\//.test(url)) return knex({ client: 'mysql2', connection: { uri: url }, ...config });
  if (/^postgres(ql)?:\/\//.test(url)) return knex({ client: 'pg', connection: url, ...config });
  if (!url.startsWith('sqlite:')) throw new Error('A database URL starts with sqlite:, mysql:// or postgres://');
  const connection = { filename: url.slice('sqlite:'.length) };
  return knex({ client: 'better-sqlite3', connection, useNullAsDefault: true, ...config });
}

/** In place of migrations. */
export async function ensureTable(
  db: Knex,
  name: string,
  define: (table: Knex.CreateTableBuilder) => void,
): Promise<void> {
  if (!(await db.schema.hasTable(name))) await db.schema.createTable(name, define);
}
