import type { Knex } from 'knex';
import { openKnex } from '../support/servers/index.js';

/** For reads during the faults, which are expected to fail at times. */
const QUIET: Knex.Config = { log: { warn: () => {}, error: () => {} } };

export function open(url: string): Knex {
  return openKnex(url, QUIET);
}

export async function using<T>(url: string, work: (db: Knex) => PromiseLike<T>): Promise<T> {
  const db = open(url);
  try {
    return await work(db);
  } finally {
    await db.destroy();
  }
}

export async function countOf(query: Knex.QueryBuilder): Promise<number> {
  const [row] = await query.count<{ count: number | string }[]>({ count: '*' });
  return Number(row?.count);
}
