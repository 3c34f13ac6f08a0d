import { Tcc, type Tercet } from 'tercet';
import type { Accounts } from './accounts.js';
import type { CreditElsewhere } from './other-bank.js';

/** From an account at this bank to one at the other. Its number is its key: sent twice, it moves money once. */
export interface Transfer {
  number: string;
  from: string;
  to: string;
  cents: number;
}

const TIMEOUT_MS = 30_000;

/** The same transfer, written in two styles. */
export class Transfers {
  constructor(
    private readonly tercet: Tercet,
    private readonly accounts: Accounts,
    private readonly creditElsewhere: CreditElsewhere,
  ) {}

  /** The style to prefer: the debit's row lock is gone before the other bank is called. */
  async send(transfer: Transfer): Promise<void> {
    await this.tercet.transaction(
      async () => {
        await this.accounts.debit({ account: transfer.from, cents: transfer.cents });
        await this.creditElsewhere({ account: transfer.to, cents: transfer.cents });
      },
      { key: transfer.number, fingerprint: transfer, timeoutMs: TIMEOUT_MS },
    );
  }

  /**
   * A root action starts the transaction itself, with its arguments as the fingerprint. Its try holds the payer's row
   * while it calls the other bank, so transfers in opposite directions can block each other until one is cancelled.
   */
  @Tcc({ root: true, key: ({ number }: Transfer) => number, timeoutMs: TIMEOUT_MS, cancel: 'nothingToUndo' })
  async sendAsRoot(transfer: Transfer): Promise<void> {
    await this.accounts.debit({ account: transfer.from, cents: transfer.cents });
    await this.creditElsewhere({ account: transfer.to, cents: transfer.cents });
  }

  /** The debit and the credit are actions, with cancels of their own. */
  nothingToUndo(): void {}
}
