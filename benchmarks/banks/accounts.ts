// The business SQL, the same for every contender.
import type { Knex } from 'knex';
import { Refusal } from '../http.js';
import type { Leg, Side, Step } from './bank.js';

/** As better-sqlite3, pg and mysql2 give it. */
interface RawResult {
  readonly changes?: number;
  readonly rowCount?: number;
  readonly 0?: { readonly affectedRows: number };
}

export const ACCOUNT_LEGS: Record<Side, Leg> = {
  debit: {
    try: (tx, id, amount) =>
      update(tx, 'balance = balance - ?, frozen = frozen + ? WHERE id = ? AND balance >= ?', [
        amount,
        amount,
        id,
        amount,
      ]),
    confirm: release,
    cancel: releaseToBalance,
  },
  credit: {
    try: (tx, id, amount) => update(tx, 'frozen = frozen + ? WHERE id = ?', [amount, id]),
    confirm: releaseToBalance,
    cancel: release,
  },
};

export const ACCOUNT_STEPS: Record<Side, Step> = {
  debit: {
    run: (tx, { from, amount }) =>
      update(tx, 'balance = balance - ? WHERE id = ? AND balance >= ?', [amount, from, amount]),
    compensate: (tx, { from, amount }) => add(tx, from, amount),
  },
  credit: {
    run: (tx, { to, amount }) => add(tx, to, amount),
    compensate: (tx, { to, amount }) => add(tx, to, -amount),
  },
};

function add(tx: Knex.Transaction, id: number, amount: number): Promise<void> {
  return update(tx, 'balance = balance + ? WHERE id = ?', [amount, id]);
}

function release(tx: Knex.Transaction, id: number, amount: number): Promise<void> {
  return update(tx, 'frozen = frozen - ? WHERE id = ?', [amount, id]);
}

function releaseToBalance(tx: Knex.Transaction, id: number, amount: number): Promise<void> {
  return update(tx, 'balance = balance + ?, frozen = frozen - ? WHERE id = ?', [amount, amount, id]);
}

async function update(tx: Knex.Transaction, change: string, values: number[]): Promise<void> {
  const result = await tx.raw<RawResult>(`UPDATE account SET ${change}`, values);
  if ((result.changes ?? result.rowCount ?? result[0]?.affectedRows) !== 1) {
    throw new Refusal('No such account, or too little in it');
  }
}
