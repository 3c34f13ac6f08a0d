import { randomInt } from 'node:crypto';
import { type Flow, type StepHandle, Tercet } from 'tercet';
import { CheckFailure, checkWorkflow, replayHistory, saveHistory, TestCoordinator } from 'tercet/testing';
import { expect, onTestFinished, test } from 'vitest';
import { refused } from '../support/world.js';
import { openAccount, SILENT } from './support.js';

const DAY_MS = 86_400_000;

type Code = (flow: Flow, pay: StepHandle<number, number>, shares: number[]) => Promise<unknown>;

const PAYOUT: Code = async (flow, pay, shares) => {
  await flow.sleep(14 * DAY_MS);
  let total = 0;
  for (const cents of shares) {
    if (cents > 50 && !(await flow.signal(`approval:${cents}`, { timeoutMs: 2 * DAY_MS }))) continue;
    total += await flow.step(pay, cents);
  }
  return total;
};

async function openShop() {
  const db = await openAccount();
  const define = (coordinator: TestCoordinator, code = PAYOUT) => {
    const tercet = new Tercet({ service: 'shop', coordinator, db, logger: SILENT });
    const pay = tercet.step('pay', {
      run: (tx, cents: number) =>
        tx('account')
          .increment('balance', cents)
          .then(() => cents),
    });
    return { tercet, workflow: tercet.workflow('payout', (flow, shares: number[]) => code(flow, pay, shares)) };
  };
  const check = {
    input: [10, 60, 70],
    reset: () => db('account').update({ balance: 0 }),
    state: () => db('account').first(),
  };
  return { db, define, check };
}

async function runPayout() {
  const { db, define } = await openShop();
  const coordinator = new TestCoordinator();
  const { tercet, workflow } = define(coordinator);
  onTestFinished(() => tercet.stop().then(() => coordinator.stop()));
  await tercet.start();
  await db.transaction((tx) => workflow.start([10, 60, 70], { key: 'k', tx }));
  return { db, define, coordinator, tercet, workflow };
}

test('time skips through sleeps and the timeouts of signals, to the millisecond', async () => {
  const { db, coordinator, tercet, workflow } = await runPayout();
  await coordinator.advance(14 * DAY_MS - 1);
  expect(await db('account').first()).toMatchObject({ balance: 100 });
  await coordinator.advance(1);
  expect(await db('account').first()).toMatchObject({ balance: 110 });
  await tercet.signal({ key: 'k' }, 'approval:70');
  await coordinator.advance(2 * DAY_MS);
  expect(await workflow.result({ key: 'k' })).toBe(80);
});

test('a saved history is replayed against new code', async () => {
  const { define, coordinator, tercet } = await runPayout();
  await coordinator.advance(20 * DAY_MS);
  const history = await saveHistory(tercet, { key: 'k' });
  const replay = (code: Code, text = history) => replayHistory(define(coordinator, code).tercet, text);
  await replay(PAYOUT);
  await replay(PAYOUT, `\uFEFF${history.replaceAll('\n', '\r\n')}`);
  await expect(replay((flow, pay) => flow.step(pay, 10))).rejects.toThrow(
    /history has a sleep, but the code asks for the step "pay"/,
  );
  await expect(replay((...args) => PAYOUT(...args).then(() => JSON.parse('')))).rejects.toThrow(
    /ended well, but this code throws/,
  );
  await refused(replay(PAYOUT, history.slice(0, 200)), 'INVALID_ARGUMENT', /whole text/);
  await refused(replay(PAYOUT, history.replace('"workflow:payout"', '"workflow:other"')), 'NOT_FOUND');
});

test('a right workflow passes with a crash at every place', async () => {
  const { db, define, check } = await openShop();
  expect(await checkWorkflow({ ...check, start: define, signals: { 'approval:60': true } })).toEqual({
    crashes: 5,
    status: 'confirmed',
  });
  expect(await db('account').first()).toMatchObject({ balance: 70 });
});

test('recorded values may differ from run to run', async () => {
  const { define, check } = await openShop();
  const code: Code = async (flow, pay) => [
    await flow.now(),
    await flow.step(pay, await flow.record('cents', () => randomInt(1e6))),
  ];
  expect(await checkWorkflow({ ...check, start: (coordinator) => define(coordinator, code) })).toMatchObject({
    status: 'confirmed',
  });
});

test.each([
  { usesKey: true, message: undefined },
  { usesKey: false, message: /after the external step charge acted[^]*state\.business: expected 1, found 2/ },
])('an external step that uses its key: $usesKey', async ({ usesKey, message }) => {
  const { db } = await openShop();
  const charges = new Set<unknown>();
  const outcome = checkWorkflow({
    start(coordinator) {
      const tercet = new Tercet({ service: 'shop', coordinator, db });
      const charge = tercet.step('charge', {
        external: true,
        run: () => void charges.add(usesKey ? tercet.branch.idempotencyKey : {}),
      });
      return { tercet, workflow: tercet.workflow('buy', (flow) => flow.step(charge, 0)) };
    },
    input: undefined,
    reset: () => charges.clear(),
    state: () => charges.size,
  });
  await (message ? expect(outcome).rejects.toThrow(message) : expect(outcome).resolves.toMatchObject({ crashes: 2 }));
});

test.each<[string, Code, RegExp]>([
  [
    'is not repeatable',
    (flow, pay) => flow.step(pay, Math.random()),
    /With no crash, the run is flagged stuck[^]*another input/,
  ],
  ['throws at once', () => JSON.parse('{'), /no step to crash at.*cancelled/],
  ['waits for ever', (flow) => flow.signal('go'), /waits for ever[^]*go: waits for its signal/],
])('a workflow that %s fails its check', async (_, code, message) => {
  const { define, check } = await openShop();
  const outcome = checkWorkflow({ ...check, start: (coordinator) => define(coordinator, code) });
  await expect(outcome).rejects.toThrow(message);
  await expect(outcome).rejects.toBeInstanceOf(CheckFailure);
});
