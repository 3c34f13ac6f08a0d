import type { Knex } from 'knex';
import { expect, onTestFinished, test } from 'vitest';
import { audit, type Databases } from '../../packages/examples/ticket/demo/audit.js';
import { deposits } from '../../packages/examples/ticket/deposits.js';
import { seats } from '../../packages/examples/ticket/seats.js';
import { createDatabase, describeEngines, type Engine, openKnex } from '../support/databases.js';
import { freePort } from '../support/ports.js';
import { spawnNode, TERCET_COMMAND, type TestProcess } from '../support/process.js';
import { until } from '../support/wait.js';
import type { RaceSettings, Wish } from './race-service.js';

const SERVICE = new URL('race-service.ts', import.meta.url);
const NAMES = ['order', 'ticket', 'user'] as const;
const SEATS = 20;
const WAVES = 5;
const WAVE_BUYERS = 40;
const PRICE = 45_00;
const RICH = 100_00;
const PATIENT_MS = 600_000;
const WAVE_TIMEOUT_MS = 90_000;
/** Each service dies twice, at this write of its own: once before the commit, and once after it. */
const FATAL_WRITE = { order: 30, ticket: 30, user: 7 };

/**
 * Two buyers of each wave want each seat. Early waves are mostly too poor or too hasty, so that seats are locked, paid
 * for and freed again. The last wave can buy whatever is left.
 */
const BUYERS = Array.from({ length: WAVES * WAVE_BUYERS }, (_, index) => {
  const wave = Math.floor(index / WAVE_BUYERS);
  const able = wave === WAVES - 1 || index % 13 === 0;
  const poor = !able && index % 3 === 0;
  const timeout_ms = able || poor ? PATIENT_MS : 20 + ((index * 61) % 900);
  const wish: Wish = { id: `o${index}`, buyer: `b${index}`, seat: `s${index % SEATS}`, timeout_ms };
  return { wish, cents: poor ? PRICE - 1 : RICH };
});
const OPENING = Object.fromEntries(BUYERS.map(({ wish, cents }) => [wish.buyer, cents]));

async function open(engine: Engine) {
  const { url } = await createDatabase(engine);
  const db = openKnex(url);
  onTestFinished(() => db.destroy());
  if (engine === 'sqlite') await db.raw('PRAGMA journal_mode = WAL');
  return { url, db };
}

async function seed({ order, ticket, user }: Databases) {
  await order.schema.createTable('wish', (table) => {
    for (const column of ['id', 'buyer', 'seat']) table.string(column);
    table.integer('timeout_ms');
  });
  await seats.createTables(ticket);
  await ticket('seat').insert(Array.from({ length: SEATS }, (_, index) => ({ id: `s${index}`, cents: PRICE })));
  await deposits.createTables(user);
  await user('deposit').insert(BUYERS.map(({ wish, cents }) => ({ buyer: wish.buyer, cents })));
}

const count = async (rows: Knex.QueryBuilder) => Number((await rows.count<{ n: unknown }[]>({ n: '*' }))[0]?.n);

