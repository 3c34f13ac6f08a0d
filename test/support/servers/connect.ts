import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import knex, { type Knex } from 'knex';
import mysql from 'mysql2/promise';
import pg from 'pg';
import type { Engine, TestDatabase } from './types.js';

const SQLITE_SCHEME = 'sqlite:';

/** A knex with the default pool, as a user would have. The caller destroys it. */
export function openKnex(url: string, config: Knex.Config = {}): Knex {
  if (url.startsWith(SQLITE_SCHEME)) {
    const connection = { filename: url.slice(SQLITE_SCHEME.length) };
    return knex({ client: 'better-sqlite3', connection, useNullAsDefault: true, ...config });
  }
  if (url.startsWith('mysql://')) return knex({ client: 'mysql2', connection: url, ...config });
  if (url.startsWith('postgres://')) return knex({ client: 'pg', connection: url, ...config });
  throw new Error('A database URL starts with sqlite:, mysql:// or postgres://');
}

/**
 * Runs statements on a connection of their own, with none of a pool's waiting and logging when the server is down.
 * Returns the rows of the last.
 */
export async function queryOnce<Row = Record<string, unknown>>(url: string, ...statements: string[]): Promise<Row[]> {
  let rows: unknown;
  if (url.startsWith('mysql://')) {
    // MySQL's default accounts need its key for their first login. After this one, any client gets in without it.
    const connection = await mysql.createConnection({ uri: url, allowPublicKeyRetrieval: true });
    connection.on('error', reportedByTheQuery);
    try {
      for (const sql of statements) [rows] = await connection.query(sql);
      return rows as Row[];
    } finally {
      await connection.end().catch(() => connection.destroy());
    }
  }
  const client = new pg.Client(url).on('error', reportedByTheQuery);
  try {
    await client.connect();
    for (const sql of statements) ({ rows } = await client.query(sql));
    return rows as Row[];
  } finally {
    await client.end();
  }
}

function reportedByTheQuery(): void {}

export async function createDatabaseAt(engine: Engine, adminUrl: string): Promise<TestDatabase> {
  const name = `test_${randomBytes(6).toString('hex')}`;
  if (engine === 'sqlite') return { engine, url: join(dirname(adminUrl), `${name}.db`) };
  await queryOnce(adminUrl, `CREATE DATABASE ${name}`);
  return { engine, url: new URL(name, adminUrl).href };
}

/** The same account and database, on another port. */
export function withPort(url: string, port: number): string {
  return Object.assign(new URL(url), { port: String(port) }).href;
}
