import type { Knex } from 'knex';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';

const DAY_MS = 86_400_000;
const APPROVAL_ABOVE_CENTS = 500_00;

export interface Share {
  id: string;
  seller: string;
  cents: number;
}

export interface Order {
  id: string;
  shares: Share[];
}

export interface Marketplace extends Running {
  deliver(order: Order): Promise<string>;
  paidOut(orderId: string): Promise<number>;
}

/** Pays an order's sellers once the time for returns is over. */
export async function startMarketplace({ db, tercet }: Service, returnsMs = 14 * DAY_MS): Promise<Marketplace> {
  await ensureTable(db, 'seller', (table) => {
    table.string('name').primary();
    table.integer('cents').notNullable();
  });
  await ensureTable(db, 'delivery', (table) => table.string('order').primary());

  const credit = (tx: Knex.Transaction, name: string, cents: number): Promise<number> =>
    tx('seller').where({ name }).increment('cents', cents);

  const pay = tercet.step('pay', {
    async run(tx, { seller, cents }: Share) {
      if (!(await credit(tx, seller, cents))) throw new Error(`there is no seller ${seller}`);
      return cents;
    },
    compensate: (tx, { seller, cents }) => credit(tx, seller, -cents),
  });

  const payout = tercet.workflow('payout', async (flow, order: Order) => {
    await flow.sleep(returnsMs);
    let total = 0;
    for (const share of order.shares) {
      if (share.cents > APPROVAL_ABOVE_CENTS) {
        const approval = { timeoutMs: 2 * DAY_MS, from: ['demo-office'] };
        if (!(await flow.signal(`approval:${share.id}`, approval))) continue;
      }
      total += await flow.step(pay, share);
    }
    return total;
  });

  return {
    ...(await startAll(tercet)),
    // The payout starts if and only if the delivery is recorded.
    deliver: (order) =>
      db.transaction(async (tx) => {
        await tx('delivery').insert({ order: order.id });
        return (await payout.start(order, { key: order.id, tx })).transactionId;
      }),
    paidOut: (key) => payout.result({ key }, { wait: 'settled' }),
  };
}
