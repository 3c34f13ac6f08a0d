// `concurrency`, `rate` and `limitBy` on real databases and real time, with two instances of each service.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Knex } from 'knex';
import { limitsDdl, type Tercet } from 'tercet';
import { expect, test } from 'vitest';
import { detailText } from '../../packages/cli/tx-text.js';
import type { Transport } from '../../packages/model/rpc/transport.js';
import { byKey, interleaved, keyed, Rig } from '../messaging/bus-rig.js';
import { createDatabase, describeEngines, type Engine } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { refused, World } from '../support/world.js';
import { Meter, times } from './meter.js';

function connectionsInUse(db: Knex): number {
  return (db.client as { pool: { numUsed(): number } }).pool.numUsed();
}

/** As a coordinator of the first release: it does not list the feature, and drops the fields that it does not know. */
function withoutRecall(coordinator: Transport): Transport {
  return {
    label: 'an older coordinator',
    connect(receiver) {
      const channel = coordinator.connect({
        closed: (cause) => receiver.closed(cause),
        frame({ welcome, ...frame }) {
          const features = welcome?.features?.filter((name) => name !== 'recall');
          receiver.frame({ ...frame, welcome: welcome && { ...welcome, features } });
        },
      });
      return {
        close: () => channel.close(),
        send: (frame) =>
          channel.send({ ...frame, outcomes: frame.outcomes.map((each) => ({ ...each, line: undefined })) }),
      };
    },
  };
}

/** Each is on a coordinator of its own. */
async function twoInstances<T>(engine: Engine, define: (tercet: Tercet) => T) {
  const warnings: string[] = [];
  const warn = (_: object, message: string) => void warnings.push(message);
  const world = await World.create(engine, {}, { logger: { info() {}, warn, error: warn } });
  const first = await world.bank();
  const second = await world.bank('bank-a', { url: first.url, coordinator: await world.addCoordinator() });
  return { world, first, second, warnings, defined: [define(first.tercet), define(second.tercet)] as const };
}

describeEngines('limits', (engine) => {
  test('hold across instances and coordinators, and waiting is no failure', async () => {
    const meter = new Meter();
    const limits = { concurrency: 3, rate: { max: 8, perMs: 200 } };
    const { defined, warnings } = await twoInstances(engine, (tercet) =>
      tercet.saga('pay', [{ name: 'call', external: true, ...limits, run: () => meter.run(() => sleep(30)) }]),
    );

    await Promise.all(times(30, (n) => defined[n % 2]!(n)));

    expect(meter.ended).toBe(30);
    expect(meter.peak).toBeLessThanOrEqual(3);
    expect(meter.mostStartsIn(200)).toBeLessThanOrEqual(8);
    expect(warnings).toEqual([]);
  });

  test('hold for a subscriber with no coordinator, which keeps each key in order', async () => {
    const rig = new Rig(engine);
    const meter = new Meter();
    const first = await rig.node('shop', { start: false });
    const nodes = [first, await rig.node('shop', { url: first.url, start: false })];
    for (const { bus } of nodes) {
      bus.subscribe<string>(
        'paid',
        (tx, { body }) =>
          meter.run(() =>
            tx('effect')
              .insert({ service: 'shop', body })
              .then(() => sleep(5)),
          ),
        { concurrency: 2, rate: { max: 10, perMs: 200 } },
      );
      await bus.start();
    }
    const messages = interleaved(10, 3);

    await rig.broker.deliver('shop', ...messages.map(({ key, body }) => keyed(key, body)));

    await until(async () => (await first.effects()).length === 30, 'every message');
    expect(byKey(await first.effects())).toEqual(byKey(messages.map(({ body }) => body)));
    expect(meter.peak).toBeLessThanOrEqual(2);
    expect(meter.mostStartsIn(200)).toBeLessThanOrEqual(10);
    expect(nodes.flatMap(({ logged }) => logged)).toEqual([]);
  });
});

