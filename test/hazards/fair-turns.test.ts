// One kind of work beside another that is slow, hung or has a backlog. The rule itself is tested beside the scheduler.
import { type Attributes, type BatchObservableCallback, type MeterProvider, metrics } from '@opentelemetry/api';
import type { Knex } from 'knex';
import { expect, onTestFinished, test } from 'vitest';
import { keyed, type Node, Rig } from '../messaging/bus-rig.js';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { type Bank, World } from '../support/world.js';

function times<T>(count: number, make: (n: number) => T): T[] {
  return Array.from({ length: count }, (_, n) => make(n));
}

function warnings() {
  const lines: string[] = [];
  const log = (_fields: object, message: string) => void lines.push(message);
  return { lines, logger: { info() {}, warn: log, error: log } };
}

const answered = (bank: Bank, kind: string) => bank.wire.outcomes.filter((outcome) => outcome.kind === kind).length;
const runsOf = (node: Node, topic: string) => node.runs.filter((message) => message.topic === topic).length;
const mail = (count: number) => times(count, (n) => keyed(`m${n}`, `m${n}`, 'mail'));

/** Registers a meter provider, and gives what reads one queue's gauges from it. */
function gauges(): (kind: string, name: string) => Promise<Record<string, number>> {
  const callbacks = new Set<BatchObservableCallback>();
  const meter = {
    createObservableGauge: (name: string) => name,
    addBatchObservableCallback: (callback: BatchObservableCallback) => callbacks.add(callback),
    removeBatchObservableCallback: (callback: BatchObservableCallback) => callbacks.delete(callback),
  };
  metrics.setGlobalMeterProvider({ getMeter: () => meter } as unknown as MeterProvider);
  onTestFinished(() => metrics.disable());
  return async (kind, name) => {
    const values: Record<string, number> = {};
    const observe = (gauge: unknown, value: number, labels: Attributes = {}) => {
      if (labels['tercet.queue.kind'] === kind && labels['tercet.queue.name'] === name) values[String(gauge)] = value;
    };
    // The pool's queues are read first. The tables are read only if need be, since that takes a connection.
    for (const callback of callbacks) if (Object.keys(values).length === 0) await callback({ observe });
    return values;
  };
}

describeEngines(
  'phase two',
  (engine) => {
    test("confirms that wait for one locked row let the same action's other confirms pass", async () => {
      const { lines, logger } = warnings();
      const a = await (await World.create(engine)).bank('bank-a', { logger });
      const report = await a.reader.transaction();
      await report('account').where({ id: 'A' }).forUpdate();
      await Promise.all(times(12, (n) => a.tercet.transaction(() => a.credit(n, 'A'), { wait: 'decided' })));
      await until(() => a.began.filter((effect) => effect === 'credit.confirm').length >= 10, 'them to meet the lock');
      await a.tercet.transaction(() => a.credit(1, 'B'), { wait: 'decided' });
      await until(async () => (await a.reader('account').where({ id: 'B', balance: 101 })).length > 0, 'B', 15_000);
      await report.commit();
      await until(() => answered(a, 'done') === 13, 'the rest');
      expect([await a.account(), answered(a, 'failed'), lines]).toEqual([{ balance: 166, frozen: 0 }, 0, []]);
    });
  },
  ['postgres', 'mysql'],
);

