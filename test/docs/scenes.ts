// For each example that touches a database: its tables, and what must come of running it.
import { join } from 'node:path';
import { NestFactory } from '@nestjs/core';
import { PermanentError, Tcc, Tercet } from 'tercet';
import { Bus } from 'tercet/messaging';
import { expect, onTestFinished } from 'vitest';
import { generateClient } from '../data-layers/prisma-client.js';
import { temporaryDirectory } from '../support/cleanup.js';
import type { Engine } from '../support/databases.js';
import { until } from '../support/wait.js';
import { reaches, thenCancel } from '../support/world.js';
import { exampleWith } from './pages.js';
import type { Declared, Stage } from './stage.js';

export interface Scene {
  page: string;
  /** Text that only this example of the page has. */
  has: string;
  tables?: string[];
  /** For an example that names its driver. */
  only?: Engine[];
  play(stage: Stage, example: string): Promise<void>;
}

const SEAT = 'seat (seat TEXT PRIMARY KEY, sold BOOLEAN)';
const HOLD = 'hold (seat TEXT PRIMARY KEY, sold BOOLEAN)';
const SETTLED = { wait: 'settled' } as const;

/** Sells one seat and frees another. */
async function expectHolds({ db }: Stage, table: string, tercet: Tercet, hold: (seat: string) => unknown) {
  await tercet.start();
  await tercet.transaction(async () => void (await hold('12A')), SETTLED);
  await reaches(tercet, await thenCancel(tercet, () => hold('12B')), 'cancelled');
  expect((await db<{ seat: string; sold: unknown }>(table)).map(({ seat, sold }) => [seat, Boolean(sold)])).toEqual([
    ['12A', true],
  ]);
  await db(table).delete();
}

function ormScene(orm: string, close: (declared: Declared) => unknown, tables = [HOLD]): Scene {
  return {
    page: 'docs/orms.md',
    has: `from 'tercet/${orm}'`,
    tables,
    only: ['postgres'],
    async play(stage, example) {
      const modules: Record<string, unknown> = {};
      if (orm === 'prisma') {
        const project = await generateClient('postgresql');
        modules['./generated/prisma/client.js'] = await import(join(project, 'generated/client.ts'));
      }
      const declared = await stage.run(example, { modules });
      await expectHolds(stage, tables[0]!.split(' ')[0]!, declared.tercet, declared.hold);
      await declared.tercet.stop();
      await close(declared);
    },
  };
}

/** A service that subscribes to a topic. Gives the bodies that it has handled. */
async function listener(stage: Stage, service: string, topic: string): Promise<unknown[]> {
  const bodies: unknown[] = [];
  const bus = new Bus(await stage.service(service), { pollIntervalMs: 50 });
  bus.subscribe(topic, (_, { body }) => void bodies.push(body));
  await bus.start();
  return bodies;
}

async function expectSoon(read: () => unknown[] | PromiseLike<unknown[]>, expected: unknown[]): Promise<void> {
  await until(async () => (await read()).length >= expected.length, JSON.stringify(expected));
  expect(await read()).toEqual(expected);
}

async function startNest(AppModule: Declared['AppModule']) {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });
  onTestFinished(() => app.close());
  return app;
}

