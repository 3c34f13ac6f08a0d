import type { Knex } from 'knex';
import type { ActionHandlers, ActionOptions, Tercet } from 'tercet';
import type { Wire } from './world-wire.js';

export const BARRIER_TABLES = ['tercet_try_log', 'tercet_confirm_log', 'tercet_cancel_log'];

export class InsufficientFunds extends Error {}

type Hooks<Args extends unknown[], Result> = Partial<ActionHandlers<Knex.Transaction, Args, Result>>;

/** Accounts A and B with 100 each, an empty journal, and a barrier that has seen nothing. */
export async function resetBank(db: Knex): Promise<void> {
  if (!(await db.schema.hasTable('account'))) {
    await db.raw('CREATE TABLE account (id VARCHAR(8) PRIMARY KEY, balance INTEGER NOT NULL, frozen INTEGER NOT NULL)');
    await db.schema.createTable('journal', (table) => {
      table.increments('id');
      table.string('effect');
    });
  }
  const barrier = (await db.schema.hasTable('tercet_database')) ? [...BARRIER_TABLES, 'tercet_database'] : [];
  await db.transaction(async (tx) => {
    for (const table of ['account', 'journal', ...barrier]) await tx(table).delete();
    await tx('account').insert(['A', 'B'].map((id) => ({ id, balance: 100, frozen: 0 })));
  });
}

/** An instance of a service with a database. */
export class Bank {
  /** Each handler body that began, as `action.phase`, whether or not it was committed. */
  readonly began: string[] = [];
  readonly debit: (cents: number, id?: string) => Promise<string>;
  readonly credit: (cents: number, id?: string) => Promise<void>;

  /** @param reader is a second pool, so that looking never waits for a handler's connection */
  constructor(
    readonly tercet: Tercet,
    readonly wire: Wire,
    readonly url: string,
    readonly db: Knex,
    readonly reader: Knex,
  ) {
    this.debit = this.action('debit', {
      async try(tx, cents: number, id: string = 'A') {
        const account = tx('account').where({ id }).where('balance', '>=', cents);
        if (!(await account.decrement('balance', cents).increment('frozen', cents))) throw new InsufficientFunds(id);
        return `held ${cents}`;
      },
      confirm: (tx, cents, id = 'A') => tx('account').where({ id }).decrement('frozen', cents),
      cancel: (tx, cents, id = 'A') => tx('account').where({ id }).increment({ frozen: -cents, balance: cents }),
    });
    this.credit = this.action<[number, string?], void>('credit', {
      confirm: (tx, cents, id = 'A') => tx('account').where({ id }).increment('balance', cents),
    });
  }

  /** An action whose every phase writes a line in the journal, and then runs its hook. */
  action<Args extends unknown[] = unknown[], Result = unknown>(
    name: string,
    hooks: Hooks<Args, Result> = {},
    options: NoInfer<ActionOptions<Args>> = {},
  ): (...args: Args) => Promise<Awaited<Result>> {
    const handler =
      (phase: 'try' | 'confirm' | 'cancel') =>
      async (tx: Knex.Transaction, ...args: Args): Promise<Result> => {
        const effect = `${name}.${phase}`;
        this.began.push(effect);
        if (!options.external) await tx('journal').insert({ effect });
        return (await hooks[phase]?.(tx, ...args)) as Result;
      };
    const handlers = { try: handler('try'), confirm: handler('confirm'), cancel: handler('cancel') };
    return this.tercet.action(name, handlers, options);
  }

  /** What has been committed, in order. */
  journal(): Promise<string[]> {
    return this.reader('journal').orderBy('id').pluck<string[]>('effect');
  }

  account(id = 'A'): Promise<unknown> {
    return this.reader('account').where({ id }).first('balance', 'frozen');
  }

  /** How many rows the try, confirm and cancel logs hold. */
  barrierRows(): Promise<number[]> {
    return Promise.all(BARRIER_TABLES.map(async (table) => (await this.reader(table).select('branch')).length));
  }
}
