import { expect, test } from 'vitest';
import { runSql } from '../conformance/log-fixtures.js';
import { hold, step } from '../sagas/steps.js';
import { describeEngines } from '../support/databases.js';
import { until } from '../support/wait.js';
import { fail, refused, remote, UNTOUCHED } from '../support/world.js';
import { auditOf, commit, NEVER_MS, openOffice, startNode, viewWhen } from './office.js';

describeEngines('an operator', (engine) => {
  test('finds a stuck transfer by its key, reads why, and retries it through another coordinator', async () => {
    const { a, b, bank } = await openOffice(engine);
    const [payer, payee] = [await bank('bank-a'), await bank('bank-b')];
    let broken = true;
    const post = payee.action('post', { confirm: () => broken && fail('ledger closed') });
    const call = () => remote(payer.tercet, payee.tercet, () => post({ cents: 5 }));
    const transactionId = await commit(payer, () => payer.debit(5).then(call), 'order-1');
    const view = await viewWhen(b, transactionId, ({ stuck, branches }) => stuck && branches[0]?.state === 'done');

    const found = await b.admin.searchTransactions({ key: 'order-1', limit: 5 });
    expect(found.transactions).toMatchObject([{ transactionId, status: 'confirming', stuck: true }]);
    expect(view.scopes).toEqual([{ position: '2', type: 'call', state: 'reported' }]);
    expect(view.branches[1]).toMatchObject({ position: '2.1', failures: 2, arguments: { text: '[{"cents":5}]' } });
    expect(view.branches[1]?.lastError).toContain('ledger closed');
    await until(async () => (await b.engine.gauges()).stuck === 1, 'the gauge');
    const { cluster } = await b.admin.overview();
    expect(cluster).toMatchObject({ backlog: { confirming: { count: 1 } }, oldestUnfinished: { transactionId } });
    await refused(b.admin.cancelTransaction({ transactionId }, 'on-call'), 'CONFLICT', /decision is final/);

    broken = false;
    expect(await b.admin.retryTransaction({ transactionId }, 'on-call')).toMatchObject({ changed: true });
    const { timeline } = await viewWhen(b, transactionId, ({ status }) => status === 'confirmed');
    expect(await payee.journal()).toEqual(['post.try', 'post.confirm']);
    // Two coordinators' readings of the log's clock can differ by a round trip, so the order is not certain.
    expect(timeline.flatMap(({ type, position }) => (position === '1' ? [] : type)).sort()).toEqual(
      ['started', 'registered', 'decided', 'failed', 'stuck', 'operator', 'operator', 'done', 'finished'].sort(),
    );
    expect(timeline.filter(({ atMs }) => atMs === undefined)).toEqual([]);
    expect(await b.admin.retryTransaction({ transactionId }, 'on-call')).toMatchObject({ changed: false });
    expect(await auditOf(a)).toEqual([
      expect.stringMatching(/^on-call cancelTransaction Refused/),
      expect.stringMatching(/^on-call retryTransaction .*being retried/),
      expect.stringMatching(/^on-call retryTransaction .*no work/),
    ]);

    await until(() => a.events.some(({ type }) => type === 'finished'), 'the event');
    const told = [...a.events, ...b.events].filter((event) => 'kind' in event);
    expect(told.map(({ type }) => type)).toEqual(['started', 'decided', 'stuck', 'finished']);
    expect((await a.admin.overview()).coordinator).toMatchObject({
      connections: 2,
      counters: { started: 1, confirmed: 1, cancelled: 0, phaseTwoFailures: 2 },
      latency: { settled: { samples: 1 } },
    });
  });

  test('cancels what is undecided, but not without an audit entry', async () => {
    const { store, b, bank } = await openOffice(engine);
    const payer = await bank();
    const { transactionId } = await payer.tercet.prepare(() => payer.debit(5), { holdMs: NEVER_MS });
    const cancel = () => b.admin.cancelTransaction({ transactionId, reason: 'fraud' }, 'on-call');
    await runSql(store, 'ALTER TABLE tercet_audit RENAME TO elsewhere');
    await refused(cancel(), 'UNAVAILABLE');
    await runSql(store, 'ALTER TABLE elsewhere RENAME TO tercet_audit');
    expect(await payer.tercet.status(transactionId)).toMatchObject({ status: 'prepared' });
    await refused(b.admin.resolveBranch({ transactionId, position: '1', reason: 'r' }, 'on-call'), 'CONFLICT');

    expect([(await cancel()).changed, (await cancel()).changed]).toEqual([true, false]);
    const error = await refused(payer.tercet.confirm(transactionId), 'TRANSACTION_CANCELLED', /on-call .*fraud/);
    expect(error.reason?.kind).toBe('operator');
    await viewWhen(b, transactionId, ({ status }) => status === 'cancelled');
    expect(await payer.account()).toEqual(UNTOUCHED);
    await refused(b.admin.cancelTransaction({ transactionId: '0'.repeat(36) }, 'on-call'), 'NOT_FOUND');
  });

  test('pauses a service on every coordinator and across restarts, at no cost in attempts', async () => {
    const { store, a, b, bank } = await openOffice(engine);
    const [payer, other] = [await bank('bank-a'), await bank('bank-b')];
    const pause = () => b.admin.pauseService({ service: 'bank-a', reason: 'repair' }, 'on-call');
    expect([(await pause()).changed, (await pause()).changed]).toEqual([true, false]);
    // The scan that times this out began after the pause, unless `b` made it, which is therefore stopped.
    await b.engine.stop();
    const { transactionId: timedOut } = await payer.tercet.prepare(() => payer.debit(1), { holdMs: 300 });
    await viewWhen(a, timedOut, ({ status }) => status !== 'prepared');
    const restarted = await startNode(store);
    const second = await bank('bank-a', restarted, { url: payer.url });
    const ids = [await commit(payer, () => payer.debit(5)), await commit(second, () => second.debit(5))];
    await other.tercet.transaction(() => other.debit(5), { wait: 'settled' });

    for (const transactionId of ids) {
      const { branches } = await restarted.admin.getTransaction({ transactionId });
      expect(branches).toMatchObject([{ state: 'waiting', paused: true, failures: 0 }]);
      expect((await restarted.admin.retryTransaction({ transactionId }, 'on-call')).message).toMatch(/is paused/);
    }
    expect((await restarted.admin.listServices()).services[0]).toMatchObject({ paused: { reason: 'repair' } });
    expect([...payer.began, ...second.began].filter((name) => name.endsWith('confirm'))).toEqual([]);
    await second.tercet.stop();
    expect(await restarted.admin.resumeService({ service: 'bank-a' }, 'on-call')).toMatchObject({ changed: true });
    for (const id of [...ids, timedOut]) await viewWhen(restarted, id, ({ finishedMs }) => finishedMs);
    expect(await payer.account()).toEqual({ balance: 90, frozen: 0 });
  });

  test('sees the services of other coordinators, and the work that waits for absent ones', async () => {
    const { a, b, bank } = await openOffice(engine);
    const [payer, payee] = [await bank('bank-a', b), await bank('bank-b', a)];
    const listed = async () => (await b.admin.listServices()).services.find(({ service }) => service === 'bank-b');
    const { instanceId } = (await a.admin.overview()).coordinator;
    await until(async () => (await listed())?.instances[0]?.coordinatorId === instanceId, 'the announcement');
    expect((await listed())?.instances).toMatchObject([{ actions: ['debit', 'credit'] }]);

    const call = () => remote(payer.tercet, payee.tercet, () => payee.credit(5));
    const { transactionId } = await payer.tercet.prepare(call, { holdMs: NEVER_MS });
    await payee.tercet.stop();
    await until(async () => !(await listed()), 'the withdrawal');
    await payer.tercet.confirm(transactionId, { wait: 'decided' });
    await until(async () => (await b.engine.gauges()).waiting === 1, 'the gauge');
    expect((await b.admin.diagnose()).waiting).toMatchObject([
      { service: 'bank-b', action: 'credit', transactions: { count: 1 }, oldestTransactionId: transactionId },
    ]);
    expect(await listed()).toMatchObject({ instances: [] });

    await a.admin.pauseService({ service: 'bank-b' }, 'on-call');
    await bank('bank-b', a, { url: payee.url });
    await until(async () => (await b.admin.listServices()).waiting.length === 0, 'the work to be offered for');
  });
});

