import { describe, expect, test, vi } from 'vitest';
import { fakeWorld, outage } from '../../../test/coordinator-support/fake-world.js';
import { Participant, stored, times } from '../../../test/coordinator-support/scripted.js';
import { DEFAULT_SETTINGS } from '../settings.js';

const { leaseMs, recoveryIntervalMs, stuckAfterMs, workTimeoutMs } = DEFAULT_SETTINGS;

describe('leases', () => {
  test('a slow confirm keeps its lease, and is sent nowhere else', async () => {
    const { caller, clock, engine, log, startEngine, statusOf } = await fakeWorld();
    const slow = new Participant(engine, { answers: 'hold' });
    const other = new Participant(await startEngine());
    const id = await caller.committed();
    while (clock.monotonicMs() < 8 * leaseMs) {
      await clock.advance(100);
      expect((await stored(log, id))?.work[0]?.lease?.untilMs).toBeGreaterThanOrEqual(clock.wallMs() + leaseMs / 2);
    }
    expect([slow.transactionIds, other.transactionIds]).toEqual([[id], []]);
    slow.answer();
    await clock.settle();
    expect(await statusOf(id)).toBe('confirmed');
  });

  test("a dead coordinator's work is finished by another within 5 s at default settings, but not before its lease ends", async () => {
    const { caller, clock, engine, log, write, realWrite, startEngine, statusOf } = await fakeWorld();
    new Participant(engine, { answers: 'hold' });
    const survivor = new Participant(await startEngine());
    const id = await caller.committed();
    // Its next write is the renewal, and it never gets past that.
    write.mockImplementationOnce(() => new Promise(() => {})).mockImplementation(realWrite);
    await clock.advance(leaseMs - 1);
    expect(survivor.received).toEqual([]);
    await clock.advance(5_000 - leaseMs);
    expect(await statusOf(id)).toBe('confirmed');
    expect((await stored(log, id))?.work[0]?.failures).toBeUndefined();
  });

  test('work that is never answered counts as failed, and is sent again', async () => {
    const { caller, clock, engine } = await fakeWorld();
    const mute = new Participant(engine, { answers: 'hold' });
    const id = await caller.committed();
    await clock.advance(workTimeoutMs + 2 * leaseMs);
    expect(mute.transactionIds).toEqual([id, id]);
    expect((await caller.show(id)).branches).toMatchObject([
      { failures: 1, lastError: expect.stringContaining('no answer') },
    ]);
  });

  test('the work of a stream that closes goes to another at once, and uses up no attempt', async () => {
    const { caller, clock, engine } = await fakeWorld();
    const leaving = new Participant(engine, { answers: 'hold' });
    const id = await caller.committed();
    new Participant(engine);
    leaving.close();
    await clock.settle();
    expect(await caller.show(id)).toMatchObject({ status: 'confirmed', branches: [{ failures: 0 }] });
  });

  test('work that is deferred with no delay comes straight back', async () => {
    const { caller, clock, engine } = await fakeWorld();
    const stock = new Participant(engine, { answers: 'hold' });
    const id = await caller.committed();
    await clock.settle();
    stock.answer('deferred');
    await clock.settle();
    expect(stock.transactionIds).toEqual([id, id]);
  });

  test('work whose outcome could not be logged is sent again', async () => {
    const { caller, clock, engine, write, statusOf } = await fakeWorld();
    const stock = new Participant(engine);
    const id = await caller.committed();
    write.mockRejectedValueOnce(outage());
    await clock.advance(leaseMs + recoveryIntervalMs);
    expect([stock.transactionIds, await statusOf(id)]).toEqual([[id, id], 'confirmed']);
  });
});

describe('retries', () => {
  test('time offline uses up no attempt, but is flagged', async () => {
    const { caller, clock, engine, log } = await fakeWorld();
    const id = await caller.committed();
    const flagged = async () => (await log.list({ stuckOnly: true, limit: 10 })).map((each) => each.transactionId);
    await clock.advance(stuckAfterMs - 1);
    expect(await flagged()).toEqual([]);
    await clock.advance(recoveryIntervalMs);
    expect(await flagged()).toEqual([id]);
    expect((await caller.show(id)).branches).toMatchObject([{ state: 'waiting', action: 'reserve', failures: 0 }]);

    new Participant(engine);
    await clock.advance(10);
    expect(await caller.show(id)).toMatchObject({ status: 'confirmed', stuck: false });
  });

  test('the wait doubles up to the cap, and is long once the work is stuck', async () => {
    const settings = { retryMax: 5, retryBaseMs: 100, retryCapMs: 400, stuckRetryMs: 10_000 };
    const { caller, clock, engine } = await fakeWorld(settings);
    const stock = new Participant(engine, { answers: 'hold' });
    const id = await caller.committed();
    await clock.settle();
    for (const [index, fullMs] of [100, 200, 400, 400, 10_000, 10_000].entries()) {
      stock.answer('failed');
      await clock.advance(fullMs / 2 - 1);
      expect(stock.held.size).toBe(0);
      expect(await caller.show(id)).toMatchObject({ stuck: index >= 4, branches: [{ failures: index + 1 }] });
      await clock.advance(fullMs / 2 + recoveryIntervalMs);
      expect(stock.held.size).toBe(1);
    }
  });

  test('work that fails together does not come back together', async () => {
    const { caller, clock, engine, log } = await fakeWorld({ retryBaseMs: 10_000 });
    new Participant(engine, { answers: 'failed' });
    const ids = await Promise.all(times(100, () => caller.committed()));
    await clock.settle();
    const dueTimes = await Promise.all(ids.map(async (id) => (await stored(log, id))?.work[0]?.dueMs));
    expect(new Set(dueTimes).size).toBeGreaterThan(80);
  });
});

describe('a stalled participant', () => {
  test("is sent no more than its action's share of what it asked for, and delays no other service at all", async () => {
    const { caller, clock, engine } = await fakeWorld();
    const stalled = new Participant(engine, { service: 'stalled', capacity: 5, answers: 'hold' });
    const healthy = new Participant(engine, { service: 'healthy' });
    await Promise.all(times(200, () => caller.committed(['stalled', 'healthy'])));
    await clock.settle();
    expect([stalled.received.length, healthy.received.length]).toEqual([4, 200]);
  });

  test('loses new work to a healthy instance of its service', async () => {
    const { caller, clock, engine } = await fakeWorld();
    const stalled = new Participant(engine, { answers: 'hold' });
    const healthy = new Participant(engine);
    for (let count = 0; count < 50; count++) await caller.committed().then(() => clock.settle());
    expect([stalled.received.length, healthy.received.length]).toEqual([1, 49]);
  });
});

test('an idle coordinator with a participant makes four reads of the log a second, and no write', async () => {
  const { clock, engine, log, write } = await fakeWorld();
  new Participant(engine);
  await clock.advance(10_000);
  const reads = (['findDue', 'findQueued', 'read', 'now'] as const).map((method) => vi.spyOn(log, method));
  await clock.advance(10_000);
  expect(reads.map((spy) => spy.mock.calls.length)).toEqual([20, 20, 0, 0]);
  expect(write).not.toHaveBeenCalled();
});
