import { type ScheduleOptions, Tercet } from 'tercet';
import { TestCoordinator } from 'tercet/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openOffice } from '../operator/office.js';
import { describeEngines } from '../support/databases.js';
import { until } from '../support/wait.js';
import { fail, refused } from '../support/world.js';
import { openDatabase, SILENT } from '../test-kit/support.js';

const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
const HOURLY = { cron: '0 * * * *' };

/** A service on the test kit, whose clock stands at half past an hour. Ticks are noted in hours from that hour. */
async function onTheClock(runMs = 0) {
  const coordinator = new TestCoordinator({ logger: SILENT });
  onTestFinished(() => coordinator.stop());
  const db = await openDatabase();
  await coordinator.advance(HOUR_MS * 1.5 - (coordinator.now.getTime() % HOUR_MS));
  const hourMs = coordinator.now.getTime() - HOUR_MS / 2;
  const ticks: number[] = [];
  const startedAt: number[] = [];
  async function deploy(options: ScheduleOptions | undefined) {
    const tercet = new Tercet({ service: 'shop', coordinator, db, logger: SILENT });
    onTestFinished(() => tercet.stop());
    const note = tercet.step('note', {
      run(_tx, tick: Date) {
        ticks.push((tick.getTime() - hourMs) / HOUR_MS);
        startedAt.push((coordinator.now.getTime() - hourMs) / HOUR_MS);
      },
    });
    const settle = tercet.workflow('settle', async (flow, tick: Date) => {
      await flow.step(note, tick);
      if (runMs) await flow.sleep(runMs);
    });
    if (options) tercet.schedule('settlement', options, settle);
    await tercet.start();
    await coordinator.settle();
    return tercet;
  }
  const { admin } = coordinator.testHooks.engine;
  const pass = (hours: number) => coordinator.advance(hours * HOUR_MS);
  return { deploy, pass, ticks, startedAt, admin, hourMs };
}

const SETTLEMENT = { service: 'shop', schedule: 'settlement' };

test('each tick starts one run at its time, however many instances there are', async () => {
  const { deploy, pass, ticks, startedAt, hourMs } = await onTheClock();
  const [tercet] = [await deploy(HOURLY), await deploy(HOURLY), await deploy(HOURLY)];
  await pass(3);
  expect([ticks, startedAt]).toEqual([
    [1, 2, 3],
    [1, 2, 3],
  ]);
  const key = `schedule:settlement:${new Date(hourMs + HOUR_MS).toISOString()}`;
  expect(await tercet.status({ key })).toMatchObject({ status: 'confirmed' });
});

test.each([
  { missed: undefined, ran: [1, 2, 3, 4, 5] },
  { missed: 'latest', ran: [1, 4, 5] },
  { missed: 'skip', ran: [1, 5] },
] as const)('after an outage, missed: $missed runs the ticks $ran', async ({ missed, ran }) => {
  const { deploy, pass, ticks, admin, hourMs } = await onTheClock();
  const first = await deploy({ ...HOURLY, missed });
  await pass(1);
  await first.stop();
  await pass(3);
  expect((await admin.listSchedules()).schedules).toMatchObject([{ waitsFor: 'instance' }]);
  await deploy({ ...HOURLY, missed });
  await pass(1);
  expect(ticks.sort()).toEqual(ran);
  const skipped = missed && { fromMs: hourMs + 2 * HOUR_MS, toMs: hourMs + (missed === 'skip' ? 4 : 3) * HOUR_MS };
  expect((await admin.listSchedules()).schedules).toMatchObject([{ skipped, waitsFor: undefined }]);
});

test.each([
  { options: {}, ran: [1, 2, 3, 4, 5, 6], at: [1, 2, 3, 4, 5, 6] },
  { options: { overlap: false }, ran: [1, 2, 3], at: [1, 3.2, 5.5] },
  { options: { overlap: false, missed: 'latest' }, ran: [1, 3, 5], at: [1, 3.2, 5.5] },
  { options: { overlap: false, missed: 'skip' }, ran: [1, 4], at: [1, 4] },
] as const)('with runs that outlast a tick, $options runs $ran', async ({ options, ran, at }) => {
  const { deploy, pass, ticks, startedAt } = await onTheClock(2.25 * HOUR_MS);
  await deploy({ ...HOURLY, ...options });
  await pass(6);
  expect(ticks).toEqual(ran);
  expect(startedAt.map((hour) => Math.floor(hour * 10) / 10)).toEqual(at);
});

test('a new cron owes nothing for the past, and a schedule that is no longer declared starts nothing', async () => {
  const { deploy, pass, ticks, admin } = await onTheClock();
  const first = await deploy(HOURLY);
  await pass(1);
  await first.stop();
  const second = await deploy({ cron: '15 * * * *' });
  await pass(1);
  await second.stop();
  await deploy(undefined);
  await pass(2);
  expect(ticks).toEqual([1, 2.25]);
  expect(await admin.deleteSchedule(SETTLEMENT, 'ann')).toMatchObject({ changed: true });
  expect((await admin.listSchedules()).schedules).toEqual([]);
});

