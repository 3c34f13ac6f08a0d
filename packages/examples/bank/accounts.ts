import type { Knex } from 'knex';
import { Tcc, type Tercet } from 'tercet';

/** Money is counted in whole cents, so that sums are exact. */
export interface Move {
  account: string;
  cents: number;
}

export interface Account {
  id: string;
  balance: number;
  frozen: number;
}

/** The bank will not do this, and asking again will not help. */
export class Refusal extends Error {}

/** Each try freezes the money, its confirm or cancel thaws it, and Tercet runs each of them once. */
export class Accounts {
  constructor(private readonly tercet: Tercet) {}

  @Tcc({ confirm: 'settleDebit', cancel: 'releaseDebit' })
  async debit({ account, cents }: Move): Promise<void> {
    const found = await this.#row(account).where('balance', '>=', cents).increment({ balance: -cents, frozen: cents });
    if (found) return;
    const exists: unknown = await this.#row(account).first('id');
    throw new Refusal(exists ? `${account} has insufficient funds` : `there is no account ${account}`);
  }

  async settleDebit({ account, cents }: Move): Promise<void> {
    await this.#row(account).increment({ frozen: -cents });
  }

  async releaseDebit({ account, cents }: Move): Promise<void> {
    await this.#row(account).increment({ frozen: -cents, balance: cents });
  }

  @Tcc({ confirm: 'settleCredit', cancel: 'releaseCredit' })
  async credit({ account, cents }: Move): Promise<void> {
    const found = await this.#row(account).increment({ frozen: cents });
    if (!found) throw new Refusal(`there is no account ${account}`);
  }

  async settleCredit({ account, cents }: Move): Promise<void> {
    await this.#row(account).increment({ frozen: -cents, balance: cents });
  }

  async releaseCredit({ account, cents }: Move): Promise<void> {
    await this.#row(account).increment({ frozen: -cents });
  }

  #row(id: string): Knex.QueryBuilder {
    return this.tercet.tx('account').where({ id });
  }
}

export async function createAccountTable(db: Knex): Promise<void> {
  if (await db.schema.hasTable('account')) return;
  await db.schema.createTable('account', (table) => {
    table.string('id', 40).primary();
    table.bigInteger('balance').notNullable();
    table.bigInteger('frozen').notNullable().defaultTo(0);
  });
}

export async function listAccounts(db: Knex): Promise<Account[]> {
  const rows = await db<Account>('account').orderBy('id');
  // PostgreSQL's driver gives a BIGINT as a string.
  return rows.map(({ id, balance, frozen }) => ({ id, balance: Number(balance), frozen: Number(frozen) }));
}
