// The shop's handlers under the test kit's checker, made with no container and no HTTP.
import { join } from 'node:path';
import { Tercet } from 'tercet';
import { drizzleDatabase } from 'tercet/drizzle';
import { kyselyDatabase } from 'tercet/kysely';
import { checkAction, type CheckReport } from 'tercet/testing';
import { typeormDatabase } from 'tercet/typeorm';
import { expect, onTestFinished, test } from 'vitest';
import type { Charge, Reservation } from '../../packages/examples/shop/contracts.js';
import { CardCompany, DECLINED_CARD } from '../../packages/examples/shop/demo/card-company.js';
import { openOrderDatabase, Order } from '../../packages/examples/shop/order/database.js';
import { Orders, type Sale } from '../../packages/examples/shop/order/orders.js';
import { Cards } from '../../packages/examples/shop/payment/cards.js';
import { openPaymentDatabase, payment } from '../../packages/examples/shop/payment/database.js';
import { Ledger } from '../../packages/examples/shop/payment/ledger.js';
import { openStockDatabase } from '../../packages/examples/shop/stock/database.js';
import { Stock } from '../../packages/examples/shop/stock/stock.js';
import { temporaryDirectory } from '../support/cleanup.js';

const SLOW = { timeout: 180_000 };
/** Thousands of commits need not wait for the disk. */
const NO_SYNC = 'PRAGMA synchronous = OFF';

const newFile = () => join(temporaryDirectory('shop'), 'service.db');
const sum = (numbers: number[]) => numbers.reduce((total, one) => total + one, 0);
const centsOf = (rows: { status: string; cents: number }[], status: string) =>
  sum(rows.filter((row) => row.status === status).map(({ cents }) => cents));

function expectThorough(report: CheckReport) {
  expect(report.complete).toBe(true);
  expect(report.withCrashes).toBeGreaterThan(0);
}

function paymentDatabase() {
  const db = openPaymentDatabase(newFile());
  db.$client.exec(NO_SYNC);
  onTestFinished(() => void db.$client.close());
  return db;
}

test('placing an order', SLOW, async () => {
  const db = await openOrderDatabase(newFile());
  onTestFinished(() => db.destroy());
  await db.query(NO_SYNC);
  const report = await checkAction({
    start(coordinator) {
      const tercet = new Tercet({ service: 'order', coordinator, db: typeormDatabase(db) });
      const orders = tercet.register(new Orders(tercet));
      return { tercet, action: (sale: Sale) => orders.place(sale) };
    },
    samples: [
      [{ id: 'a', supplier: 'main', cents: 1, held: [] }],
      [{ id: 'b', supplier: 'backup', cents: 10, held: [] }],
    ],
    reset: () => db.manager.clear(Order),
    state: () => db.manager.find(Order, { order: { id: 'ASC' } }),
    invariant: (rows, { pending, confirmed }) =>
      centsOf(rows, 'pending') === sum(pending.map(([{ cents }]) => cents)) &&
      centsOf(rows, 'paid') === sum(confirmed.map(([{ cents }]) => cents)),
  });
  expectThorough(report);
});

test('reserving stock', SLOW, async () => {
  const db = await openStockDatabase(newFile());
  onTestFinished(() => db.destroy());
  db.sqlite.exec(NO_SYNC);
  const kettles = { supplier: 'main', product: 'kettle' };
  const quantityOf = (lines: readonly [Reservation][]) => sum(lines.map(([{ quantity }]) => quantity));
  const report = await checkAction({
    start(coordinator) {
      const tercet = new Tercet({
        service: 'stock',
        coordinator,
        db: kyselyDatabase(db, { database: db.sqlite }),
      });
      const stock = tercet.register(new Stock(tercet));
      return { tercet, action: (line: Reservation) => stock.reserve(line) };
    },
    samples: [[{ ...kettles, quantity: 2 }], [{ ...kettles, quantity: 3 }]],
    reset: () =>
      db
        .replaceInto('stock')
        .values({ ...kettles, unit_cents: 100, available: 5, reserved: 0 })
        .execute(),
    state: () => db.selectFrom('stock').select(['available', 'reserved']).executeTakeFirstOrThrow(),
    values: [{ lines: [{ product: 'kettle', quantity: 1 }], cents: 100 }],
    invariant({ available, reserved }, { pending, confirmed, values = [] }) {
      const shipped = sum(confirmed.map(([{ quantity }], index) => (values[index] ? 1 : quantity)));
      return available >= 0 && reserved === quantityOf(pending) && available + reserved + shipped === 5;
    },
  });
  expectThorough(report);
});

test('recording a payment', SLOW, async () => {
  const db = paymentDatabase();
  const report = await checkAction({
    start(coordinator) {
      const tercet = new Tercet({ service: 'payment', coordinator, db: drizzleDatabase(db) });
      const ledger = tercet.register(new Ledger(tercet));
      return { tercet, action: (order: string, cents: number) => ledger.record(order, cents) };
    },
    samples: [
      ['a', 1],
      ['b', 10],
    ],
    reset: () => db.delete(payment).run(),
    state: () => db.select().from(payment).orderBy(payment.order).all(),
    invariant: (rows, { pending, confirmed }) =>
      centsOf(rows, 'pending') === sum(pending.map(([, cents]) => cents)) &&
      centsOf(rows, 'paid') === sum(confirmed.map(([, cents]) => cents)),
  });
  expectThorough(report);
});

test('charging a card', SLOW, async () => {
  const db = paymentDatabase();
  const company = new CardCompany();
  const report = await checkAction({
    start(coordinator) {
      const tercet = new Tercet({ service: 'payment', coordinator, db: drizzleDatabase(db) });
      const cards = tercet.register(new Cards(tercet, company));
      return { tercet, action: (charge: Charge) => cards.authorize(charge) };
    },
    samples: [[{ order: 'a', card: 'good', cents: 1 }], [{ order: 'a', card: DECLINED_CARD, cents: 10 }]],
    reset: () => company.charges.clear(),
    state: () => [...company.charges.values()].sort((a, b) => a.status.localeCompare(b.status)),
    invariant: (charges, { pending, confirmed }) =>
      centsOf(charges, 'authorized') === sum(pending.map(([{ cents }]) => cents)) &&
      centsOf(charges, 'captured') === sum(confirmed.map(([{ cents }]) => cents)),
  });
  expectThorough(report);
});
