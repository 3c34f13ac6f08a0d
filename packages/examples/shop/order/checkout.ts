import { BadRequestException, Injectable, NotFoundException } from '@nestjs/common';
import { Tercet } from 'tercet';
import { DataSource } from 'typeorm';
import type { Cart, Charge, Hold, Line, Reservation, Shipment } from '../contracts.js';
import { OutOfStock } from '../refusals.js';
import { setting } from '../settings.js';
import { Order, type PricedLine } from './database.js';
import { ORDER_PAID } from './fulfilment.js';
import { Orders, type Sale } from './orders.js';

const onSettled = { confirmed: ORDER_PAID };

@Injectable()
export class Checkout {
  readonly #stockUrl = setting('STOCK_URL');
  readonly #paymentUrl = setting('PAYMENT_URL');

  constructor(
    private readonly tercet: Tercet,
    private readonly orders: Orders,
    private readonly db: DataSource,
  ) {}

  /** The key makes a repeated request buy once, and the fingerprint refuses another cart under the same number. */
  buy(cart: Cart): Promise<Sale> {
    return this.tercet.transaction(() => this.#reserveAll(cart), { key: cart.order, fingerprint: cart, onSettled });
  }

  /** Reserves the same, and leaves the decision to a later request. The end of the hold cancels. */
  async hold({ holdMs, ...cart }: Hold): Promise<Sale> {
    const options = { key: cart.order, fingerprint: { held: cart }, holdMs, onSettled };
    return (await this.tercet.prepare(() => this.#reserveAll(cart), options)).result;
  }

  /** Confirms a hold for only these lines. A confirm cannot refuse, so they are checked against the order first. */
  async ship(key: string, lines: Line[]): Promise<Shipment> {
    const order = await this.db.manager.findOneBy(Order, { id: key });
    if (!order) throw new NotFoundException('there is no such order');
    const priced = lines.map((line) => {
      const held = order.held.find(({ product }) => product === line.product);
      if (held && line.quantity <= held.quantity) return { ...held, ...line };
      throw new BadRequestException(`the order does not hold ${line.quantity} of ${line.product}`);
    });
    const value: Shipment = { lines, cents: centsOf(priced) };
    await this.tercet.confirm({ key }, { value });
    return value;
  }

  async #reserveAll(cart: Cart): Promise<Sale> {
    const sale = await this.#reserveGoods(cart);
    await this.orders.place(sale);
    await this.#post(`${this.#paymentUrl}/charges`, { order: cart.order, card: cart.card, cents: sale.cents });
    return sale;
  }

  async #reserveGoods(cart: Cart): Promise<Sale> {
    try {
      // If one line fails, those before it are released, and the transaction goes on.
      return await this.tercet.attempt(() => this.#reserveAt('main', cart));
    } catch (error) {
      if (!(error instanceof OutOfStock)) throw error;
      return await this.#reserveAt('backup', cart);
    }
  }

  async #reserveAt(supplier: string, { order, lines }: Cart): Promise<Sale> {
    const held: PricedLine[] = [];
    for (const line of lines) {
      const response = await this.#post(`${this.#stockUrl}/reservations`, { supplier, ...line });
      const { unitCents } = (await response.json()) as { unitCents: number };
      held.push({ ...line, unitCents });
    }
    return { id: order, supplier, cents: centsOf(held), held };
  }

  #post(url: string, body: Reservation | Charge): Promise<Response> {
    const headers = { 'content-type': 'application/json' };
    return this.tercet.fetch(url, { method: 'POST', headers, body: JSON.stringify(body) });
  }
}

function centsOf(lines: PricedLine[]): number {
  return lines.reduce((sum, { quantity, unitCents }) => sum + quantity * unitCents, 0);
}
