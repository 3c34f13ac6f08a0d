import type { Knex } from 'knex';
import { Bus, busDdl } from 'tercet/messaging';
import { expect, test } from 'vitest';
import { createDatabase, describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { fail, refused } from '../support/world.js';
import { byKey, eventIn, interleaved, NEVER_MS, type NodeOptions, Rig } from './bus-rig.js';
import { REFUSED } from './memory-broker.js';

describeEngines('the outbox', (engine) => {
  async function pair(options: NodeOptions = {}) {
    const rig = new Rig(engine);
    const stock = await rig.node('stock', { on: { paid: true, shipped: true } });
    return { rig, broker: rig.broker, stock, shop: await rig.node('shop', options) };
  }
  const hasConcurrentWriters = engine !== 'sqlite';

  test('a message is sent if and only if its transaction and its savepoint commit', async () => {
    const { shop, stock, broker } = await pair();
    const doomed = (body: string) => (tx: Knex.Transaction) => shop.bus.publish(tx, 'paid', body).then(() => fail());
    await expect(shop.db.transaction(doomed('rolled back'))).rejects.toThrow('boom');
    await shop.db.transaction(async (tx) => {
      await expect(tx.transaction(doomed('in a failed savepoint'))).rejects.toThrow('boom');
      await tx.transaction((inner) => shop.bus.publish(inner, 'paid', 'kept'));
    });
    await stock.expectEffects('kept');
    await shop.untilCount(0, 'outbox');
    expect(broker.offered).toHaveLength(1);
  });

  test('bad input is refused before any effect', async () => {
    const { rig, shop, stock } = await pair();
    const { bus, db } = shop;
    await refused(bus.publish(db as any, 'paid', 1), 'NO_TRANSACTION');
    await refused(bus.publish(undefined as any, 'paid', 1), 'NO_TRANSACTION');
    const [ended] = await db.transaction(async (tx) => [tx]);
    await refused(bus.publish(ended, 'paid', 1), 'TRANSACTION_CLOSED');
    await stock.db.transaction((tx) => refused(bus.publish(tx, 'paid', 1), 'INVALID_ARGUMENT', /not on this service/));
    await bus.stop();
    await db.transaction(async (tx) => {
      for (const topic of ['', 'a b', '#', 'x'.repeat(101), 5, `tercet.receipts.${'0'.repeat(24)}`]) {
        await refused(bus.publish(tx, topic as string, 1), 'INVALID_ARGUMENT', /topic/);
      }
      await refused(bus.publish(tx, 'paid', 'x'.repeat(1_000_000), { key: 'k' }), 'LIMIT_EXCEEDED', /bytes/);
      await refused(bus.publish(tx, 'paid', { f() {} }, { key: 'k' }), 'INVALID_ARGUMENT', /function/);
      const wrong = [{ kye: 'a' }, { key: '' }, { delayMs: -1 }, { requiredSubscribers: 'stock' }, { receipts: true }];
      for (const options of [...wrong, { extensions: { id: 'x' } }, { correlationId: 5 }]) {
        await refused(bus.publish(tx, 'paid', 1, options as any), 'INVALID_ARGUMENT');
      }
    });
    expect([await shop.count('outbox'), await shop.count('outbox_key'), await stock.count('outbox')]).toEqual([
      0, 0, 0,
    ]);
    await rig.open(shop.url).transaction((tx) => bus.publish(tx, 'paid', 'from another pool'));
    expect(await shop.count('outbox')).toBe(1);
  });

  test('the largest body and any key arrive whole', async () => {
    const { shop, stock } = await pair();
    const [body, key] = [{ text: '€'.repeat(333_000) }, `'?\0"😀 `];
    await shop.publish('paid', body, { key });
    await stock.expectEffects('*');
    expect(stock.runs).toMatchObject([{ body, key }]);
  });

  test('a commit wakes the relay, also from a savepoint, with no poll', async () => {
    const { shop, stock } = await pair({ pollIntervalMs: NEVER_MS });
    await shop.publish('paid', 'a');
    await stock.expectEffects('a');
    await shop.untilCount(0, 'outbox');
    await shop.db.transaction(async (tx) => {
      await tx.transaction((inner) => shop.bus.publish(inner, 'paid', 'b'));
      for (let n = 0; n < 50; n++) await tx.raw('SELECT 1');
    });
    await stock.expectEffects('a', 'b');
  });

  test('a message whose wake-up is lost is relayed by the poll', async () => {
    const { rig, shop, stock } = await pair();
    const unstarted = await rig.node('shop', { url: shop.url, start: false });
    await unstarted.publish('paid', 'a');
    await stock.expectEffects('a');
  });

  if (hasConcurrentWriters)
    test('a row that commits after a later one was relayed is relayed too', async () => {
      const { shop, stock } = await pair();
      await shop.db.transaction(async (tx) => {
        await shop.bus.publish(tx, 'paid', 'seven', { key: 'a' });
        await shop.publish('paid', 'eight', { key: 'b' });
        await stock.expectEffects('eight');
        await shop.untilCount(0, 'outbox');
      });
      await stock.expectEffects('eight', 'seven');
    });

  if (hasConcurrentWriters)
    test('a publisher of a key waits for the commit of the one before', async () => {
      const { shop, stock } = await pair();
      let second!: Promise<unknown>;
      await shop.db.transaction(async (tx) => {
        await shop.bus.publish(tx, 'paid', 'first', { key: 'k' });
        second = shop.publish('paid', 'third', { key: 'k' });
        await shop.publish('paid', 'other', { key: 'other' });
        await stock.expectEffects('other');
        await shop.bus.publish(tx, 'paid', 'second', { key: 'k' });
      });
      await second;
      await stock.expectEffects('other', 'first', 'second', 'third');
    });

  test('many instances keep each key in order through failed sends, and send nothing twice', async () => {
    const { rig, shop, stock, broker } = await pair();
    await rig.node('shop', { url: shop.url });
    await rig.node('stock', { url: stock.url, on: { paid: true } });
    broker.fault = () => (broker.offered.length % 17 === 0 ? REFUSED : undefined);
    const messages = interleaved(8, 25);
    for (let start = 0; start < messages.length; start += 40) {
      await shop.db.transaction(async (tx) => {
        for (const { key, body } of messages.slice(start, start + 40))
          await shop.bus.publish(tx, 'paid', body, { key });
      });
    }
    await stock.untilCount(messages.length, 'inbox', { state: 'done' });
    expect(byKey(await stock.effects())).toEqual(byKey(messages.map(({ body }) => body)));
    expect(broker.accepted).toHaveLength(messages.length);
  });

  test('a backlog behind a failing message holds up no other key, and follows it in order', async () => {
    const { shop, stock, broker } = await pair();
    broker.fault = (message) => (eventIn(message).data === '0' ? REFUSED : undefined);
    const bodies = Array.from({ length: 600 }, (_, n) => String(n));
    await shop.db.transaction((tx) => Promise.all(bodies.map((n) => shop.bus.publish(tx, 'paid', n, { key: 'k' }))));
    await shop.publish('paid', 'other', { key: 'other' });
    await stock.expectEffects('other');
    expect(shop.logged.join()).toContain('the broker refused it');
    await stock.bus.stop();
    broker.fault = () => undefined;
    await shop.untilCount(0, 'outbox');
    expect(broker.accepted.map((message) => eventIn(message).data)).toEqual(['other', ...bodies]);
  });

  test('a delayed message waits for its time, outlives its instance and holds up nothing', async () => {
    const { rig, shop, stock, broker } = await pair();
    await shop.publish('paid', 'next year', { key: 'k', delayMs: 300 * 86_400_000 });
    await shop.publish('paid', 'now', { key: 'k' });
    await stock.expectEffects('now');
    await shop.bus.stop();
    const before = Date.now();
    await shop.db.transaction(async (tx) => {
      for (let n = 0; n < 2; n++) await shop.bus.publish(tx, 'paid', 'later', { key: 'k', delayMs: 400 });
    });
    await rig.node('shop', { url: shop.url });
    await stock.expectEffects('now', 'later', 'later');
    expect(Date.now() - before).toBeGreaterThanOrEqual(400);
    const { time, tercetdue } = eventIn(broker.accepted[1]!) as Record<string, string>;
    expect(Date.parse(tercetdue!) - Date.parse(time!)).toBe(400);
  });

  test('messages published before anyone subscribes wait, in order across topics', async () => {
    const { rig, shop, broker } = await pair();
    await shop.publish('opened', 'a', { key: 'k' });
    await shop.publish('closed', 'b', { key: 'k' });
    await until(() => broker.offered.length > 2, 'retries');
    const late = await rig.node('late', { on: { opened: true, closed: true } });
    await late.expectEffects('a', 'b');
  });

  test("a message that nobody subscribes to lets its key's other topics go on, and keeps its own in order", async () => {
    const { rig, shop, stock, broker } = await pair({ subscriberWaitMs: 20 });
    await shop.publish('audit', '1', { key: 'k' });
    await shop.publish('paid', 'a', { key: 'k' });
    await stock.expectEffects('a');
    broker.fault = (message) => (eventIn(message).data === '1' ? REFUSED : undefined);
    const auditor = await rig.node('auditor', { on: { audit: true } });
    await shop.db.transaction(async (tx) => {
      for (const n of ['2', '3']) await shop.bus.publish(tx, 'audit', n, { key: 'k' });
      await shop.bus.publish(tx, 'paid', 'b', { key: 'k' });
    });
    // Now that its topic has a subscriber, a failed send holds up its whole key.
    const offers = broker.offered.length;
    await until(() => broker.offered.length > offers + 3, 'retries');
    broker.fault = () => undefined;
    await auditor.expectEffects('1', '2', '3');
    await stock.expectEffects('a', 'b');
    expect(broker.accepted.map((message) => eventIn(message).data)).toEqual(['a', '1', '2', '3', 'b']);
  });

  test('messages that all outwait subscriberWaitMs reach a late first subscriber in order', async () => {
    const { rig, shop, stock } = await pair({ subscriberWaitMs: 1 });
    const topics = ['opened', 'billed', 'closed', 'opened', 'closed', 'billed'];
    for (const [n, topic] of topics.entries()) await shop.publish(topic, String(n), { key: 'k' });
    await shop.publish('paid', 'passes', { key: 'k' });
    await stock.expectEffects('passes');
    await shop.bus.stop();
    // The oldest is the last to fall due.
    await shop
      .db('tercet_outbox')
      .where({ topic: 'opened', state: 'retry' })
      .update({ due_ms: Date.now() + 300 });
    const late = await rig.node('late', { on: { opened: true, billed: true, closed: true } });
    await shop.bus.start();
    await late.expectEffects('0', '1', '2', '3', '4', '5');
  });

  test('an old message with no subscriber is seldom retried, yet neither delays its key nor loses its place', async () => {
    const { rig, shop, stock } = await pair({ start: false, retryBaseMs: NEVER_MS, retryCapMs: NEVER_MS });
    await shop.publish('opened', 'old', { key: 'k' });
    await shop.db('tercet_outbox').update({ ready_ms: Date.now() - 86_400_000 });
    await shop.publish('unheard', 'young');
    const before = Date.now();
    await shop.bus.start();
    await until(async () => (await shop.count('outbox', { state: 'retry' })) === 2, 'the refusals');
    const dueMs = async (topic: string) => Number((await shop.db('tercet_outbox').where({ topic }).first()).due_ms);
    expect(await dueMs('opened')).toBeGreaterThan(before + 100_000);
    expect(await dueMs('unheard')).toBeLessThan(Date.now() + 100_000);

    for (const body of ['a', 'b', 'c']) await shop.publish('paid', body, { key: 'k' });
    await stock.expectEffects('a', 'b', 'c');
    const late = await rig.node('late', { on: { opened: true, closed: true } });
    await shop.publish('closed', 'new', { key: 'k' });
    await late.expectEffects('old', 'new');
  });

  test('a slow send holds no transaction open and holds up no other key', async () => {
    const { shop, stock, broker } = await pair({ knex: { pool: { min: 0, max: 1 } } });
    const answer = gate<undefined>();
    broker.fault = ({ key }) => (key === 'slow' ? answer.promise : undefined);
    await shop.publish('paid', 'a', { key: 'slow' });
    await until(() => broker.offered.length === 1, 'the send');
    await shop.publish('paid', 'b', { key: 'slow' });
    await shop.publish('paid', 'quick');
    await stock.expectEffects('quick');
    answer.open(undefined);
    await stock.expectEffects('quick', 'a', 'b');
  });

  test('the claim of a relay that has gone lapses, and its late send has no second effect', async () => {
    const { rig, shop, stock, broker } = await pair({ leaseMs: 200 });
    const answer = gate<undefined>();
    broker.fault = () => (broker.offered.length === 1 ? answer.promise : undefined);
    await shop.publish('paid', 'a', { key: 'k' });
    await until(() => broker.offered.length === 1, 'the send');
    await shop.bus.stop();
    const other = await rig.node('shop', { url: shop.url });
    await other.publish('paid', 'b', { key: 'k' });
    await stock.expectEffects('a', 'b');
    answer.open(undefined);
    await until(() => broker.accepted.length >= 3, 'the late send');
    await other.publish('paid', 'c', { key: 'k' });
    await stock.expectEffects('a', 'b', 'c');
  });

  if (hasConcurrentWriters)
    test('rows that a frozen instance has locked hold up no others', async () => {
      const { rig, shop, stock } = await pair({ start: false });
      await shop.db.transaction(async (tx) => {
        for (let n = 0; n < 510; n++) await shop.bus.publish(tx, 'shipped', n);
      });
      const seqs = await shop.db('tercet_outbox').pluck('seq');
      await rig.open(shop.url).transaction(async (frozen) => {
        for (const seq of seqs) await frozen('tercet_outbox').where({ seq }).forUpdate();
        await shop.publish('paid', 'free');
        await shop.bus.start();
        await stock.expectEffects('free');
        await stock.bus.stop();
      });
      await shop.untilCount(0, 'outbox');
    });

  test('start creates the tables when instances race, or says how to', async () => {
    const rig = new Rig(engine, { url: (await createDatabase(engine)).url, start: false });
    const nodes = [await rig.node('a'), await rig.node('b'), await rig.node('c', { tercet: { createTables: false } })];
    const [a, b, strict] = nodes as [(typeof nodes)[0], (typeof nodes)[0], (typeof nodes)[0]];
    await refused(strict.bus.start(), 'INVALID_ARGUMENT', /busDdl/);
    await refused(a.publish('paid', 1), 'INVALID_ARGUMENT', /busDdl/);
    await Promise.all([a.bus.start(), b.bus.start()]);
    for (const sql of busDdl(engine === 'mariadb' ? 'mysql' : engine)) await a.db.raw(sql);
    await strict.bus.start();
    expect(await a.db('tercet_database').where({ name: 'bus_schema_version' }).pluck('value')).toEqual(['1']);
  });
});

test('mistakes in setting up a bus are named', async () => {
  const { tercet, bus } = await new Rig('sqlite').node('shop', { on: { paid: true }, start: false });
  await refused(() => new Bus({} as any), 'INVALID_ARGUMENT', /Tercet instance/);
  await refused(() => new Bus(tercet, { pollMs: 1 } as any), 'INVALID_ARGUMENT', /no option/);
  await refused(() => new Bus(tercet, { leaseMs: 0 }), 'INVALID_ARGUMENT', /leaseMs/);
  await refused(() => new Bus(tercet, { transport: 'amqp://u:secret@h' as any }), 'INVALID_ARGUMENT', /"string"\.$/);
  await refused(new Bus(tercet).start(), 'INVALID_ARGUMENT', /no way to travel/);
  await refused(() => bus.subscribe('paid', () => {}), 'INVALID_ARGUMENT', /already/);
  await bus.start();
  await refused(() => bus.subscribe('late', () => {}), 'INVALID_ARGUMENT', /before bus.start/);
  await refused(bus.dead({ after: 'x' }), 'INVALID_ARGUMENT');
  await refused(bus.resend('1 OR 1'), 'INVALID_ARGUMENT');
  await bus.stop();
  await tercet.stop();
  await refused(bus.start(), 'UNAVAILABLE', /tercet.start/);
  bus.subscribe('late', () => {});
});
