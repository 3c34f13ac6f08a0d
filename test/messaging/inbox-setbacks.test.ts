import type { Knex } from 'knex';
import type { Message } from 'tercet/messaging';
import { expect, onTestFinished, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { spawnNode } from '../support/process.js';
import { gate, until } from '../support/wait.js';
import { fail, refused } from '../support/world.js';
import { foreign, keyed, NEVER_MS, type Node, Rig } from './bus-rig.js';

class Money {}
const MONEY = { name: 'Money', type: Money, encode: () => 1, decode: () => new Money() };
const TAGGED = { datacontenttype: 'application/vnd.tercet.v1+json', partitionkey: 'k' };
const money = (id: string, key = 'k') =>
  foreign('paid', id, { $: 'class', name: 'Money', v: 1 }, { ...TAGGED, partitionkey: key });

/** As the death of whoever holds them leaves the messages. */
const lapse = ({ db }: Node) =>
  db('tercet_inbox').where({ state: 'new' }).update({ claim: 'dead0000dead0000', due_ms: 0 });

/** Stores messages in the inbox, with no instance to run them. */
async function stored(rig: Rig, ...bodies: string[]): Promise<Node> {
  const shop = await rig.node('shop', { receipts: true });
  await rig.broker.deliver('shop', ...bodies.map((body) => keyed(body, body)));
  await shop.bus.stop();
  return shop;
}

describeEngines(
  'a message that was held by a process that died',
  (engine) => {
    test(
      'goes dead if it keeps killing it, while its neighbours are handled, and can be resent',
      { timeout: 180_000 },
      async () => {
        const rig = new Rig(engine);
        const shop = await stored(rig, 'huge', 'a', 'b', 'c');
        let deaths = 0;
        for (const isDead = async () => (await shop.count('inbox', { state: 'dead' })) > 0; !(await isDead());) {
          expect(deaths).toBeLessThan(8);
          const child = spawnNode(new URL('crashing-instance.ts', import.meta.url), [shop.url]);
          onTestFinished(() => child.kill());
          await until(
            async () => !child.running || ((await isDead()) && (await shop.effects()).length === 3),
            'its end',
            60_000,
          );
          if (!child.running) deaths++;
          await child.kill();
        }
        expect(deaths).toBe(6);
        expect((await shop.effects()).sort()).toEqual(['a', 'b', 'c']);
        const [dead] = await shop.untilDead(1);
        expect(dead).toMatchObject({ id: 'huge', error: expect.stringContaining('crashes the process') });
        await rig.node('shop', { url: shop.url, on: { paid: true } });
        await shop.bus.resend(dead!.ref);
        await shop.untilCount(4, 'inbox', { state: 'done' });
      },
    );

    test('runs alone', async () => {
      const rig = new Rig(engine);
      const shop = await stored(rig, 'a', 'b', 'c');
      await lapse(shop);
      let running = 0;
      const beside: number[] = [];
      const paid = async (tx: Knex.Transaction, { body }: Message) => {
        running++;
        if (body === 'a') await rig.broker.deliver('shop', keyed('new', 'new'));
        if (body === 'a')
          await until(
            () =>
              shop
                .db('tercet_inbox')
                .whereNull('claim')
                .first()
                .then((row) => !row),
            'its claim',
          );
        await tx.raw('SELECT pg_sleep(0.05)');
        beside.push(--running);
      };
      await rig.node('shop', { url: shop.url, on: { paid } });
      // Other messages go between one suspect and the next.
      await shop.untilCount(4, 'inbox', { state: 'done' });
      expect(beside).toEqual([0, 0, 0, 0]);
    });

    test('is not blamed for outages that its process survives', async () => {
      const rig = new Rig(engine);
      const shop = await stored(rig, 'a');
      await lapse(shop);
      // While it stands, the outcome of a run cannot be recorded, nor can anything else.
      const outage = 'ALTER TABLE tercet_inbox ADD CONSTRAINT outage CHECK (false) NOT VALID';
      const paid = async () => {
        if (heir.runs.length <= 6) await shop.db.raw(outage);
      };
      const heir: Node = await rig.node('shop', { url: shop.url, on: { paid }, leaseMs: 100, start: false });
      let refusals = 0;
      heir.db.client.pool.on('release', () => refusals++);
      await heir.bus.start();
      for (let run = 1; run <= 6; run++) {
        await until(() => heir.runs.length === run, `run ${run}`);
        const before = refusals;
        await until(() => refusals > before + 8, 'some refused statements');
        await shop.db.raw('ALTER TABLE tercet_inbox DROP CONSTRAINT outage');
      }
      await shop.expectEffects('a');
    });

    test('is not blamed for restarts that cut it short', async () => {
      const rig = new Rig(engine, { tercet: { drainMs: 1 } });
      const shop = await stored(rig, 'a');
      const slow = gate();
      const heir = await rig.node('shop', { url: shop.url, on: { paid: () => slow.promise }, start: false });
      for (let run = 1; run <= 6; run++) {
        await shop.db('tercet_inbox').update({ claim: 'dead0000dead0000', due_ms: 0 });
        await heir.bus.start();
        await until(() => heir.runs.length === run, `run ${run}`);
        await heir.bus.stop();
      }
      slow.open();
      await heir.bus.start();
      await shop.expectEffects('a');
    });
  },
  ['postgres'],
);

describeEngines('a message that is put off', (engine) => {
  test('because an instance lacks its class is left, in order, to one that has it', async () => {
    const rig = new Rig(engine, { retryMax: 1, on: { paid: true } });
    const old = await rig.node('stock');
    await rig.broker.deliver('stock', money('a'), keyed('k', 'b'), keyed('other', 'c'));
    await old.expectEffects('c');
    const [left] = await until(() => old.bus.failing().then(({ items }) => items.length > 0 && items), 'its listing');
    expect(left).toMatchObject({ id: 'a', failures: 0, error: expect.stringContaining('"Money"') });
    const before = await old.db('tercet_inbox').where({ seq: left!.ref }).first('due_ms');
    await rig.broker.deliver('stock', keyed('other', 'd'));
    await old.expectEffects('c', 'd');
    expect(await old.db('tercet_inbox').where({ seq: left!.ref }).first('due_ms')).toEqual(before);
    const next = await rig.node('stock', { url: old.url, tercet: { classes: [MONEY] } });
    await old.expectEffects('c', 'd', '*', 'b');
    expect(next.runs[0]).toMatchObject({ body: expect.any(Money), attempt: 1 });
  });

  test('because no instance can read it goes dead in time, with the reason', async () => {
    const rig = new Rig(engine, { unhandledWaitMs: 200, on: { paid: true } });
    const stock = await rig.node('stock');
    await rig.node('stock', { url: stock.url });
    const format = foreign('paid', 'format', 1, { datacontenttype: 'application/vnd.tercet.v2+json' });
    await rig.broker.deliver('stock', money('class', 'a'), foreign('paid', 'tag', { $: 'tomorrow' }, TAGGED), format);
    const errors = Object.fromEntries((await stock.untilDead(3)).map(({ id, error }) => [id, error]));
    expect(errors).toEqual({
      class: expect.stringMatching(/unhandledWaitMs.*"Money"/),
      format: expect.stringMatching(/unhandledWaitMs.*v2/),
      tag: expect.stringMatching(/unhandledWaitMs.*"tomorrow"/),
    });
  });

  test('because its subscriber returned a failed response is run again', async () => {
    const rig = new Rig(engine, { retryMax: 2 });
    const stock = await rig.node('stock', { start: false });
    stock.bus.subscribe('paid', (_, { body }) => new Response(null, { status: Number(body) }));
    await stock.bus.start();
    await rig.broker.deliver('stock', keyed('k', '200'), keyed('k', '503'));
    const error = expect.stringContaining('returned a response with the status 503');
    expect(await stock.untilDead(1)).toMatchObject([{ id: '503', failures: 2, error }]);
  });

  test('is retried past retryMax for retryForMs, is reported meanwhile, and then goes dead', async () => {
    const rig = new Rig(engine, { retryMax: 2, retryForMs: NEVER_MS });
    let isDown = true;
    const stock = await rig.node('stock', { on: { paid: () => isDown && fail('the provider is down') }, start: false });
    stock.bus.subscribe('brief', () => fail(), { retryForMs: 300 });
    await stock.bus.start();
    const startedMs = Date.now();
    await rig.broker.deliver('stock', keyed('k', 'a'), keyed('k', 'b'), keyed('x', 'x'), keyed('y', 'y', 'brief'));
    const [dead] = await stock.untilDead(1);
    expect(dead!.id).toBe('y');
    expect(dead!.diedAt.getTime() - startedMs).toBeGreaterThanOrEqual(300);
    await until(async () => (await stock.bus.failing()).items.every(({ failures }) => failures > 2), 'more failures');
    const { items } = await stock.bus.failing();
    const error = 'the provider is down';
    expect(items).toMatchObject([{ id: 'a', key: 'k', error, failingSince: expect.any(Date) }, { id: 'x' }]);
    expect(stock.logged.join()).toMatch(/a message keeps failing[^}]*the provider is down/);
    await stock.bus.discard(items[1]!.ref);
    isDown = false;
    await stock.expectEffects('a', 'b');
    expect((await stock.bus.failing()).items).toEqual([]);
  });

  test("holds up its own publisher's key, and not another's", async () => {
    const rig = new Rig(engine, { retryMax: 1 });
    let isBroken = true;
    const stock = await rig.node('stock', {
      on: { paid: (_, { body }) => isBroken && String(body).endsWith('1') && fail() },
    });
    const from = (body: string) => foreign('paid', body, body, { partitionkey: '42', source: `/${body[0]}` });
    await rig.broker.deliver('stock', ...['a1', 'a2', 'b1', 'a3', 'b2', 'a4', 'b3', 'c2'].map(from));
    const [a, b] = (await stock.untilDead(2)).toSorted((x, y) => x.id!.localeCompare(y.id!));
    await stock.expectEffects('c2');
    await stock.untilCount(5, 'inbox', { due_ms: Number.MAX_SAFE_INTEGER });
    isBroken = false;
    await stock.bus.resend(b!.ref);
    await stock.expectEffects('c2', 'b1', 'b2', 'b3');
    await stock.bus.discard(a!.ref);
    await stock.expectEffects('c2', 'b1', 'b2', 'b3', 'a2', 'a3', 'a4');
  });

  test('keeps its order with the rows of a release that did not note publishers', async () => {
    const rig = new Rig(engine);
    const shop = await rig.node('shop', { receipts: true });
    const from = (body: string) => foreign('paid', body, body, { partitionkey: '42', source: `/${body[0]}` });
    await rig.broker.deliver('shop', ...['a1', 'a2', 'a3', 'a4'].map(from));
    await shop.bus.stop();
    const seqs = await shop.db('tercet_inbox').orderBy('seq').pluck('seq');
    await shop
      .db('tercet_inbox')
      .whereIn('seq', [seqs[0], seqs[2]])
      .update({ details: Buffer.from('{"topic":"paid"}') });
    const paid = (_: unknown, { attempt }: Message) => attempt === 1 && fail();
    const heir = await rig.node('shop', { url: shop.url, on: { paid } });
    await shop.expectEffects('a1', 'a2', 'a3', 'a4');
    expect(heir.runs.map(({ body }) => body).join()).toBe('a1,a1,a2,a2,a3,a3,a4,a4');
  });

  test('behind a row that names no publisher holds up no other publisher once that row has gone', async () => {
    const rig = new Rig(engine, { retryMax: 1 });
    const stock = await rig.node('stock', { on: { paid: (_, { body }) => String(body).endsWith('1') && fail() } });
    const from = (body: string) => foreign('paid', body, body, { partitionkey: '42', source: `/${body[0]}` });
    await rig.broker.deliver('stock', from('o1'));
    const [old] = await stock.untilDead(1);
    await stock.db('tercet_inbox').update({ details: Buffer.from('{"topic":"paid"}') });
    await rig.broker.deliver('stock', ...['a1', 'a2', 'b2', 'b3'].map(from));
    await stock.untilCount(4, 'inbox', { due_ms: Number.MAX_SAFE_INTEGER });
    await stock.bus.discard(old!.ref);
    await stock.expectEffects('b2', 'b3');
    expect(await stock.untilDead(1)).toMatchObject([{ id: 'a1' }]);
  });

  test('because its subscriber was removed names unsubscribe, which frees its key', async () => {
    const rig = new Rig(engine);
    const stock = await rig.node('stock', { on: { paid: true } });
    const sent = ['a1', 'a2', 'a3', 'a4'].map((body, n) => keyed('a', body, n % 2 ? 'paid' : 'gone'));
    await rig.broker.deliver('stock', ...sent);
    await until(() => stock.logged.join().includes("bus.unsubscribe('gone')"), 'the remedy');
    await refused(stock.bus.unsubscribe('paid'), 'INVALID_ARGUMENT', /still has a subscriber/);
    expect(await stock.bus.unsubscribe('gone')).toBe(2);
    await stock.expectEffects('a2', 'a4');
  });
});

describeEngines(
  'subscribe',
  (engine) => {
    test.each([{ retries: 3 }, { leaseMs: 5 }, { retryForMs: -1 }, { retryMax: '3' }, null])(
      'refuses %j',
      async (options) => {
        const { bus } = await new Rig(engine).node('stock', { start: false });
        expect(() => bus.subscribe('paid', () => {}, options as object)).toThrow(/retr|options/);
      },
    );
  },
  ['sqlite'],
);
