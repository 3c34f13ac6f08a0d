import { setTimeout as sleep } from 'node:timers/promises';
import type { Flow, StepHandle, WorkflowOptions } from 'tercet';
import { expect, test } from 'vitest';
import { WORKFLOW_WAITS_AT_ONCE } from '../../packages/model/limits.js';
import { type Bank, refused, World } from '../support/world.js';
import { declare, untilStuck, untilWaiting } from './steps.js';

type Code = (flow: Flow, steps: Record<'a' | 'b', StepHandle>, bank: Bank) => unknown;

const FIRST: Code = async (flow, { a, b }) => {
  await flow.step(a, 1);
  await flow.signal('go');
  return flow.step(b, 2);
};

/** Each deploy takes the place of the instance before it. */
async function deployments() {
  const world = await World.create();
  let last: Bank | undefined;
  return async (code: Code, options?: WorkflowOptions) => {
    await last?.tercet.stop();
    const bank = (last = await world.bank('bank-a', { url: last?.url }));
    const steps = { a: declare(bank, 'a'), b: declare(bank, 'b') };
    return { bank, run: bank.tercet.workflow('run', (flow) => code(flow, steps, bank), options) };
  };
}

test.each<[string, Code, RegExp]>([
  [
    'another step',
    (flow, { b }) => flow.step(b, 1),
    /history has the step "a" of bank-a, but the code asks for the step "b"/,
  ],
  ['another input', (flow, { a }) => flow.step(a, 9), /the step "a" of bank-a with another input/],
  ['a sleep', (flow) => flow.sleep(1), /history has the step "a" of bank-a, but the code asks for a sleep/],
  ['nothing', () => 5, /history has the step "a" of bank-a, but the code returns/],
  ['nothing, and throws', () => JSON.parse('{'), /but the code throws/],
])('a replay that asks for %s is stuck with no effect, and mended code resumes it', async (_, changed, message) => {
  const deploy = await deployments();
  const first = await deploy(FIRST);
  const { transactionId } = await first.run.start();
  await untilWaiting(first.bank, transactionId, 'signal');
  const { bank } = await deploy(changed);
  await bank.tercet.signal(transactionId, 'go');
  expect(await untilStuck(bank, transactionId)).toMatch(message);
  expect(await bank.journal()).toEqual(['a.run']);
  expect(await (await deploy(FIRST)).run.result(transactionId)).toBe('b');
  expect(await bank.journal()).toEqual(['a.run', 'b.run']);
});

test('a run keeps the version that it began with', async () => {
  const deploy = await deployments();
  const first = await deploy(FIRST);
  const old = await first.run.start();
  await untilWaiting(first.bank, old.transactionId, 'signal');
  const second: Code = async (flow, steps, bank) => {
    if (flow.version >= 2) return flow.step(steps.a, 'new');
    return FIRST(flow, steps, bank);
  };
  const { bank, run } = await deploy(second, { version: 2 });
  await bank.tercet.signal(old.transactionId, 'go');
  expect([await run.result(old.transactionId), await run()]).toEqual(['b', 'a']);
});

test.each<[string, Code]>([
  ['a timer', () => sleep(1)],
  ['a query', (_flow, _steps, { db }) => db('journal').insert({ effect: 'stray' })],
])('a function that first awaits %s is cancelled, and says why', async (_, wait) => {
  const deploy = await deployments();
  const { run, bank } = await deploy(async (flow, steps, bank) => {
    await wait(flow, steps, bank);
    return flow.step(steps.a, 0);
  });
  await refused(run(), 'TRANSACTION_CANCELLED', /awaits something other than its flow/);
  expect(await bank.journal()).toEqual([]);
});

test('a function that awaits a timer after a step is stuck, and says why', async () => {
  const deploy = await deployments();
  const { run, bank } = await deploy(async (flow, { a, b }) => {
    await flow.step(a, 0);
    await sleep(1);
    await flow.step(b, 0);
  });
  expect(await untilStuck(bank, (await run.start()).transactionId)).toMatch(/awaits something other than its flow/);
  expect(await bank.journal()).toEqual(['a.run']);
});

test('a function that awaits a timer beside a long wait is stuck too', async () => {
  const deploy = await deployments();
  const { run, bank } = await deploy(async (flow, { a }) => {
    await Promise.all([flow.step(a, 0), sleep(1).then(() => flow.step(a, 1))]);
  });
  expect(await untilStuck(bank, (await run.start()).transactionId)).toMatch(/awaits something other than its flow/);
});

test.each<[string, Code]>([
  ['an action', (_flow, _steps, bank) => bank.debit(1)],
  ['a transaction', (_flow, _steps, bank) => bank.tercet.transaction(() => {})],
  ['a signal', (flow, _steps, bank) => bank.tercet.signal(flow.id, 'self')],
])('a function may not use %s by itself', async (_, code) => {
  const { run, bank } = await (await deployments())(code);
  await refused(run(), 'TRANSACTION_CANCELLED', /cannot be used in the function of workflow run/);
  expect(bank.began).toEqual([]);
});

test('a random input shows at the first replay', async () => {
  const { run, bank } = await (
    await deployments()
  )(async (flow, { a, b }) => {
    await flow.step(a, Math.random());
    await flow.step(b, 0);
  });
  expect(await untilStuck(bank, (await run.start()).transactionId)).toMatch(/flow\.record\(\)/);
});

test.each<[string, Code, RegExp]>([
  [
    'waits',
    (flow) => Promise.all(Array.from({ length: WORKFLOW_WAITS_AT_ONCE + 1 }, () => flow.sleep(1))),
    /1000 waits at once/,
  ],
  ['a sleep', (flow) => flow.sleep(400 * 86_400_000), /length of a sleep/],
  ['an input', (flow, { a }) => flow.step(a, 'x'.repeat(2 ** 20)), /1048576/],
  [
    'a history',
    async (flow, { a }) => {
      for (;;) await flow.step(a, 'x'.repeat(900_000));
    },
    /history/,
  ],
])('past the limit on %s the run is cancelled, and says why', async (_, code, message) => {
  const { run, bank } = await (await deployments())(code);
  await refused(run(), 'TRANSACTION_CANCELLED', message);
  const journal = await bank.journal();
  expect(journal.filter((effect) => effect === 'a.compensate')).toHaveLength(journal.length / 2);
});