test('in a rolling deploy, each of two crons has its ticks', async () => {
  const { deploy, pass, ticks } = await onTheClock();
  await deploy(HOURLY);
  await deploy({ cron: '0,15 * * * *' });
  await pass(2);
  expect(ticks).toEqual([1, 1.25, 2, 2.25]);
});

test('an operator pauses it, runs a tick of the pause by hand, and resumes it', async () => {
  const { deploy, pass, ticks, admin, hourMs } = await onTheClock();
  await deploy(HOURLY);
  expect(await admin.pauseSchedule({ ...SETTLEMENT, reason: 'audit' }, 'ann')).toMatchObject({ changed: true });
  await pass(2);
  expect((await admin.listSchedules()).schedules).toMatchObject([{ paused: { actor: 'ann', reason: 'audit' } }]);
  for (const changed of [true, false]) {
    expect(await admin.triggerSchedule({ ...SETTLEMENT, tickMs: hourMs + HOUR_MS }, 'ann')).toMatchObject({ changed });
  }
  await refused(admin.triggerSchedule({ ...SETTLEMENT, tickMs: hourMs + 3 * HOUR_MS }, 'ann'), 'INVALID_ARGUMENT');
  await refused(admin.pauseSchedule({ ...SETTLEMENT, schedule: 'other' }, 'ann'), 'NOT_FOUND');
  await admin.resumeSchedule(SETTLEMENT, 'ann');
  await pass(1);
  await admin.triggerSchedule(SETTLEMENT, 'ann');
  await pass(0);
  expect(ticks).toEqual([1, 3, 3.5]);
  expect((await admin.searchAudit({ target: 'shop/settlement', limit: 10 })).entries.length).toBeGreaterThanOrEqual(5);
});

test('a run that fails is logged, since no caller hears of it', async () => {
  const warn = vi.fn();
  const coordinator = new TestCoordinator({ logger: { ...SILENT, warn } });
  const tercet = new Tercet({ service: 'shop', coordinator, db: await openDatabase() });
  onTestFinished(() => tercet.stop().then(() => coordinator.stop()));
  tercet.schedule(
    'broken',
    HOURLY,
    tercet.workflow('broken', () => fail('a bug')),
  );
  await tercet.start();
  await coordinator.advance(HOUR_MS);
  expect(warn.mock.calls).toMatchObject([[{ error: 'a bug' }, "a schedule's run was cancelled"]]);
});

test('a trigger does not overlap a run of a schedule that forbids it', async () => {
  const { deploy, pass, admin } = await onTheClock(HOUR_MS);
  await deploy({ ...HOURLY, overlap: false });
  await pass(1);
  await refused(admin.triggerSchedule(SETTLEMENT, 'ann'), 'CONFLICT', /may not overlap/);
});

test.each<[object, RegExp]>([
  [{ cron: 'daily' }, /cron of schedule s/],
  [{ cron: '0 0 30 2 *' }, /no time matches/],
  [{ cron: '2030-01-01T00:00:00' }, /cron of schedule s/],
  [{ ...HOURLY, timeZone: 'Europe/Berlim' }, /timeZone of schedule s/],
  [{ ...HOURLY, timezone: 'UTC' }, /timezone/],
  [{ ...HOURLY, missed: 'none' }, /missed of schedule s/],
])('the options %j are refused at once', async (options, message) => {
  const tercet = new Tercet({ service: 'shop', coordinator: '127.0.0.1:1', db: await openDatabase() });
  const run = tercet.workflow('run', () => {});
  await refused(() => tercet.schedule('s', options as never, run), 'INVALID_ARGUMENT', message);
  await refused(() => tercet.schedule('s', HOURLY, (() => {}) as never), 'INVALID_ARGUMENT', /What a schedule starts/);
  tercet.schedule('s', HOURLY, run);
  await refused(() => tercet.schedule('s', HOURLY, run), 'CONFLICT');
});

describeEngines('a schedule', (engine) => {
  test('starts a list once each second, from instances on two coordinators', async () => {
    const { a, b, bank: open } = await openOffice(engine);
    const first = await open('shop', a);
    for (const { tercet } of [first, await open('shop', b, { url: first.url })]) {
      const note = tercet.saga('note', [
        { name: 'note', run: (tx, tick: Date) => tx('journal').insert({ effect: tick.toISOString() }) },
      ]);
      tercet.schedule('settlement', { cron: '* * * * * *' }, note);
    }
    await until(async () => (await first.journal()).length >= 3, 'three ticks');
    await b.admin.pauseSchedule(SETTLEMENT, 'ann');
    const [{ lastRun } = {}] = (await a.admin.listSchedules()).schedules;
    const { transactions } = await a.admin.searchTransactions({ limit: 100 });
    await until(async () => (await first.journal()).length === transactions.length, 'their runs');
    const ticks = (await first.journal()).map((tick) => Date.parse(tick)).sort();
    expect(ticks).toEqual(ticks.map((_, place) => lastRun!.tickMs - (ticks.length - 1 - place) * 1_000));
  });
});
