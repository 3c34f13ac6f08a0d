// A service's database: the simulation's tables, which run the barrier's own SQL, and a list of the handlers' effects.
import type { LocalTransaction, SqlResult } from '../../packages/service/database/port.js';
import { parse, type Row } from '../simulation/sql-parser.js';
import { Session, Tables } from '../simulation/tables.js';
import { type Unique, unique } from './values.js';

/** What a handler wrote. */
export interface Effect {
  readonly transactionId: string;
  readonly phase: 'try' | 'confirm' | 'cancel' | 'notice';
  /** What is reserved or, for the message of `onSettled`, its topic. */
  readonly item: string;
  /** What a confirm was given with the decision. */
  readonly value?: unknown;
}

export interface Contents {
  readonly rows: readonly (readonly [table: string, key: string, row: Row])[];
  /** In order of commit. */
  readonly effects: readonly Effect[];
}

/** What handlers are given. */
export interface Tx {
  write(effect: Effect): void;
}

export const EMPTY: Unique<Contents> = unique({ rows: [], effects: [] });

/** One local transaction, on its own copy of the database. */
export class Local implements LocalTransaction<Tx> {
  readonly tx: Tx = { write: (effect) => void this.#effects.push(effect) };
  /** Of each statement. */
  readonly results: SqlResult[] = [];
  readonly #tables = new Tables();
  readonly #session = new Session(this.#tables, 'postgres');
  readonly #effects: Effect[];

  constructor({ rows, effects }: Contents) {
    for (const [table, key, row] of rows) this.#tables.rows.get(table)?.set(key, row);
    this.#effects = [...effects];
  }

  query(sql: string, values: readonly unknown[] = []): Promise<SqlResult> {
    const result = this.#session.execute(parse(sql), values, 0);
    if (result === 'duplicateKey' || 'blockedBy' in result) throw new Error(`This statement cannot run: ${sql}`);
    this.results.push(result);
    return Promise.resolve(result);
  }

  /** Only a timer or a stop would ask, and neither can come while a local transaction runs. */
  abort(): void {}

  commit(): Unique<Contents> {
    this.#session.end(true);
    const rows = [...this.#tables.rows].flatMap(([table, byKey]) =>
      [...byKey.keys()].sort().map((key) => [table, key, byKey.get(key)!] as const),
    );
    return unique({ rows, effects: this.#effects });
  }
}
