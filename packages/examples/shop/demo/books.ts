import { until } from '../../support/child.js';
import { check } from '../../support/story.js';
import type { Cart } from '../contracts.js';
import type { ShopStage } from './stage.js';

const OPENING_STOCK = [
  { supplier: 'backup', product: 'kettle', unit_cents: 35_00, available: 5, reserved: 0 },
  { supplier: 'backup', product: 'teapot', unit_cents: 24_00, available: 5, reserved: 0 },
  { supplier: 'main', product: 'kettle', unit_cents: 30_00, available: 5, reserved: 0 },
  { supplier: 'main', product: 'teapot', unit_cents: 20_00, available: 1, reserved: 0 },
];

export interface Entry {
  /** With the lines that were shipped, once it is paid. */
  cart: Cart;
  supplier: 'main' | 'backup';
  cents: number;
  status: 'pending' | 'paid';
}

/** The orders that should exist, against which the three databases and the card company are checked. */
export class Books {
  readonly #entries = new Map<string, Entry>();

  constructor(private readonly stage: ShopStage) {}

  async open(): Promise<void> {
    await this.stage.stock.db('stock').insert(OPENING_STOCK);
  }

  get paidCents(): number {
    return [...this.#entries.values()].reduce((sum, { status, cents }) => sum + (status === 'paid' ? cents : 0), 0);
  }

  /** Waits for the order's transaction, and checks everything. With no entry, the order must have left no trace. */
  async expect(id: string, entry?: Entry): Promise<void> {
    if (entry) this.#entries.set(id, entry);
    else this.#entries.delete(id);
    await this.stage.reaches(id, !entry ? 'cancelled' : entry.status === 'paid' ? 'confirmed' : 'prepared');

    const { order, stock, payment, cardCompany } = this.stage;
    const entries = [...this.#entries.values()];
    const orders = entries.map(({ cart, supplier, cents, status }) => ({ id: cart.order, supplier, cents, status }));
    const payments = orders.map(({ id, cents, status }) => ({ order_id: id, cents, status }));
    const charges = orders.map(({ cents, status }) => ({
      cents,
      status: status === 'paid' ? 'captured' : 'authorized',
    }));
    check('The orders', await order.db('shop_order').select('id', 'supplier', 'cents', 'status').orderBy('id'), orders);
    check('The stock', await stock.db('stock').orderBy(['supplier', 'product']), stockAfter(entries));
    check('The payments', await payment.db('payment').orderBy('order_id'), payments);
    check("The card company's charges", [...cardCompany.charges.values()], charges);

    const parcels = entries
      .filter(({ status }) => status === 'paid')
      .map(({ cart }) => ({ id: cart.order, lines: JSON.stringify(cart.lines) }));
    await until('the parcels', async () => (await order.db('parcel')).length >= parcels.length);
    check('The parcels', await order.db('parcel').orderBy('id'), parcels);
  }
}

function stockAfter(entries: Entry[]): typeof OPENING_STOCK {
  return OPENING_STOCK.map((opening) => {
    const row = { ...opening };
    for (const { cart, supplier, status } of entries) {
      for (const { product, quantity } of cart.lines) {
        if (supplier !== row.supplier || product !== row.product) continue;
        row.available -= quantity;
        if (status === 'pending') row.reserved += quantity;
      }
    }
    return row;
  });
}