describeEngines('work that waits for a limit', (engine) => {
  test('fills the limit, delays no other value, is shown as waiting, and is recalled at once', async () => {
    const meter = new Meter();
    const slow = gate();
    const { world, first, second, defined } = await twoInstances(engine, (tercet) =>
      tercet.saga('pay', [
        {
          name: 'call',
          external: true,
          concurrency: 2,
          limitBy: (seller) => seller,
          run: (_, seller: string) => (seller === 'slow' ? meter.run(() => slow.promise) : undefined),
        },
      ]),
    );
    const started = await Promise.all(times(20, (n) => defined[n % 2]!.start('slow')));
    const isWaiting = async (id: string) => (await world.show(id)).branches[0]?.waitsForLimit;
    const waiting = async () =>
      (await Promise.all(started.map((each) => isWaiting(each.transactionId)))).filter(Boolean);
    await until(async () => (await waiting()).length === 18 && meter.running === 2, 'all but two to wait');

    const notes = await Promise.all(started.map(async (each) => detailText(await world.show(each.transactionId), 0)));
    expect(notes.filter((text) => text.includes('Step call waits for a place within'))).toHaveLength(18);
    await until(() => connectionsInUse(first.db) + connectionsInUse(second.db) === 0, 'idle pools');
    await defined[0]('another');
    slow.open();

    // Left to itself, parked work would come back only after 30 s.
    await until(() => meter.ended === 20, 'the backlog', 20_000);
    expect(meter.peak).toBe(2);
  });
});

test('a release with a higher rate drains the backlog of every value', async () => {
  const world = await World.create();
  const [old, meter] = [await world.bank(), new Meter()];
  const SELLERS = 110;
  const define = (tercet: Tercet, max: number) =>
    tercet.saga<number>('pay', [
      { name: 'call', rate: { max, perMs: 3_600_000 }, limitBy: (n) => n % SELLERS, run: () => meter.run(() => {}) },
    ]);
  const pay = define(old.tercet, 1);
  await Promise.all(times(2 * SELLERS, (n) => pay.start(n)));
  const parkedLines = async () =>
    (await old.db('tercet_limit').pluck<Buffer[]>('state')).filter((state) => state.includes('parkedMs')).length;
  await until(async () => meter.ended === SELLERS && (await parkedLines()) === SELLERS, 'the rest to be parked');
  await old.tercet.stop();
  // A start that was not yet reported would leave its line due at the end of a lease.
  await old.db('tercet_limit').update({ due_ms: Date.now() + 3_600_000 });

  define((await world.bank('bank-a', { url: old.url })).tercet, 2);

  await until(() => meter.ended === 2 * SELLERS, 'the backlog');
});

test("a lost instance's place and backlog go to another", async () => {
  const world = await World.create();
  const [lost, meter] = [await world.bank(), new Meter()];
  const define = (tercet: Tercet, run: () => unknown) =>
    tercet.saga('pay', [{ name: 'call', external: true, concurrency: 1, run: () => meter.run(run) }]);
  const pay = define(lost.tercet, () => gate().promise);
  const started = await Promise.all(times(4, (n) => pay.start(n)));
  await until(() => meter.running === 1, 'the first run');
  // Cut off from its database, it can neither renew its place nor give it back.
  await lost.db.destroy();
  await lost.tercet.stop();

  const heir = define((await world.bank('bank-a', { url: lost.url })).tercet, () => {});

  await until(() => meter.ended === 4, 'the backlog', 20_000);
  await Promise.all(started.map(({ transactionId }) => heir.result(transactionId)));
});

test('limits hold under a coordinator that cannot recall work, with one warning', async () => {
  const world = await World.create();
  const warnings: string[] = [];
  const logger = { info() {}, warn: (_: object, message: string) => void warnings.push(message), error() {} };
  const { tercet } = await world.bank('bank-a', { coordinator: withoutRecall(world.coordinator), logger });
  const meter = new Meter();
  const pay = tercet.saga('pay', [
    { name: 'call', external: true, concurrency: 1, run: () => meter.run(() => sleep(5)) },
  ]);

  await Promise.all(times(4, (n) => pay.start(n)));

  await until(() => meter.ended === 4, 'the backlog', 20_000);
  expect(meter.peak).toBe(1);
  expect(warnings).toEqual([expect.stringContaining('too old to recall')]);
});

test('with createTables off, limits are refused with their SQL until that has been run', async () => {
  const world = await World.create();
  const db = world.open((await createDatabase('sqlite')).url);
  await (await world.service('shop', { db })).stop();
  expect(await db.schema.hasTable('tercet_limit')).toBe(false);
  const tercet = world.instance('shop', { db, createTables: false });
  const pay = tercet.saga('pay', [{ name: 'call', concurrency: 1, run: () => 'paid' }]);

  await refused(tercet.start(), 'INVALID_ARGUMENT', /limitsDdl\('sqlite'\)[^]*CREATE TABLE IF NOT EXISTS tercet_limit/);

  for (const sql of limitsDdl('sqlite')) await db.raw(sql);
  await tercet.start();
  expect(await pay(1)).toEqual({ call: 'paid' });
});
