import { expect, test } from 'vitest';
import { detailText } from '../../packages/cli/tx-text.js';
import { explain } from '../../packages/console/explain.js';
import { createLogOfVersion } from '../conformance/log-fixtures.js';
import { openOffice, viewWhen } from '../operator/office.js';
import { startSecured, tokenOf, writeTokens } from '../security/secured.js';
import { createDatabase } from '../support/databases.js';
import { until } from '../support/wait.js';
import { fail, refused, World } from '../support/world.js';
import { openDatabase } from '../test-kit/support.js';
import { declare } from './steps.js';

const DAY_MS = 86_400_000;

test("an operator sees a run's calls, its timeline and what it waits for", async () => {
  const { a, b, bank: open } = await openOffice('sqlite');
  const bank = await open();
  const [pay, card] = [declare(bank, 'pay'), declare(bank, 'card', { run: () => fail('declined') })];
  const run = bank.tercet.workflow('payout', async (flow) => {
    await flow.step(card, 1).catch(() => {});
    await flow.signal('approval', { timeoutMs: 1 });
    await Promise.all([flow.step(pay, 2), flow.step(pay, 3)]);
    await flow.sleep(14 * DAY_MS);
  });
  const { transactionId } = await run.start();
  const view = await viewWhen(b, transactionId, ({ saga }) => saga?.steps.at(-1)?.state === 'sleeping');
  expect(view.saga?.steps.map(({ stage, name, state, lastError }) => [stage, name, state, lastError])).toEqual([
    [0, 'payout', 'running', undefined],
    [1, 'card', 'failed', 'declined'],
    [2, 'approval', 'timedOut', undefined],
    [3, 'pay', 'done', undefined],
    [3, 'pay', 'done', undefined],
    [4, 'sleep', 'sleeping', undefined],
  ]);
  const story = view.timeline.map(({ text }) => text.replace(/\d{4}-\S+Z/, 'TIME'));
  expect([...story.slice(0, 6), story.at(-1)]).toEqual([
    'bank-a started the workflow payout.',
    "It asked for bank-a's card.",
    "The run of bank-a's card failed once with: declined",
    'It began to wait for the signal approval until TIME.',
    "The signal of bank-a's approval did not come in time.",
    "It asked for bank-a's pay.",
    'It went to sleep until TIME.',
  ]);
  expect(JSON.stringify(explain(view).why)).toMatch(/asleep, and wakes in 1[34] d/);
  const text = detailText(await a.engine.handle({ op: 'show', transactionId }), view.nowMs);
  expect(text).toMatch(/payout .* idle .* function\n.*card .* failed [^]*approval .* timed out [^]*It sleeps until/);
});

test('an operator ends a run whose function throws past its point of no return', async () => {
  const { b, bank: open } = await openOffice('sqlite');
  const bank = await open();
  const pay = declare(bank, 'pay');
  const run = bank.tercet.workflow('run', (flow) =>
    flow.step(pay, 0, { pointOfNoReturn: true }).then(() => fail('a bug')),
  );
  const { transactionId } = await run.start();
  const { why, error } = explain(await viewWhen(b, transactionId, ({ stuck }) => stuck));
  expect([JSON.stringify(why), error]).toEqual([
    expect.stringContaining('the function of'),
    expect.stringContaining('a bug'),
  ]);
  await b.admin.resolveBranch({ transactionId, position: '1', reason: 'done by hand' }, 'ann');
  expect(await run.result(transactionId)).toBeUndefined();
});

test('a long run is shown by its ends, and by what is open between them', async () => {
  const { b, bank: open } = await openOffice('sqlite');
  const { tercet } = await open();
  const run = tercet.workflow('run', async (flow) => {
    const records = (count: number) => Promise.all(Array.from({ length: count }, () => flow.now()));
    await records(200);
    await Promise.all([flow.signal('middle'), records(500)]);
  });
  const { transactionId } = await run.start();
  const { saga } = await viewWhen(b, transactionId, (view) => view.saga?.omittedSteps);
  expect([saga?.omittedSteps, saga?.steps.length, saga?.steps[100]?.name]).toEqual([201, 501, 'middle']);
});

test("over gRPC, a workflow may run only the other services' steps that its token lists", async () => {
  const tokensFile = writeTokens({ shop: { service: 'shop', steps: ['bank/pay'] }, bank: { service: 'bank' } });
  const { service } = await startSecured({ tokensFile });
  const open = async (name: string) => service(name, { token: tokenOf(name), db: await openDatabase() });
  const [shop, bank] = [await open('shop'), await open('bank')];
  const ran: string[] = [];
  for (const name of ['pay', 'refund']) bank.step(name, { run: () => ran.push(name) });
  const run = shop.workflow('run', async (flow, steps: string[]) => {
    for (const step of steps) await flow.step({ service: 'bank', step }, 0);
  });
  await run(['pay']);
  await refused(run(['refund']), 'PERMISSION_DENIED', /bank\/refund/);
  const { transactionId } = await run.start(['pay', 'refund']);
  await until(async () => (await shop.status(transactionId))?.stuck, 'the flag');
  expect(ran).toEqual(['pay', 'pay']);
});

test('workflows and schedules are refused while an older coordinator could share the log', async () => {
  const world = await World.create();
  const { url: store } = await createDatabase('sqlite');
  await createLogOfVersion(store, 3);
  const errors: unknown[] = [];
  const logger = { info() {}, warn() {}, error: (fields: object) => void errors.push(fields) };
  const { tercet } = await world.bank('shop', { coordinator: await world.addCoordinator({ store }), logger });
  const run = tercet.workflow('run', () => {});
  await refused(run(), 'INVALID_ARGUMENT', /A workflow cannot be used yet.*migrate --switch/);
  tercet.schedule('nightly', { cron: '0 2 * * *' }, run);
  expect(await until(() => errors[0], 'the error')).toMatchObject({
    error: expect.stringContaining('A schedule cannot be used yet'),
  });
});
