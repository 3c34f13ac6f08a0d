import { Injectable } from '@nestjs/common';
import { eq } from 'drizzle-orm';
import { Tcc, Tercet } from 'tercet';
import type { DrizzleTransaction } from 'tercet/drizzle';
import type { Shipment } from '../contracts.js';
import { payment, type PaymentDatabase } from './database.js';

/** The shop's own record of a payment. An external action has no `tx`, so this is an action of its own. */
@Injectable()
export class Ledger {
  constructor(private readonly tercet: Tercet<DrizzleTransaction<PaymentDatabase>>) {}

  @Tcc({ confirm: 'markPaid', cancel: 'erase' })
  async record(order: string, cents: number): Promise<void> {
    await this.tercet.tx.insert(payment).values({ order, cents, status: 'pending' });
  }

  async markPaid(order: string, heldCents: number): Promise<void> {
    const cents = (this.tercet.branch.decision as Shipment | undefined)?.cents ?? heldCents;
    await this.tercet.tx.update(payment).set({ status: 'paid', cents }).where(eq(payment.order, order));
  }

  async erase(order: string): Promise<void> {
    await this.tercet.tx.delete(payment).where(eq(payment.order, order));
  }
}
