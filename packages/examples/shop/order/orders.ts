import { Injectable } from '@nestjs/common';
import { Tcc, Tercet } from 'tercet';
import type { EntityManager } from 'typeorm';
import type { Shipment } from '../contracts.js';
import { Order } from './database.js';

export type Sale = Omit<Order, 'status' | 'shipped'>;

/** The order's own row is an action too: a plain write would outlive a cancel. */
@Injectable()
export class Orders {
  constructor(private readonly tercet: Tercet<EntityManager>) {}

  @Tcc({ confirm: 'markPaid', cancel: 'withdraw' })
  async place(sale: Sale): Promise<void> {
    await this.tercet.tx.insert(Order, { ...sale, status: 'pending' });
  }

  async markPaid(sale: Sale): Promise<void> {
    const { lines = sale.held, cents = sale.cents } = (this.tercet.branch.decision ?? {}) as Partial<Shipment>;
    const shipped = lines.map(({ product, quantity }) => ({ product, quantity }));
    await this.tercet.tx.update(Order, { id: sale.id }, { status: 'paid', cents, shipped });
  }

  async withdraw({ id }: Sale): Promise<void> {
    await this.tercet.tx.delete(Order, { id });
  }
}