test('a branch that is resolved by hand never runs, and those around it keep their order', async () => {
  const { b, bank } = await openOffice('sqlite');
  const payer = await bank();
  const first = payer.action('first', { confirm: () => fail() });
  const [second, third] = [payer.action('second'), payer.action('third')];
  const transactionId = await commit(payer, async () => [await first(), await second(), await third()]);
  await viewWhen(b, transactionId, ({ stuck }) => stuck);
  const resolve = (position: string) => b.admin.resolveBranch({ transactionId, position, reason: 'posted' }, 'on-call');

  await refused(resolve('4'), 'NOT_FOUND');
  expect([(await resolve('2')).changed, (await resolve('2')).changed]).toEqual([true, false]);
  expect((await b.admin.getTransaction({ transactionId })).branches).toMatchObject([
    { state: 'waiting' },
    { state: 'done', resolved: { actor: 'on-call', reason: 'posted' } },
    { state: 'blocked' },
  ]);
  await resolve('1');
  await viewWhen(b, transactionId, ({ status, stuck }) => status === 'confirmed' && !stuck);
  expect(await payer.journal()).toEqual(['first.try', 'second.try', 'third.try', 'third.confirm']);
});

test('a saga is shown step by step, and an operator can cancel it', async () => {
  const { store, b, bank } = await openOffice('sqlite');
  const shop = await bank();
  const steps = [step(shop, 'lock'), { name: 'paid', signal: true as const }, step(shop, 'ship')];
  const { transactionId } = await shop.tercet.saga('buy', steps, { timeoutMs: NEVER_MS }).start({ card: '4242' });
  const { saga } = await viewWhen(b, transactionId, (view) => view.saga?.steps[1]?.state === 'awaitingSignal');
  expect(saga).toMatchObject({
    input: { text: '{"card":"4242"}' },
    steps: [{ state: 'done', stage: 0, result: { text: '"lock"' } }, { stage: 1 }, { state: 'pending' }],
  });
  const discreet = await startNode(store, {}, { redactArguments: true });
  const redacted = JSON.stringify(await discreet.admin.getTransaction({ transactionId }));
  expect(redacted).toContain('"redacted"');
  expect(redacted).not.toContain('"readable"');

  await b.admin.cancelTransaction({ transactionId }, 'on-call');
  const cancelled = await viewWhen(b, transactionId, ({ status }) => status === 'cancelled');
  expect(cancelled.saga?.steps.map(({ state }) => state)).toEqual(['compensated', 'skipped', 'skipped']);
  expect(await shop.journal()).toEqual(['lock.run', 'lock.compensate']);
});

