import { Injectable } from '@nestjs/common';
import { Tercet, TercetError } from 'tercet';
import type { Cart, Charge, Hold, Reservation } from '../contracts.js';
import { setting } from '../settings.js';
import { Orders, type Sale } from './orders.js';

@Injectable()
export class Checkout {
  readonly #stockUrl = setting('STOCK_URL');
  readonly #paymentUrl = setting('PAYMENT_URL');

  constructor(
    private readonly tercet: Tercet,
    private readonly orders: Orders,
  ) {}

  /** The key makes a repeated request buy once, and the fingerprint refuses another cart under the same number. */
  buy(cart: Cart): Promise<Sale> {
    return this.tercet.transaction(() => this.#reserveAll(cart), { key: cart.order, fingerprint: cart });
  }

  /** Reserves the same, and leaves the decision to a later request. The end of the hold cancels. */
  async hold({ holdMs, ...cart }: Hold): Promise<Sale> {
    const options = { key: cart.order, fingerprint: { held: cart }, holdMs };
    return (await this.tercet.prepare(() => this.#reserveAll(cart), options)).result;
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
      if (!(error instanceof TercetError && error.code === 'CALL_FAILED')) throw error;
      return await this.#reserveAt('backup', cart);
    }
  }

  async #reserveAt(supplier: string, { order, lines }: Cart): Promise<Sale> {
    let cents = 0;
    for (const line of lines) {
      const response = await this.#post(`${this.#stockUrl}/reservations`, { supplier, ...line });
      cents += ((await response.json()) as { cents: number }).cents;
    }
    return { id: order, supplier, cents };
  }

  #post(url: string, body: Reservation | Charge): Promise<Response> {
    const headers = { 'content-type': 'application/json' };
    return this.tercet.fetch(url, { method: 'POST', headers, body: JSON.stringify(body) });
  }
}
