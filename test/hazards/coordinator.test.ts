import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { logAt } from '../../packages/coordinator/store/index.js';
import { KEY_MAX_BYTES, NAME_MAX_CHARS, PAYLOAD_MAX_BYTES } from '../../packages/model/limits.js';
import { systemClock, systemEnvironment } from '../../packages/kit/system.js';
import { openLog } from '../conformance/log-fixtures.js';
import {
  allConfirmed,
  expectEffects,
  newDatabase,
  startEngine,
  startService,
  startTraffic,
  untilStored,
} from '../coordinator-support/real-world.js';
import { type Line, recorder } from '../coordinator-support/recorder.js';
import { awaitingConfirm, Caller, load, Participant, stored, times } from '../coordinator-support/scripted.js';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';

const MINUTE_MS = 60_000;

function outOfOrder(): never {
  throw new Error('out of order');
}

describeEngines('the coordinator', (engine) => {
  async function setUp(settings = {}, serviceOptions = {}) {
    const store = await newDatabase(engine);
    const coordinator = await startEngine(store, settings);
    const start = async (name: string) => startService(name, await newDatabase(engine), coordinator, serviceOptions);
    return { coordinator, store, start, log: await openLog(store), caller: new Caller(coordinator) };
  }

  test('a body that returns after the timeout has cancelled gets TRANSACTION_CANCELLED', async () => {
    const { start, log } = await setUp();
    const shop = await start('shop');
    const late = shop.tercet.transaction(() => untilStored(log, shop.tercet.transactionId!, 'cancelled'), {
      timeoutMs: 100,
    });
    await expect(late).rejects.toMatchObject({ code: 'TRANSACTION_CANCELLED', reason: { kind: 'timeout' } });
  });

  test('when a commit races the timeout there is one decision, and the caller hears that one', async () => {
    const { caller, coordinator, store, log } = await setUp();
    const reaper = await startEngine(store, { recoveryIntervalMs: 1 });
    const participants = [new Participant(coordinator), new Participant(reaper)];
    const timeoutMs = 1_000;
    async function race(id: string, delayMs: number) {
      await sleep(delayMs);
      const heard = await caller.commit(id).then(
        () => 'confirmed' as const,
        (error) => (expect(error.code).toBe('TRANSACTION_CANCELLED'), 'cancelled' as const),
      );
      await untilStored(log, id, heard);
      const phases = participants.flatMap(({ received }) => received.filter((work) => work.transactionId === id));
      expect(new Set(phases.map(({ phase }) => phase))).toEqual(
        new Set([heard === 'confirmed' ? 'confirm' : 'cancel']),
      );
      return heard;
    }
    // One is sure to be in time and one too late. The rest are spread across the deadline.
    const races = times(100, async (index) => {
      const id = await caller.begin({ timeoutMs: index === 0 ? MINUTE_MS : timeoutMs });
      const state = await caller.register(id).catch(() => undefined);
      if (!state) return 'cancelled';
      return race(id, index === 0 ? 0 : Math.max(state.remainingMs + (index === 1 ? 500 : index / 2 - 30), 0));
    });
    expect((await Promise.all(races)).slice(0, 2)).toEqual(['confirmed', 'cancelled']);
  });

  test('a confirm that fails more than retryMax times is flagged stuck, kept, and finished once the fault is gone', async () => {
    const { start, caller, log } = await setUp({ retryMax: 3, stuckRetryMs: 50, retentionMs: 500 });
    const [shop, stock] = [await start('shop'), await start('stock')];
    stock.before.confirm = outOfOrder;
    const id = await shop.transfer(stock, 'order', { wait: 'decided' });
    await until(async () => ((await caller.show(id)).branches[1]?.failures ?? 0) > 4, 'failures past retryMax');
    const younger = await caller.committed([]);
    await until(async () => !(await stored(log, younger)), 'a younger transaction to be purged');
    expect(await caller.show(id)).toMatchObject({
      status: 'confirming',
      stuck: true,
      branches: [{}, { lastError: 'out of order' }],
    });
    expect(await log.list({ stuckOnly: true, limit: 10 })).toMatchObject([{ transactionId: id }]);

    delete stock.before.confirm;
    await expectEffects(stock, { order: 'try confirm' });
    await until(async () => (await log.list({ stuckOnly: true, limit: 10 })).length === 0, 'the flag to go');
  });

  test("a branch that always fails holds up neither other services' branches nor other transactions", async () => {
    const { start } = await setUp();
    const [shop, stock] = [await start('shop'), await start('stock')];
    shop.before.confirm = (label) => label === 'broken' && outOfOrder();
    const broken = await shop.transfer(stock, 'broken', { wait: 'decided' });
    const others = times(10, (index) => `order ${index}`);
    await Promise.all(others.map((label) => shop.transfer(stock, label, { wait: 'settled' })));
    await expectEffects(stock, allConfirmed(['broken', ...others]));
    expect(await shop.effects()).toEqual({ broken: 'try', ...allConfirmed(others) });
    expect(await shop.tercet.status(broken)).toMatchObject({ status: 'confirming' });
  });

  test('a fresh transaction is recovered ahead of 10,000 older ones that are stuck', async () => {
    const { caller, coordinator, log } = await setUp();
    const longAgoMs = (await log.now()) - 60 * MINUTE_MS;
    await load(
      log,
      times(10_000, (index) => awaitingConfirm(longAgoMs + index, { stuck: true })),
    );
    const nowMs = await log.now();
    const abandoned = { ...awaitingConfirm(nowMs), status: 'trying' as const, deadlineMs: nowMs, work: [] };
    await load(log, [abandoned]);
    await untilStored(log, abandoned.id, 'cancelling');
    const fresh = [abandoned.id, await caller.committed()];

    const stock = new Participant(coordinator, { answers: 'failed' });
    await until(() => fresh.every((id) => stock.transactionIds.includes(id)), 'the fresh cancel and confirm');
    for (const id of fresh) expect(stock.transactionIds.indexOf(id)).toBeLessThan(1_000);
  });

  test('a service that comes back to a large backlog gets a bounded share at a time, and new work still flows', async () => {
    const { caller, coordinator, log } = await setUp();
    const longAgoMs = (await log.now()) - MINUTE_MS;
    await load(
      log,
      times(1_000, (index) => awaitingConfirm(longAgoMs + index)),
    );
    const stock = new Participant(coordinator, { capacity: 64, answers: 'hold' });
    await until(() => stock.held.size === 52, 'the backlog to take its four fifths');

    const fresh = await caller.committed();
    await until(() => stock.transactionIds.includes(fresh), 'the fresh confirm');
    expect(stock.transactionIds.indexOf(fresh)).toBe(52);

    stock.answers = 'done';
    stock.answer();
    await until(async () => (await log.list({ status: 'confirming', limit: 1 })).length === 0, 'the backlog to end');
    expect([new Set(stock.transactionIds).size, stock.mostHeld]).toEqual([1_001, 53]);
  });

  test.each([-10, 10])('nodes whose clocks are %i minutes out time nothing out early or late', async (minutes) => {
    const skewed = (skewMs: number) => ({
      ...systemEnvironment(recorder()),
      clock: { ...systemClock, wallMs: () => Date.now() + skewMs },
    });
    const store = await newDatabase(engine);
    const log = await openLog(store);
    const coordinator = await startEngine(store, {}, skewed(minutes * MINUTE_MS));
    await startEngine(store, {}, skewed(-minutes * MINUTE_MS));
    const shop = await startService('shop', await newDatabase(engine), coordinator, {
      environment: skewed(-minutes * MINUTE_MS),
    });

    await shop.tercet.transaction(async () => {
      await shop.reserve('order');
      const brief = await new Caller(coordinator).begin({ timeoutMs: 200 });
      await untilStored(log, brief, 'cancelled');
      const { deadlineMs, finishedMs } = (await stored(log, brief))!;
      expect(finishedMs).toBeGreaterThanOrEqual(deadlineMs);
      expect(Math.abs(deadlineMs - (await log.now()))).toBeLessThan(MINUTE_MS);
    });
    await expectEffects(shop, { order: 'try confirm' });
  });

  test('the longest payload, name and key are stored whole, and longer ones are refused before any effect', async () => {
    const { start, caller, log } = await setUp();
    const service = 's'.repeat(NAME_MAX_CHARS);
    const [name, key] = ['a'.repeat(NAME_MAX_CHARS), '€'.repeat(KEY_MAX_BYTES / 3)];
    const longest = '😀'.repeat(PAYLOAD_MAX_BYTES / 4 - 16);
    const { tercet } = await start(service);
    const seen: string[] = [];
    const note = (phase: string) => (_tx: unknown, text: string) => void seen.push(`${phase} ${text === longest}`);
    const handlers = { try: note('try'), confirm: note('confirm'), cancel: note('cancel') };
    const action = tercet.action(name, handlers);

    // Prepared first, so that the confirm's arguments come from the database and not from memory.
    const { transactionId } = await tercet.prepare(() => action(longest), { key, holdMs: MINUTE_MS });
    await tercet.confirm({ key }, { wait: 'settled' });
    expect(await caller.show(transactionId)).toMatchObject({ service, key, branches: [{ service, action: name }] });
    expect(await log.list({ limit: 10 })).toMatchObject([{ service, key }]);
    expect(await log.read([transactionId], 1_000)).toMatchObject([{ id: transactionId, state: '' }]);

    const refused = { code: expect.stringMatching(/^(LIMIT_EXCEEDED|INVALID_ARGUMENT)$/) };
    await expect(tercet.transaction(() => action(longest + 'x'.repeat(100)))).rejects.toMatchObject(refused);
    await expect(tercet.transaction(() => action(''), { key: `${key}x` })).rejects.toMatchObject(refused);
    await expect(caller.begin({ service: `${service}s` })).rejects.toMatchObject(refused);
    expect(() => tercet.action(`${name}a`, handlers)).toThrow(expect.objectContaining(refused));
    expect(seen).toEqual(['try true', 'confirm true']);
  });

  test('cleanup under live traffic fails no request, and spares the barrier of what is unfinished', async () => {
    const { start, log } = await setUp({ retentionMs: 300 }, { retentionMs: 50 });
    const [shop, stock] = [await start('shop'), await start('stock')];
    const held = await shop.tercet.prepare(() => shop.callReserve(stock, 'held'), { holdMs: 10 * MINUTE_MS });
    const first = await shop.transfer(stock, 'first');
    const traffic = startTraffic((label) => shop.transfer(stock, label, { wait: 'decided' }), 4);
    const barrierRows = (id: string) => stock.reader('tercet_try_log').where({ transaction_id: id });
    await until(async () => !(await stored(log, first)) && (await barrierRows(first)).length === 0, 'both purges');
    await traffic.flows();
    const labels = await traffic.stop();

    // Without its barrier row, this would pass for an empty rollback.
    await shop.tercet.cancel(held.transactionId);
    await expectEffects(stock, { held: 'try cancel', ...allConfirmed(['first', ...labels]) });
  });

  test('a background loop that meets an error logs and counts it, and goes on', async () => {
    const store = await newDatabase(engine);
    const [faulty, log] = [logAt(store), await openLog(store)];
    for (const method of ['findDue', 'findQueued', 'purge'] as const) {
      vi.spyOn(faulty, method).mockRejectedValueOnce(new TypeError('a surprise'));
    }
    const lines: Line[] = [];
    const coordinator = await startEngine(faulty, { retentionMs: 100 }, systemEnvironment(recorder(lines)));
    const [queued, overdue] = [awaitingConfirm(0), await new Caller(coordinator).begin({ timeoutMs: 1 })];
    await load(log, [queued]);
    new Participant(coordinator);

    await until(async () => (await log.read([queued.id, overdue])).length === 0, 'both to be finished and purged');
    const reported = lines.filter(({ error, failures }) => error === 'a surprise' && failures === 1);
    expect(reported.map(({ job }) => job).sort()).toEqual([
      'claim queued work',
      'purge finished transactions',
      'recover overdue transactions',
    ]);
  });

  test('a coordinator that starts up leaves alone a transaction that is in progress on another', async () => {
    const { start, store, log } = await setUp();
    const shop = await start('shop');
    const [tried, mayEnd] = [gate(), gate()];
    const running = shop.tercet.transaction(() =>
      shop
        .reserve('order')
        .then(tried.open)
        .then(() => mayEnd.promise),
    );
    await tried.promise;
    const overdue = { ...awaitingConfirm(0), status: 'trying' as const, branches: [], work: [] };
    await startEngine(store);
    await load(log, [overdue]);
    await untilStored(log, overdue.id, 'cancelled');
    mayEnd.open();
    await running;
    await expectEffects(shop, { order: 'try confirm' });
  });
});