describeEngines(
  'hung work',
  (engine) => {
    test('of a step with a backlog leaves connections for transfers, and the backlog to the log', async () => {
      const { lines, logger } = warnings();
      const a = await (await World.create(engine)).bank('bank-a', { logger });
      const hang = gate();
      let runs = 0;
      const saga = a.tercet.saga('ship', [{ name: 'pack', run: () => (runs++, hang.promise) }]);
      await Promise.all(times(60, () => saga.start({})));
      await until(() => runs === 8, 'four fifths of the pool');
      await Promise.all(times(5, () => a.tercet.transaction(() => a.debit(1), { wait: 'settled' })));
      const out = a.wire.work.length - a.wire.outcomes.length;
      hang.open();
      await until(() => answered(a, 'done') === 65, 'all the steps');
      expect(out).toBeLessThanOrEqual(9);
      expect([answered(a, 'failed'), lines]).toEqual([0, []]);
    });

    test('of three actions that fill the pool makes way for a transfer, and still has one effect', async () => {
      const { lines, logger } = warnings();
      const a = await (await World.create(engine)).bank('bank-a', { poolMax: 4, logger });
      const hang = gate();
      const actions = ['x', 'y', 'z'].map((name) =>
        a.action(name, { confirm: () => hang.promise }, { groupConfirms: false }),
      );
      for (const [hung, index] of [0, 0, 1, 2].entries()) {
        await a.tercet.transaction(() => actions[index]!(), { wait: 'decided' });
        await until(() => a.began.filter((effect) => effect.endsWith('confirm')).length > hung, 'its confirm');
      }
      await a.tercet.transaction(() => a.debit(10), { wait: 'settled' });
      hang.open();
      await until(() => answered(a, 'done') === 5, 'all the confirms');
      const confirms = (await a.journal()).filter((effect) => effect.endsWith('confirm')).sort();
      expect(confirms).toEqual(['debit', 'x', 'x', 'y', 'z'].map((name) => `${name}.confirm`));
      expect([answered(a, 'failed'), lines]).toEqual([0, []]);
    });

    test('of one topic leaves what it cannot start to another instance, at no cost in attempts', async () => {
      const rig = new Rig(engine);
      const hang = gate();
      const first = await rig.node('shop', { on: { mail: () => hang.promise, paid: true } });
      await rig.broker.deliver('shop', ...mail(30), keyed('p', 'p'));
      await first.expectEffects('p');
      await until(() => runsOf(first, 'mail') === 8, 'four fifths of the pool');
      const second = await rig.node('shop', { url: first.url, on: { mail: true, paid: true } });
      await second.untilCount(23, 'inbox', { state: 'done' });
      hang.open();
      await second.untilCount(31, 'inbox', { state: 'done' });
      expect([...first.runs, ...second.runs].map(({ attempt }) => attempt)).toEqual(Array(31).fill(1));
      expect(first.logged).toEqual([]);
    });

    test('of subscribers that have started a transaction is not rolled back to make way', async () => {
      const world = await World.create(engine);
      const hang = gate();
      const tercet = { coordinator: world.coordinator };
      const calling = () => shop.tercet.transaction(() => hang.promise);
      const rig = new Rig(engine, { tercet, knex: { pool: { min: 0, max: 4 } } });
      const shop: Node = await rig.node('shop', { on: { mail: calling, paid: true } });
      await rig.broker.deliver('shop', ...mail(3));
      await until(() => runsOf(shop, 'mail') === 3, 'all that subscribers may hold');
      await rig.broker.deliver('shop', keyed('p', 'p'));
      const putBackAt = new Set<unknown>();
      await until(async () => {
        for (const ms of await shop.db('tercet_inbox').where({ state: 'retry', claim: null }).pluck('due_ms')) {
          putBackAt.add(ms);
        }
        return putBackAt.size === 3;
      }, 'the other topic to be put back three times');
      hang.open();
      await shop.untilCount(4, 'inbox', { state: 'done' });
      expect(runsOf(shop, 'mail')).toBe(3);
    });

    test('that was held by a process that died does not keep other topics out', async () => {
      const rig = new Rig(engine);
      const hang = gate();
      const dead = await rig.node('shop', { receipts: true });
      await rig.broker.deliver('shop', ...mail(3));
      await dead.bus.stop();
      await dead.db('tercet_inbox').update({ claim: 'dead0000dead0000', due_ms: 0 });
      const heir = await rig.node('shop', { url: dead.url, on: { mail: () => hang.promise, paid: true } });
      await until(() => heir.runs.length > 0, 'the first suspect');
      await rig.broker.deliver('shop', keyed('p', 'p'));
      await until(() => runsOf(heir, 'paid') === 1, 'the other topic', 15_000);
      hang.open();
      await heir.untilCount(4, 'inbox', { state: 'done' });
      expect(heir.logged).toEqual([]);
    });
  },
  ['postgres'],
);

