import { Injectable } from '@nestjs/common';
import { type SettledMessage, Tercet } from 'tercet';
import type { Message } from 'tercet/messaging';
import { Subscribe } from 'tercet/nestjs';
import type { EntityManager } from 'typeorm';
import { Order, Parcel } from './database.js';

export const ORDER_PAID = 'order.paid';

@Injectable()
export class Fulfilment {
  constructor(private readonly tercet: Tercet<EntityManager>) {}

  /** The message comes from `onSettled`, so every confirm has run by now, the card's capture included. */
  @Subscribe(ORDER_PAID)
  async start({ body }: Message<SettledMessage>): Promise<void> {
    const { id, shipped } = await this.tercet.tx.findOneByOrFail(Order, { id: body.key ?? '' });
    await this.tercet.tx.insert(Parcel, { id, lines: shipped ?? [] });
  }
}
