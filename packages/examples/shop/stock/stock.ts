import { Injectable, UnprocessableEntityException } from '@nestjs/common';
import type { Transaction } from 'kysely';
import { Tcc, Tercet } from 'tercet';
import type { Reservation } from '../contracts.js';
import type { Tables } from './database.js';

@Injectable()
export class Stock {
  constructor(private readonly tercet: Tercet<Transaction<Tables>>) {}

  /** Gives the price of the line. */
  @Tcc({ confirm: 'ship', cancel: 'release' })
  async reserve(line: Reservation): Promise<{ cents: number }> {
    const { supplier, product, quantity } = line;
    const row = await this.#change(line, { available: -quantity, reserved: quantity })
      .where('available', '>=', quantity)
      .returning('unit_cents')
      .executeTakeFirst();
    if (!row) throw new UnprocessableEntityException(`${supplier} cannot supply ${quantity} of ${product}`);
    return { cents: row.unit_cents * quantity };
  }

  async ship(line: Reservation): Promise<void> {
    await this.#change(line, { available: 0, reserved: -line.quantity }).execute();
  }

  async release(line: Reservation): Promise<void> {
    await this.#change(line, { available: line.quantity, reserved: -line.quantity }).execute();
  }

  #change({ supplier, product }: Reservation, by: { available: number; reserved: number }) {
    return this.tercet.tx
      .updateTable('stock')
      .set((sql) => ({ available: sql('available', '+', by.available), reserved: sql('reserved', '+', by.reserved) }))
      .where('supplier', '=', supplier)
      .where('product', '=', product);
  }
}