describeEngines('the inbox', (engine) => {
  test("finds a topic's messages, in order, behind another topic's backlog", async () => {
    const rig = new Rig(engine);
    const idle = await rig.node('shop', { receipts: true });
    await rig.broker.deliver('shop', ...mail(600), keyed('p', 'p1'), keyed('p', 'p2'), keyed('p', 'p3'));
    await idle.bus.stop();
    const shop = await rig.node('shop', { url: idle.url, on: { mail: true, paid: true } });
    await until(() => runsOf(shop, 'paid') === 3, 'the other topic');
    await shop.bus.stop();
    const bodies = shop.runs.map(({ body }) => String(body));
    expect(bodies.filter((body) => body.startsWith('p'))).toEqual(['p1', 'p2', 'p3']);
    expect(bodies.indexOf('p3')).toBeLessThan(300);
    expect(shop.logged).toEqual([]);
  });
});

describeEngines(
  'one connection',
  (engine) => {
    test('a step that cannot start goes back with no failure', async () => {
      const { lines, logger } = warnings();
      const a = await (await World.create(engine)).bank('bank-a', { logger });
      const finish = gate();
      let runs = 0;
      const saga = a.tercet.saga('ship', [{ name: 'pack', run: () => void runs++ }]);
      const hog = a.action('hog', { try: () => finish.promise });
      const hogging = a.tercet.transaction(() => hog());
      await until(() => a.began.length > 0, 'the try');
      const shipping = saga({});
      await until(() => answered(a, 'deferred') > 0, 'the step to go back');
      finish.open();
      await Promise.all([hogging, shipping]);
      expect([runs, answered(a, 'failed'), lines]).toEqual([1, 0, []]);
    });

    test("a subscriber's wait is not taken from its timeout, and shows in the metrics", async () => {
      const read = gauges();
      const finish = gate();
      const rig = new Rig(engine);
      const shop = await rig.node('shop', { on: { mail: () => finish.promise }, start: false });
      const record = (tx: Knex.Transaction) => tx('effect').insert({ service: 'shop', body: 'p' });
      shop.bus.subscribe('paid', record, { handlerTimeoutMs: 500, retryMax: 1 });
      await shop.bus.start();
      await rig.broker.deliver('shop', keyed('m', 'm', 'mail'), keyed('p', 'p'));
      await until(() => shop.runs.length === 1, 'the slow run');
      const waited = async () => (await read('subscriber', 'paid'))['tercet.queue.age']! > 0.6;
      await until(waited, 'a wait that is longer than the timeout');
      expect(await read('subscriber', 'mail')).toMatchObject({ 'tercet.queue.connections': 1 });
      finish.open();
      await shop.expectEffects('m', 'p');
      expect(shop.logged).toEqual([]);
    });

    test("the metrics show the inbox's backlog, and its end", async () => {
      const read = gauges();
      const rig = new Rig(engine);
      const idle = await rig.node('shop', { receipts: true });
      await rig.broker.deliver('shop', ...mail(5));
      await idle.db('tercet_inbox').decrement('ready_ms', 60_000);
      const backlog = await read('inbox', 'mail');
      expect(backlog['tercet.queue.depth']).toBe(5);
      expect(backlog['tercet.queue.age']).toBeGreaterThanOrEqual(60);
      await idle.db('tercet_inbox').delete();
      expect(await read('inbox', 'mail')).toEqual({ 'tercet.queue.depth': 0, 'tercet.queue.age': 0 });
    });

    test('300 slow external steps hold no connection, and leave places for a transfer', async () => {
      const a = await (await World.create(engine)).bank();
      const hang = gate();
      let runs = 0;
      const saga = a.tercet.saga('ship', [{ name: 'call', external: true, run: () => (runs++, hang.promise) }]);
      await Promise.all(times(320, () => saga.start({})));
      await until(() => runs >= 300, 'them to be running');
      await a.tercet.transaction(() => a.debit(10), { wait: 'settled' });
      expect([answered(a, 'done'), answered(a, 'failed')]).toEqual([1, 0]);
      hang.open();
      await until(() => answered(a, 'done') === 321, 'all the steps');
    });
  },
  ['sqlite'],
);
