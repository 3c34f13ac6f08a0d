import { Injectable } from '@nestjs/common';
import { Tcc, Tercet } from 'tercet';
import type { EntityManager } from 'typeorm';
import { Order } from './database.js';

export type Sale = Omit<Order, 'status'>;

/** The order's own row is an action too: a plain write would outlive a cancel. */
@Injectable()
export class Orders {
  constructor(private readonly tercet: Tercet<EntityManager>) {}

  @Tcc({ confirm: 'markPaid', cancel: 'withdraw' })
  async place(sale: Sale): Promise<void> {
    await this.tercet.tx.insert(Order, { ...sale, status: 'pending' });
  }

  async markPaid({ id }: Sale): Promise<void> {
    await this.tercet.tx.update(Order, { id }, { status: 'paid' });
  }

  async withdraw({ id }: Sale): Promise<void> {
    await this.tercet.tx.delete(Order, { id });
  }
}