async function race(engine: Engine, style: RaceSettings['style']) {
  const [log, order, ticket, user] = await Promise.all([open(engine), open(engine), open(engine), open(engine)]);
  const dbs = { order: order.db, ticket: ticket.db, user: user.db };
  await seed(dbs);

  const processes: TestProcess[] = [];
  const killAll = async () => void (await Promise.all(processes.map((child) => child.kill())));
  onTestFinished(killAll);
  const coordinator = `127.0.0.1:${await freePort()}`;
  const args = ['serve', '--listen', coordinator, '--admin', 'off'];
  processes.push(spawnNode(TERCET_COMMAND, args, { env: { TERCET_STORE: log.url } }));
  await processes[0]!.waitForLine('listening');

  const lives = { order: [] as TestProcess[], ticket: [] as TestProcess[], user: [] as TestProcess[] };
  async function reviveTheDead() {
    for (const name of NAMES) {
      const last = lives[name].at(-1);
      if (last?.running) continue;
      if (last) expect((await last.waitForExit()).signal, last.output).toBe('SIGKILL');
      const deaths = lives[name].length;
      const death = deaths < 2 ? { atWrite: FATAL_WRITE[name], afterCommit: deaths === 1 } : undefined;
      const database = { order, ticket, user }[name].url;
      const child = spawnNode(SERVICE, [JSON.stringify({ style, name, database, coordinator, death })]);
      lives[name].push(child);
      processes.push(child);
    }
  }

  /** Nothing is left to do but for the timers of patient orders. */
  async function atRest(buyers: number) {
    if (style === 'orchestrated') {
      return (await count(log.db('tercet_transaction').whereIn('status', ['confirmed', 'cancelled']))) === buyers;
    }
    if (!(await dbs.order.schema.hasTable('order'))) return false;
    if ((await count(dbs.order('order').whereNot({ status: 'NEW' }))) < buyers) return false;
    for (const db of Object.values(dbs)) {
      if (!(await db.schema.hasTable('tercet_inbox'))) return false;
      if (await count(db('tercet_outbox').whereNot({ topic: 'order:timeout' }))) return false;
      if (await count(db('tercet_inbox').whereNot({ state: 'done' }))) return false;
    }
    return true;
  }

  for (let buyers = WAVE_BUYERS; buyers <= BUYERS.length; buyers += WAVE_BUYERS) {
    await dbs.order('wish').insert(BUYERS.slice(buyers - WAVE_BUYERS, buyers).map(({ wish }) => wish));
    let problems = ['it never came to rest'];
    const settled = async () => {
      await reviveTheDead();
      // A message can be between two of the tables that are read, so one disagreement is not yet a failure.
      return (await atRest(buyers)) && (problems = await audit(dbs, OPENING)).length === 0;
    };
    await until(settled, `${buyers} buyers to be served`, WAVE_TIMEOUT_MS).catch((error: Error) => {
      const output = processes.map((child) => child.stderr.slice(-1_000)).join('\n');
      throw new Error(`${error.message}: ${problems.join('; ')}\n${output}`);
    });
  }
  await killAll();
  return { dbs, lives };
}

export function describeRace(only: Engine, styles: RaceSettings['style'][]): void {
  describeEngines(
    '200 buyers race for 20 seats, through kills and duplicates',
    (engine) => {
      test.for(styles)('%s', { timeout: 300_000 }, async (style, { annotate }) => {
        const { dbs, lives } = await race(engine, style);
        for (const name of NAMES) {
          expect(lives[name], `the lives of ${name}`).toHaveLength(3);
          expect(lives[name].map(({ stdout }) => stdout).join('')).toContain('duplicated');
        }

        expect(await audit(dbs, OPENING)).toEqual([]);
        const rows = await dbs.ticket<{ id: string; owner: string }>('seat').orderBy('id');
        const finished = await dbs
          .order<{ seat: string; buyer: string }>('order')
          .where('status', 'FINISH')
          .orderBy('seat');
        expect(finished.map(({ seat, buyer }) => [seat, buyer])).toEqual(rows.map(({ id, owner }) => [id, owner]));
        const owners = new Set(rows.map(({ owner }) => owner));
        const deposits = await dbs.user<{ buyer: string; cents: number }>('deposit');
        const balances = Object.fromEntries(deposits.map(({ buyer, cents }) => [buyer, cents]));
        expect(balances).toEqual({
          ...OPENING,
          ...Object.fromEntries([...owners].map((owner) => [owner, RICH - PRICE])),
        });
        expect(owners.size).toBe(SEATS);

        const outcomes = await dbs.order('order').select('status').count({ n: '*' }).groupBy('status');
        const refunds = await count(dbs.user('payment').where({ state: 'refunded' }));
        await annotate(`${outcomes.map((row) => Object.values(row).join(' ')).join(', ')}; ${refunds} refunds`);
      });
    },
    [only],
  );
}
