// The load generator's own record of where the money should be.
import type { Knex } from 'knex';
import { openKnex } from '../test/support/servers/connect.js';
import type { Transfer } from './banks/bank.js';
import type { Tally } from './banks/empty.js';
import { type Address, post } from './http.js';

const OPENING_BALANCE = 1_000_000_000_000;
/** SQLite takes at most 500 parts in the UNION that knex makes of an insert. */
export const INSERT_ROWS = 500;

export interface Books {
  record(transfer: Transfer): void;
  /** Whether no reservation is waiting for its phase two, and no saga for its credit. */
  isSettled(): Promise<boolean>;
  /** Throws unless the banks hold exactly what was recorded, with nothing reserved. */
  check(): Promise<void>;
  close(): Promise<void>;
}

interface AccountRow {
  id: number;
  balance: number | string;
  frozen: number | string;
}

export class AccountBooks implements Books {
  readonly #payers: number[];
  readonly #payees: number[];
  #credited = 0;

  private constructor(
    readonly banks: readonly [Knex, Knex],
    accounts: number,
  ) {
    this.#payers = new Array<number>(accounts).fill(OPENING_BALANCE);
    this.#payees = [...this.#payers];
  }

  static async open(payerUrl: string, payeeUrl: string, accounts: number): Promise<AccountBooks> {
    const banks = [openKnex(payerUrl), openKnex(payeeUrl)] as const;
    const rows = Array.from({ length: accounts }, (_, id) => ({ id, balance: OPENING_BALANCE, frozen: 0 }));
    for (const bank of banks) {
      await bank.raw('CREATE TABLE account (id INTEGER PRIMARY KEY, balance BIGINT NOT NULL, frozen BIGINT NOT NULL)');
      await bank.batchInsert('account', rows, INSERT_ROWS);
    }
    return new AccountBooks(banks, accounts);
  }

  record(transfer: Transfer): void {
    this.recordDebit(transfer);
    this.recordCredit(transfer);
  }

  recordDebit({ from, amount }: Transfer): void {
    this.#payers[from] = (this.#payers[from] ?? NaN) - amount;
  }

  recordCredit({ to, amount }: Transfer): void {
    this.#payees[to] = (this.#payees[to] ?? NaN) + amount;
    this.#credited += amount;
  }

  async isSettled(): Promise<boolean> {
    const payee = this.banks[1];
    const gains = payee('account').sum({ gained: payee.raw(`balance - ${OPENING_BALANCE}`) });
    if (Number((await gains.first())?.gained) < this.#credited) return false;
    for (const bank of this.banks) if (await bank('account').whereNot({ frozen: 0 }).first('id')) return false;
    return true;
  }

  async check(): Promise<void> {
    await checkBank('A', this.banks[0], this.#payers);
    await checkBank('B', this.banks[1], this.#payees);
  }

  async close(): Promise<void> {
    for (const bank of this.banks) await bank.destroy();
  }
}

async function checkBank(name: string, bank: Knex, balances: readonly number[]): Promise<void> {
  const rows = await bank<AccountRow>('account');
  if (rows.length !== balances.length)
    throw new Error(`Bank ${name} has ${rows.length} of ${balances.length} accounts`);
  for (const { id, balance, frozen } of rows) {
    if (Number(balance) === balances[id] && Number(frozen) === 0) continue;
    throw new Error(`Account ${id} of bank ${name} has ${balance} and ${frozen} frozen, not ${balances[id]} and 0`);
  }
}

/** Empty branches move no money, so their confirms are counted instead. */
export class TallyBooks implements Books {
  #transfers = 0;

  constructor(private readonly bank: Address) {}

  record(): void {
    this.#transfers++;
  }

  async isSettled(): Promise<boolean> {
    return (await this.#tallies()).every(({ pending }) => pending === 0);
  }

  async check(): Promise<void> {
    for (const { pending, confirmed } of await this.#tallies()) {
      if (pending === 0 && confirmed === this.#transfers) continue;
      throw new Error(
        `An empty branch has ${confirmed} confirmed and ${pending} pending, not ${this.#transfers} and 0`,
      );
    }
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  async #tallies(): Promise<Tally[]> {
    return JSON.parse(await post(this.bank, '/tallies')) as Tally[];
  }
}
