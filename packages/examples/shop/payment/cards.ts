import { Injectable, UnprocessableEntityException } from '@nestjs/common';
import { Tcc, Tercet } from 'tercet';
import type { DrizzleTransaction } from 'tercet/drizzle';
import type { Charge } from '../contracts.js';
import { CardProvider } from './card-provider.js';
import type { PaymentDatabase } from './database.js';

/** These handlers act outside the database, so they run at least once, and the cancel runs even if the try threw. */
@Injectable()
export class Cards {
  constructor(
    private readonly tercet: Tercet<DrizzleTransaction<PaymentDatabase>>,
    private readonly provider: CardProvider,
  ) {}

  @Tcc({ confirm: 'capture', cancel: 'void', external: true })
  async authorize({ order, card, cents }: Charge): Promise<void> {
    const authorization = { reference: this.#referenceOf(order), card, cents };
    const answer = await this.provider.authorize(authorization, this.tercet.branch.signal);
    if (answer === 'declined') throw new UnprocessableEntityException('the card was declined');
  }

  async capture({ order }: Charge): Promise<void> {
    await this.provider.capture(this.#referenceOf(order), this.tercet.branch.signal);
  }

  async void({ order }: Charge): Promise<void> {
    await this.provider.void(this.#referenceOf(order), this.tercet.branch.signal);
  }

  /** The same in every phase. With the order alone, one transaction's cancel could void another's authorization. */
  #referenceOf(order: string): string {
    return `${order}/${this.tercet.branch.transactionId}`;
  }
}
