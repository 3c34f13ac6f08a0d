import { setTimeout as sleep } from 'node:timers/promises';
import type { Knex } from 'knex';
import { countOf, open } from '../database.js';

const READ_INTERVAL_MS = 750;

/** A count of rows, read again and again. While its database is away it keeps its last value. */
export class Gauge {
  value = 0;
  #stopped = false;
  readonly #reading: Promise<void>;

  constructor(url: string, rows: (db: Knex) => Knex.QueryBuilder) {
    this.#reading = this.#read(open(url), rows);
  }

  stop(): Promise<void> {
    this.#stopped = true;
    return this.#reading;
  }

  async #read(db: Knex, rows: (db: Knex) => Knex.QueryBuilder): Promise<void> {
    for (; !this.#stopped; await sleep(READ_INTERVAL_MS)) this.value = await countOf(rows(db)).catch(() => this.value);
    await db.destroy();
  }
}