export const SCENES: Scene[] = [
  {
    page: 'README.md',
    has: 'class Accounts',
    // MySQL cannot index a TEXT column.
    only: ['sqlite', 'postgres'],
    async play(stage, example) {
      const replace = { 'void main()': 'await main()', 'tercet.db': join(temporaryDirectory('readme'), 'tercet.db') };
      const knex = { __esModule: true, default: () => stage.world.open(stage.url) };
      await stage.run(example, { replace, modules: { knex } });
      expect(stage.printed[0]).toEqual(['no account C']);
      expect(await stage.db('account').orderBy('id').select('balance')).toEqual([{ balance: 700 }, { balance: 300 }]);
    },
  },
  {
    page: 'docs/api.md',
    has: 'class Seats',
    tables: [SEAT],
    async play(stage, example) {
      const { seats, hold } = await stage.run(example);
      await expectHolds(stage, 'seat', stage.tercet, (seat) => seats.hold(seat));
      await expectHolds(stage, 'seat', stage.tercet, hold);
    },
  },
  {
    page: 'docs/holds.md',
    has: 'tercet.branch.decision',
    tables: ['account (id TEXT, balance INTEGER, frozen INTEGER)'],
    async play(stage, example) {
      await stage.db('account').insert({ id: 'A', balance: 100, frozen: 0 });
      const given = { accounts: await stage.run(example) };
      const run = (has: string, then = '') => stage.run(exampleWith('docs/holds.md', has) + then, { given });
      await run('await tercet.prepare(() => accounts.debit(move), { key');
      await run('tercet.extend(');
      await expect(run('function capture', 'await capture(order, 30, 31);')).rejects.toThrow(RangeError);
      await run('function capture', 'await capture(order, 30, 12);');
      await reaches(stage.tercet, { key: 'o-1' }, 'confirmed');
      expect(await stage.db('account')).toEqual([{ id: 'A', balance: 88, frozen: 0 }]);
    },
  },
  {
    page: 'docs/holds.md',
    has: 'onSettled',
    tables: ['shipment (id TEXT)'],
    async play(stage, example) {
      await stage.run(example, { given: { accounts: { debit() {} } } });
      await stage.tercet.confirm({ key: 'o-1' });
      await expectSoon(() => stage.db('shipment'), [{ id: 'o-1' }]);
    },
  },
  {
    page: 'docs/data-layers.md',
    has: 'db.raw(statement)',
    only: ['postgres'],
    async play(stage, example) {
      await stage.db.raw('DROP TABLE tercet_try_log');
      await stage.run(example);
      expect(await stage.db('tercet_try_log')).toEqual([]);
    },
  },
  {
    page: 'docs/data-layers.md',
    has: "busDdl('postgres')",
    only: ['postgres'],
    async play(stage, example) {
      await stage.run(example);
      await stage.db.raw(stage.printed.join('\n'));
      const bus = new Bus(await stage.world.service('migrated', { db: stage.db, createTables: false }));
      await expect(bus.start()).resolves.toBeUndefined();
    },
  },
  ormScene('drizzle', ({ db }) => db.$client.end()),
  ormScene('kysely', ({ pool }) => pool.end()),
  ormScene('prisma', ({ prisma }) => prisma.$disconnect()),
  ormScene('typeorm', ({ dataSource }) => dataSource.destroy()),
  ormScene('sequelize', ({ sequelize }) => sequelize.close(), [
    'holds (seat TEXT PRIMARY KEY, sold BOOLEAN, "createdAt" TIMESTAMPTZ, "updatedAt" TIMESTAMPTZ)',
  ]),
  {
    page: 'docs/message-service.md',
    has: 'messages.transaction',
    tables: ['payment (id TEXT, cents INTEGER)'],
    async play(stage, example) {
      const bodies = await listener(stage, 'ledger', 'payment.made');
      const { payment } = await stage.run(example);
      await expectSoon(() => bodies, [payment]);
      expect(await stage.db('payment')).toEqual([payment]);
    },
  },
  {
    page: 'docs/message-service.md',
    has: 'messages.prepare',
    tables: ['order (id TEXT, state TEXT)'],
    async play(stage, example) {
      await stage.db('order').insert({ id: 'O-1', state: 'new' });
      const bodies = await listener(stage, 'ledger', 'order.paid');
      await stage.run(example);
      await expectSoon(() => bodies, [{ order: 'O-1' }]);
      expect(await stage.db('order').pluck('state')).toEqual(['paid']);
    },
  },
  {
    page: 'docs/messaging.md',
    has: "tx('shipment')",
    tables: ['order (paid BOOLEAN)', 'shipment (n INTEGER)'],
    async play(stage, example) {
      for (const table of ['order', 'shipment']) await stage.db.schema.alterTable(table, (t) => t.string('order'));
      const { bus } = await stage.run(example);
      await stage.tercet.start();
      await bus.start();
      await expectSoon(() => stage.db('shipment').pluck('order'), ['o-1']);
    },
  },
  {
    page: 'docs/messaging.md',
    has: 'bus.outbox(',
    async play(stage, example) {
      const bus = new Bus(stage.tercet, { receipts: true });
      await bus.start();
      for (const name of ['retired-service', 'courses']) {
        await stage.db.transaction((tx) => bus.publish(tx, 'order.paid', {}, { requiredSubscribers: [name] }));
      }
      await stage.run(example);
      expect((await bus.outbox()).items).toMatchObject([{ awaiting: ['courses'] }]);
    },
  },
  {
    page: 'docs/messaging.md',
    has: 'bus.dead(',
    async play(stage, example) {
      const bus = new Bus(stage.tercet, { pollIntervalMs: 50 });
      const handled: unknown[] = [];
      let broken = true;
      bus.subscribe<string>('order.paid', (_, { body }) => {
        if (broken) throw new PermanentError(body);
        handled.push(body);
      });
      await bus.start();
      for (const body of ['no such order', 'down']) {
        await stage.db.transaction((tx) => bus.publish(tx, 'order.paid', body));
      }
      await until(async () => (await bus.dead()).items.length === 2, 'two dead messages');
      broken = false;
      await stage.run(example);
      await expectSoon(() => handled, ['down']);
      expect((await bus.dead()).items).toEqual([]);
    },
  },
  {
    page: 'docs/messaging.md',
    has: 'bus.history(',
    async play(stage, example) {
      await listener(stage, 'courses', 'order.paid');
      const { bus, id } = await stage.run(example);
      const completedBy = async () => (await bus.history({ id })).items.flatMap((item) => item.completedBy);
      await expectSoon(completedBy, ['courses']);
    },
  },
  {
    page: 'docs/nestjs.md',
    has: 'class SeatController',
    tables: [SEAT],
    async play(stage, example) {
      const { AppModule, Seats } = await stage.run(example);
      const app = await startNest(AppModule);
      await expectHolds(stage, 'seat', app.get(Tercet), (seat) => app.get(Seats).hold(seat));
    },
  },
  {
    page: 'docs/nestjs.md',
    has: '@Subscribe',
    tables: ['shipment (n INTEGER)'],
    async play(stage, example) {
      await stage.db.schema.alterTable('shipment', (table) => table.string('order'));
      const shipped = await listener(stage, 'mail', 'order.shipped');
      const bus = (await startNest((await stage.run(example)).AppModule)).get<Bus>(Bus);
      await stage.db.transaction((tx) => bus.publish(tx, 'order.paid', { order: 'o-1' }));
      await expectSoon(() => shipped, [{ order: 'o-1' }]);
      expect(await stage.db('shipment').pluck('order')).toEqual(['o-1']);
    },
  },
  {
    page: 'docs/sagas.md',
    has: "tercet.workflow('payout'",
    tables: ['account (seller TEXT, balance INTEGER)', 'delivery (id TEXT)'],
    async play(stage, example) {
      await stage.db('account').insert({ seller: 'ann', balance: 0 });
      const { payout } = await stage.run(example, { replace: { '86_400_000': '1' } });
      expect(await payout.result({ key: 'o-1' })).toBe(4_500);
      expect(await stage.db('account').pluck('balance')).toEqual([4_500]);
    },
  },
  {
    page: 'docs/test-kit.md',
    has: 'await checkWorkflow(',
    tables: ['account (balance INTEGER)'],
    only: ['sqlite'],
    async play(stage, example) {
      await stage.db('account').insert({ balance: 0 });
      expect((await stage.run(example)).report).toMatchObject({ status: 'confirmed' });
      expect(await stage.db('account').pluck('balance')).toEqual([70]);
    },
  },
  {
    page: 'docs/sagas.md',
    has: "'buy-ticket'",
    tables: ['seat (seat TEXT, locked_by TEXT)', 'account (buyer TEXT, balance INTEGER)'],
    async play(stage, example) {
      await stage.db('seat').insert({ seat: '12A' });
      await stage.db('account').insert({ buyer: 'ann', balance: 5_000 });
      expect((await stage.run(example)).lock).toEqual({ cents: 4_500 });
      expect(await stage.db('account').pluck('balance')).toEqual([500]);
    },
  },
  {
    page: 'docs/sagas.md',
    has: "tercet.step('book'",
    tables: ['booking (guest TEXT)'],
    async play(stage, example) {
      const { trip } = await stage.run(example, { given: { tercet: await stage.service('hotels') } });
      (await stage.service('flights')).step('book', { run() {} });
      const bill = (_: unknown, { guest }: { guest: string }) => {
        if (guest === 'bob') throw new PermanentError('declined');
      };
      (await stage.service('bank')).step('bill', { run: bill });
      await trip({ guest: 'ann' });
      await expect(trip({ guest: 'bob' }, SETTLED)).rejects.toThrow('declined');
      expect(await stage.db('booking').pluck('guest')).toEqual(['ann']);
    },
  },
  {
    page: 'docs/sagas.md',
    has: "tx('ticket')",
    tables: ['ticket (seat TEXT, receipt TEXT)'],
    async play(stage, example) {
      (await stage.service('seats')).step('lock', { run() {} });
      await (await stage.run(example)).checkout.result({ key: 'o-1' });
      expect(await stage.db('ticket')).toEqual([{ seat: '12A', receipt: 'receipt-7' }]);
    },
  },
  {
    page: 'docs/sagas.md',
    has: "'order:timeout'",
    tables: ['order (id TEXT, status TEXT)'],
    async play(stage, example) {
      const undone = await listener(stage, 'tickets', 'order:undo');
      await stage.run(example, { replace: { '60_000': '50' } });
      await expectSoon(() => undone, [{ id: 'o-1' }]);
      expect(await stage.db('order').pluck('status')).toEqual(['TIMEOUT']);
    },
  },
  {
    page: 'docs/limits.md',
    has: "'pay-out'",
    only: ['sqlite'],
    async play(stage, example) {
      const statuses = [429, 200];
      const fetch = () => Promise.resolve(new Response('', { status: statuses.shift() }));
      await stage.run(`${example}await payOut({ seller: 's', cents: 1 });`, {
        given: { fetch },
        replace: { '2_000': '1' },
      });
      expect(statuses).toEqual([]);
    },
  },
  {
    page: 'docs/limits.md',
    has: "tx('invoice')",
    tables: ['invoice (id TEXT)'],
    only: ['sqlite'],
    async play(stage, example) {
      const { bus } = await stage.run(example);
      await stage.db.transaction((tx) => bus.publish(tx, 'order.paid', { order: 'o-1' }));
      await expectSoon(() => stage.db('invoice').pluck('id'), ['o-1']);
    },
  },
  {
    page: 'docs/test-kit.md',
    has: "from 'node:test'",
    tables: ['hold (seat TEXT)'],
    async play(stage, example) {
      const runs: Promise<void>[] = [];
      const test = (_: string, body: (t: object) => Promise<void>) => runs.push(body({ after: onTestFinished }));
      await stage.run(example, { modules: { 'node:test': { test } } });
      await expect(Promise.all(runs)).resolves.toHaveLength(1);
    },
  },
  {
    page: 'docs/test-kit.md',
    has: 'checkAction(',
    tables: ['account (id TEXT PRIMARY KEY, balance INTEGER, frozen INTEGER)'],
    only: ['sqlite', 'postgres'],
    async play(stage, example) {
      const { report } = await stage.run(example, { given: { Accounts } });
      expect(report.summary).toMatch(/\d/);
    },
  },
];

class Accounts {
  constructor(private readonly tercet: Tercet) {}

  @Tcc({ confirm: 'settle', cancel: 'release' })
  async debit(id: string, cents: number) {
    const funded = this.tercet.tx('account').where({ id }).where('balance', '>=', cents);
    if (!(await funded.increment({ balance: -cents, frozen: cents }))) throw new Error('insufficient funds');
  }

  async settle(id: string, cents: number) {
    await this.tercet.tx('account').where({ id }).decrement('frozen', cents);
  }

  async release(id: string, cents: number) {
    await this.tercet.tx('account').where({ id }).increment({ balance: cents, frozen: -cents });
  }
}