test("an operator's cancel does not undo a point of no return that was already sent", async () => {
  const { b, bank } = await openOffice('sqlite');
  const shop = await bank();
  const paying = hold();
  const steps = [step(shop, 'lock'), { ...step(shop, 'pay', { run: paying.hook }), pointOfNoReturn: true }];
  const { transactionId } = await shop.tercet.saga('buy', steps).start(0);
  await until(() => shop.began.includes('pay.run'), 'the step');
  expect((await b.admin.cancelTransaction({ transactionId }, 'on-call')).message).toMatch(/unless that step succeeded/);
  paying.release();
  await viewWhen(b, transactionId, ({ status }) => status === 'confirmed');
  await refused(b.admin.cancelTransaction({ transactionId }, 'on-call'), 'CONFLICT', /point of no return/);
  expect(await shop.journal()).toEqual(['lock.run', 'pay.run']);
});

test('a step that fails for good past the point of no return can be resolved by hand, and not before it', async () => {
  const { b, bank } = await openOffice('sqlite');
  const shop = await bank();
  const locking = hold();
  const steps = [
    { ...step(shop, 'pay', { run: locking.hook }), pointOfNoReturn: true },
    step(shop, 'ship', { run: () => fail('no such address') }),
    step(shop, 'thank'),
  ];
  const { transactionId } = await shop.tercet.saga('buy', steps).start(0);
  const resolve = (position: string) =>
    b.admin.resolveBranch({ transactionId, position, reason: 'by hand' }, 'on-call');
  await until(() => shop.began.includes('pay.run'), 'the step');
  await refused(resolve('1'), 'CONFLICT', /no confirm or cancel/);
  locking.release();
  await viewWhen(b, transactionId, ({ stuck }) => stuck);
  expect(await resolve('2')).toMatchObject({ changed: true });
  await viewWhen(b, transactionId, ({ status }) => status === 'confirmed');
  expect(await shop.journal()).toEqual(['pay.run', 'thank.run']);
});

test('pausing a service that nobody knows says so', async () => {
  const { b, bank } = await openOffice('sqlite');
  await bank('bank-a');
  const pause = async (service: string) => (await b.admin.pauseService({ service }, 'on-call')).message;
  expect(await pause('bnak-a')).toMatch(/check its spelling/);
  await until(async () => !(await pause('bank-a')).includes('spelling'), 'the service to be known');
});
