// Branches that do nothing but count, which leaves only the cost of coordinating them.
import type { Knex } from 'knex';
import type { Database, LocalTransaction, SqlResult, SqlValue } from '../../packages/service/database/port.js';
import type { Leg } from './bank.js';

export interface Tally {
  readonly pending: number;
  readonly confirmed: number;
}

/** Each transfer names an account of its own, by which a repeated confirm is known. */
export class EmptyLeg implements Leg {
  readonly #pending = new Set<number>();
  #confirmed = 0;

  readonly try = (_tx: unknown, account: number): void => void this.#pending.add(account);
  readonly cancel = (_tx: unknown, account: number): void => void this.#pending.delete(account);
  readonly confirm = (_tx: unknown, account: number): void => {
    if (this.#pending.delete(account)) this.#confirmed++;
  };

  get tally(): Tally {
    return { pending: this.#pending.size, confirmed: this.#confirmed };
  }
}

const local: LocalTransaction<Knex.Transaction> = {
  tx: undefined as never,
  query: (sql, values = []) => Promise.resolve(answer(sql, values)),
  abort: () => undefined,
};

/** Stores nothing, and tells a barrier that every phase is new and that every try has succeeded. */
export const NULL_DATABASE: Database<Knex.Transaction> = {
  dialect: 'sqlite',
  connectionsMax: 10_000,
  transaction: (work) => work(local),
};

const NO_RECORD = new Uint8Array(0);
const INSTALLED = [
  { name: 'identity', value: '0123456789abcdef' },
  { name: 'schema_version', value: '1' },
];

function answer(sql: string, values: readonly SqlValue[]): SqlResult {
  if (sql.startsWith('INSERT')) return { rows: [], affected: sql.split('(?').length - 1 };
  if (sql.includes('FROM tercet_database')) return { rows: INSTALLED, affected: 0 };
  const rows = [];
  if (sql.includes('cancelled, record FROM tercet_try_log')) {
    for (let at = 0; at < values.length; at += 2) {
      rows.push({ transaction_id: values[at], branch: values[at + 1], cancelled: 0, record: NO_RECORD });
    }
  }
  return { rows, affected: 0 };
}
