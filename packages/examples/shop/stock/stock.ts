import { Injectable } from '@nestjs/common';
import type { Transaction } from 'kysely';
import { Tcc, Tercet } from 'tercet';
import type { Reservation, Shipment } from '../contracts.js';
import { OutOfStock } from '../refusals.js';
import type { Tables } from './database.js';

@Injectable()
export class Stock {
  constructor(private readonly tercet: Tercet<Transaction<Tables>>) {}

  /** Gives the price of one. */
  @Tcc({ confirm: 'ship', cancel: 'release' })
  async reserve(line: Reservation): Promise<{ unitCents: number }> {
    const { supplier, product, quantity } = line;
    const row = await this.#change(line, { available: -quantity, reserved: quantity })
      .where('available', '>=', quantity)
      .returning('unit_cents')
      .executeTakeFirst();
    if (!row) throw new OutOfStock(supplier, product);
    return { unitCents: row.unit_cents };
  }

  /** What is not shipped goes back on the shelf. */
  async ship(line: Reservation): Promise<void> {
    const { lines = [line] } = (this.tercet.branch.decision ?? {}) as Partial<Shipment>;
    const shipped = lines.find(({ product }) => product === line.product)?.quantity ?? 0;
    await this.#change(line, { available: line.quantity - shipped, reserved: -line.quantity }).execute();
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
