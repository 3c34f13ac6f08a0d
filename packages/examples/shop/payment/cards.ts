import { Injectable } from '@nestjs/common';
import { Tcc, Tercet } from 'tercet';
import type { DrizzleTransaction } from 'tercet/drizzle';
import type { Charge, Shipment } from '../contracts.js';
import { CardDeclined } from '../refusals.js';
import { CardProvider } from './card-provider.js';
import type { PaymentDatabase } from './database.js';

/**
 * These handlers act outside the database, so they run at least once, and the cancel runs even if the try threw. The
 * provider matches the three by the branch's id.
 */
@Injectable()
export class Cards {
  constructor(
    private readonly tercet: Tercet<DrizzleTransaction<PaymentDatabase>>,
    private readonly provider: CardProvider,
  ) {}

  @Tcc({ confirm: 'capture', cancel: 'void', external: true })
  async authorize({ card, cents }: Charge): Promise<void> {
    const { id, signal } = this.tercet.branch;
    const answer = await this.provider.authorize({ reference: id, card, cents }, signal);
    if (answer === 'declined') throw new CardDeclined(cents);
  }

  async capture(charge: Charge): Promise<void> {
    const { id, signal, decision } = this.tercet.branch;
    await this.provider.capture(id, (decision as Shipment | undefined)?.cents ?? charge.cents, signal);
  }

  async void(): Promise<void> {
    const { id, signal } = this.tercet.branch;
    await this.provider.void(id, signal);
  }
}
