// An operator's hold, against runs that are under way and deliveries that come late.
import { expect, test } from 'vitest';
import { hold, step } from '../sagas/steps.js';
import { describeEngines } from '../support/databases.js';
import { until } from '../support/wait.js';
import { type Bank, fail, refused, thenCancel } from '../support/world.js';
import { commit, type Node, openOffice, viewWhen } from './office.js';

const on = ({ admin }: Node, transactionId: string, position = '1') => ({
  hold: () => admin.holdBranch({ transactionId, position }, 'on-call'),
  release: () => admin.releaseBranch({ transactionId, position }, 'on-call'),
  resolve: () => admin.resolveBranch({ transactionId, position, reason: 'by hand' }, 'on-call'),
  redo: () => admin.redoBranch({ transactionId, position }, 'on-call'),
  /** The first answer may come before the service is known to this coordinator. */
  finding: () =>
    until(async () => {
      const { finding } = await admin.holdBranch({ transactionId, position }, 'on-call');
      return finding !== 'unknown' && finding;
    }, 'the finding'),
});

const WORK = {
  confirm(bank: Bank, handler: () => unknown) {
    const post = bank.action('post', { confirm: handler });
    return commit(bank, () => post());
  },
  cancel(bank: Bank, handler: () => unknown) {
    const post = bank.action('post', { cancel: handler });
    return thenCancel(bank.tercet, () => post(), { wait: 'decided' });
  },
  async run(bank: Bank, handler: () => unknown) {
    const steps = [{ name: 'pay', pointOfNoReturn: true, run() {} }, step(bank, 'post', { run: handler })];
    return (await bank.tercet.saga('buy', steps).start(0)).transactionId;
  },
};

describeEngines('a hold, with a participant', (engine) => {
  for (const phase of ['confirm', 'cancel', 'run'] as const) {
    const position = phase === 'run' ? '2' : '1';
    const effects = async (bank: Bank) => (await bank.journal()).filter((each) => each === `post.${phase}`).length;

    test.each(['resolve', 'release'] as const)(`shuts out a late ${phase}, before and after a %s`, async (end) => {
      const { b, bank: start } = await openOffice('sqlite', {}, engine);
      const bank = await start();
      let broken = true;
      const transactionId = await WORK[phase](bank, () => broken && fail());
      await viewWhen(b, transactionId, ({ stuck }) => stuck);
      const late = bank.wire.work.findLast((work) => work.phase === phase)!;
      const branch = on(b, transactionId, position);
      expect(await branch.finding()).toBe('notCommitted');

      broken = false;
      expect(await b.admin.retryTransaction({ transactionId }, 'on-call')).toMatchObject({ changed: false });
      expect(await bank.wire.deliver(late)).not.toMatchObject({ kind: 'done' });
      expect(await effects(bank)).toBe(0);
      await branch[end]();
      await viewWhen(b, transactionId, ({ finishedMs }) => finishedMs);
      await bank.wire.deliver(late);
      expect(await effects(bank)).toBe(end === 'release' ? 1 : 0);
    });

    test(`says that a ${phase} has committed if its answer was lost`, async () => {
      const { b, bank: start } = await openOffice('sqlite', {}, engine);
      const bank = await start();
      let broken = true;
      const transactionId = await WORK[phase](bank, () => broken && fail());
      await viewWhen(b, transactionId, ({ stuck }) => stuck);
      broken = false;
      await bank.wire.deliver(bank.wire.work.findLast((work) => work.phase === phase)!);
      expect(await on(b, transactionId, position).finding()).toBe('committed');
      await viewWhen(b, transactionId, ({ finishedMs }) => finishedMs);
      expect(await effects(bank)).toBe(1);
    });
  }

  test('waits for a confirm that the coordinator has lost track of, and is still running', async () => {
    const { b, bank: start } = await openOffice('sqlite', {}, engine);
    const bank = await start();
    const running = hold();
    let handler: () => unknown = fail;
    const transactionId = await WORK.confirm(bank, () => handler());
    await viewWhen(b, transactionId, ({ stuck }) => stuck);
    handler = running.hook;
    const late = bank.wire.deliver(bank.wire.work.at(-1)!);
    await running.reached;
    const finding = on(b, transactionId).finding();
    await until(() => bank.wire.work.at(-1)?.placesFence, 'the fence');
    running.release();
    expect([await finding, await late]).toMatchObject(['committed', { kind: 'done' }]);
    expect(await bank.journal()).toEqual(['post.try', 'post.confirm']);
  });
});

test('a hold leaves the other branches running, and cannot vouch for an external action', async () => {
  const { b, bank: start } = await openOffice('sqlite');
  const bank = await start();
  const charge = bank.action('charge', { confirm: () => fail() }, { external: true });
  const transactionId = await commit(bank, () => charge());
  await viewWhen(b, transactionId, ({ stuck }) => stuck);
  expect(await on(b, transactionId).finding()).toBe('external');
  await bank.tercet.transaction(() => bank.debit(5), { wait: 'settled' });
  expect((await b.admin.listCauses()).causes).toMatchObject([{ kind: 'held', action: 'charge' }]);
});

test('only work that could be resolved can be held, and what was resolved is never sent again', async () => {
  const { b, bank: start } = await openOffice('sqlite');
  const bank = await start();
  const post = bank.action('post', { confirm: () => fail() });
  const { transactionId } = await bank.tercet.prepare(() => post(), { holdMs: 600_000 });
  const branch = on(b, transactionId);
  await refused(branch.hold(), 'CONFLICT', /no confirm or cancel/);
  await refused(branch.redo(), 'CONFLICT', /no confirm or cancel/);
  await bank.tercet.confirm(transactionId, { wait: 'decided' });
  expect(await branch.release()).toMatchObject({ changed: false });
  await branch.resolve();
  await refused(branch.redo(), 'CONFLICT', /resolved by hand/);
});

test('a step that may have paid is left by a bulk cancel, and once its saga is cancelled a resolve does not skip the refund', async () => {
  const { b, bank: start } = await openOffice('sqlite');
  const bank = await start();
  const lost = Object.assign(new Error('no reply'), { code: 'ECONNRESET' });
  const pay = step(bank, 'pay', { external: true, run: () => Promise.reject(lost), compensate: () => fail() });
  const { transactionId } = await bank.tercet.saga('buy', [pay]).start(0);
  await viewWhen(b, transactionId, ({ branches, stuck }) => stuck && branches[0]?.outcomeUnknown);
  const cancelAll = () => b.admin.cancelTransactions({ waitingOn: 'bank-a' }, 'on-call');
  expect(await cancelAll()).toMatchObject({ matched: 1, changed: 0 });
  const branch = on(b, transactionId);
  expect(await branch.finding()).toBe('external');
  expect(await cancelAll()).toMatchObject({ matched: 1, changed: 0 });

  await bank.tercet.cancel(transactionId, { wait: 'decided' });
  await viewWhen(b, transactionId, ({ branches }) => branches[0]?.phase === 'cancel');
  await refused(branch.resolve(), 'CONFLICT', /moved on since it was held.*its cancel as done/);
  await branch.hold();
  expect((await branch.resolve()).message).toContain('its cancel will not be sent again');
});
