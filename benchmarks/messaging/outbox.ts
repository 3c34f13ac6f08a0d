// Fills an outbox quickly with copies of a row that `publish` wrote, each with its own id, key and time.
import type { Knex } from 'knex';
import { type Engine, openKnex } from '../../test/support/servers/index.js';
import { progress } from '../bench.js';
import { INSERT_ROWS } from '../books.js';
import type { Keys } from '../options.js';

/** Rows to a statement. */
const CHUNK = 10_000;
const PROGRESS_EVERY = 200_000;
const FEW_KEYS = 100;

/** Has as many digits as `scattered` gives. */
const KEY_DIGITS = '9999999999999';
export const ORIGINAL_KEY = `order-${KEY_DIGITS}`;

interface Dialect {
  text(number: string): string;
  replaceInBytes(column: string, from: string, to: string): string;
  readonly analyze?: string;
}

const MYSQL: Dialect = {
  text: (number) => `CAST(${number} AS CHAR CHARACTER SET ascii) COLLATE ascii_bin`,
  replaceInBytes: (column, from, to) => `REPLACE(${column}, CAST(${from} AS BINARY), CAST(${to} AS BINARY))`,
  analyze: 'ANALYZE TABLE tercet_outbox',
};

const DIALECTS: Record<Engine, Dialect> = {
  mysql: MYSQL,
  mariadb: MYSQL,
  postgres: {
    text: (number) => `CAST(${number} AS TEXT)`,
    replaceInBytes: (column, from, to) =>
      `convert_to(replace(convert_from(${column}, 'UTF8'), ${from}, ${to}), 'UTF8')`,
    analyze: 'VACUUM ANALYZE tercet_outbox',
  },
  sqlite: {
    text: (number) => `CAST(${number} AS TEXT)`,
    replaceInBytes: (column, from, to) => `CAST(replace(CAST(${column} AS TEXT), ${from}, ${to}) AS BLOB)`,
  },
};

export class Outbox {
  readonly #db: Knex;
  readonly #dialect: Dialect;
  #copies = 0;

  constructor(url: string, engine: Engine) {
    this.#db = openKnex(url, { pool: { min: 1, max: 1 } });
    this.#dialect = DIALECTS[engine];
  }

  /** Takes out what has been published, to copy from: one row with `ORIGINAL_KEY`, and one with no key. */
  async keepOriginals(): Promise<void> {
    const db = this.#db;
    await db.raw('CREATE TABLE original AS SELECT * FROM tercet_outbox');
    await db('tercet_outbox').delete();
    await db.raw('CREATE TABLE counter (n BIGINT PRIMARY KEY)');
    const numbers = Array.from({ length: CHUNK }, (_, n) => ({ n }));
    await db.batchInsert('counter', numbers, INSERT_ROWS);
  }

  async fill(count: number, keys: Keys): Promise<void> {
    for (let made = 0; made < count; made += CHUNK) {
      if (made > 0 && made % PROGRESS_EVERY === 0) progress(`loading ${made} of ${count}`);
      await this.#db.raw(this.#copying(Math.min(CHUNK, count - made), count - made, keys));
    }
    if (this.#dialect.analyze) await this.#db.raw(this.#dialect.analyze);
    const { held } = (await this.#db('tercet_outbox').count({ held: '*' }).first()) as { held: unknown };
    if (Number(held) !== count) throw new Error(`The outbox holds ${String(held)} messages, not ${count}`);
  }

  /** Looks from the end, where there are no deleted rows to pass over. */
  async isEmpty(): Promise<boolean> {
    return !(await this.#db('tercet_outbox').orderBy('seq', 'desc').first('seq'));
  }

  close(): Promise<void> {
    return this.#db.destroy();
  }

  /** The copies are a millisecond apart, and the first is `ageMs` older than the original. */
  #copying(count: number, ageMs: number, keys: Keys): string {
    const dialect = this.#dialect;
    const serial = `(n + ${this.#copies})`;
    this.#copies += count;
    const key = dialect.text(scattered(keys === 'few' ? `(${serial} % ${FEW_KEYS})` : serial));
    const endingIn = (column: string, length: number, digits: string): string =>
      `replace(${column}, substr(${column}, ${length - KEY_DIGITS.length + 1}), ${digits})`;
    const id = endingIn('id', 36, dialect.text(`1000000000000 + ${serial}`));
    const withKey = (bytes: string): string => dialect.replaceInBytes(bytes, `'${KEY_DIGITS}'`, key);
    const time = `created_ms - ${ageMs} + n`;
    const columns = {
      ...{ service: 'service', topic: 'topic', state: 'state', size: 'size' },
      ...{ created_ms: time, ready_ms: time, due_ms: time },
      id,
      lane: endingIn('lane', 32, key),
      details: withKey('details'),
      event: dialect.replaceInBytes(withKey('event'), 'id', id),
    };
    return `INSERT INTO tercet_outbox (${Object.keys(columns).join()}) SELECT ${Object.values(columns).join()}
      FROM counter, original WHERE n < ${count} AND lane IS ${keys === 'none' ? '' : 'NOT '}NULL ORDER BY n`;
  }
}

/** Thirteen digits, different for each number, and spread over an index as the digests of real keys are. */
function scattered(number: string): string {
  return `1000000000000 + (${number} * 2654435761) % 4294967296`;
}
