// Causes, searches and actions on many transactions, through the commands.
import { expect, onTestFinished, test } from 'vitest';
import { startAdmin } from '../admin/index.js';
import { runCommand } from '../admin/run-command.js';
import { hold, step } from '../sagas/steps.js';
import { describeDialects } from '../support/databases.js';
import { until } from '../support/wait.js';
import { fail, refused } from '../support/world.js';
import { commandsOf, commit, NEVER_MS, openOffice, startNode, viewWhen } from './office.js';

const BETWEEN_RETRIES = { retryMax: 10, retryBaseMs: NEVER_MS, retryCapMs: NEVER_MS };

describeDialects('an operator with many transactions', (engine) => {
  test('retries all that wait on a service, in a run that is cut off and is still one audit entry', async () => {
    const { b, bank: start } = await openOffice(engine, BETWEEN_RETRIES);
    const [bank, other, tercet] = [await start('bank-b'), await start('bank-c'), await commandsOf(b)];
    let broken = true;
    const post = bank.action<[number]>('post', { confirm: (_, n) => broken && fail(`account ${n} is locked`) });
    const note = other.action('note', { confirm: () => fail('no paper') });
    await Promise.all(Array.from({ length: 230 }, (_, n) => commit(bank, () => post(n), `order-${n}`)));
    await commit(other, () => note());
    const causes = () =>
      b.admin.listCauses().then(({ causes }) => causes.map((each) => [each.count.count, each.error]));
    await expect.poll(causes, { timeout: 30_000 }).toEqual([
      [230, 'account # is locked'],
      [1, 'no paper'],
    ]);
    const listed = await tercet('tx', 'search', '--waiting-on', ' bank-b ', '--limit', '2');
    expect(listed.stdout).toMatch(/post in bank-b waits for a retry[^]*2 of 230/);

    broken = false;
    const retry = (...flags: string[]) => tercet('tx', 'retry', '--waiting-on', 'bank-b', ...flags);
    expect((await retry('--dry-run')).stdout).toContain('Transactions to retry: 230. Nothing was changed.');
    const first = await b.admin.retryTransactions({ waitingOn: 'bank-b' }, 'anonymous');
    expect(first).toMatchObject({ matched: 200, total: { count: 230 } });
    expect((await retry('--cursor', first.nextCursor!)).stdout).toContain('Retried 230 of 230.');
    await expect.poll(causes, { timeout: 30_000 }).toEqual([[1, 'no paper']]);
    expect((await bank.journal()).filter((effect) => effect === 'post.confirm')).toHaveLength(230);
    expect(other.began).toEqual(['note.try', 'note.confirm']);
    for (const target of [undefined, 'order-0', ' order-229 ']) {
      const { entries } = await b.admin.searchAudit({ target, limit: 5 });
      expect(entries).toMatchObject([{ action: 'retryTransactions', outcome: 'Retried 230 of 230.' }]);
    }
  });

  test('finds a part of a key, an id or an argument, unfinished ones first, and nothing that is redacted', async () => {
    const { store, b, bank: start } = await openOffice(engine);
    const [bank, tercet] = [await start(), await commandsOf(b)];
    const post = bank.action('post');
    const { transactionId } = await bank.tercet.prepare(() => post(1), { key: 'Ordér-1042', holdMs: NEVER_MS });
    await bank.tercet.transaction(() => post({ invoice: 'INV-1042_%' }), { key: 'other', wait: 'settled' });
    await bank.tercet.transaction(() => post(2), { key: 'third', wait: 'settled' });
    const keys = async (text: string, { admin } = b) =>
      (await admin.searchTransactions({ text, limit: 9 })).transactions.map(({ key }) => key);

    // Either could be in an id by chance without its hyphen.
    expect(await keys('-1042')).toEqual(['Ordér-1042', 'other']);
    expect(await keys('ORDÉR')).toEqual(['Ordér-1042']);
    expect(await keys(transactionId.slice(14, 30).toUpperCase())).toEqual(['Ordér-1042']);
    expect([await keys('_%'), await keys('%_')]).toEqual([['other'], []]);
    expect(await keys('-1042', await startNode(store, {}, { redactArguments: true }))).toEqual(['Ordér-1042']);
    expect((await tercet('tx', 'search', '--text', ' inv-10 ')).stdout).toMatch(/other[^]*Looked at 3, to the end/);

    const page = await b.admin.searchTransactions({ text: '-1042', limit: 1 });
    const rest = await b.admin.searchTransactions({ text: '-1042', limit: 9, cursor: page.nextCursor });
    expect([page, rest]).toMatchObject([{ transactions: [{}] }, { transactions: [{ key: 'other' }] }]);
  });
});

test('a bulk cancel needs a filter, and leaves what is decided or has sent its point of no return', async () => {
  const { b, bank: start } = await openOffice('sqlite');
  const [shop, tercet, paying] = [await start('shop'), await commandsOf(b), hold()];
  const buy = shop.tercet.saga('buy', [
    { ...step(shop, 'pay', { run: paying.hook, external: true }), pointOfNoReturn: true },
  ]);
  const sent = await buy.start(0);
  await paying.reached;
  const { transactionId } = await shop.tercet.prepare(() => shop.debit(5), { holdMs: NEVER_MS });
  await refused(b.admin.cancelTransactions({}, 'on-call'), 'INVALID_ARGUMENT', /Give a filter/);
  expect(await tercet('tx', 'cancel')).toMatchObject({ code: 1, stderr: expect.stringContaining('Give') });
  expect(await tercet('tx', 'cancel', transactionId, '--dry-run')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Give'),
  });

  expect((await tercet('tx', 'cancel', '--service', 'shop')).stdout).toContain('Cancelled 1 of 2.');
  await viewWhen(b, transactionId, ({ status }) => status === 'cancelled');
  paying.release();
  await viewWhen(b, sent.transactionId, ({ status }) => status === 'confirmed');
});

test('a signal is sent by a command, and one that is misspelt or is no JSON is refused', async () => {
  const { b, bank: start } = await openOffice('sqlite');
  const [shop, tercet] = [await start('shop'), await commandsOf(b)];
  const run = shop.tercet.workflow('approve', (flow) => flow.signal('approved'));
  const { transactionId } = await run.start();
  await viewWhen(b, transactionId, ({ saga }) => saga?.steps.at(-1)?.state === 'awaitingSignal');
  const signal = (name: string, value: string) => tercet('tx', 'signal', transactionId, name, '--value', value);
  expect((await signal('aproved', '1')).stderr).toContain('Its signals so far are: "approved"');
  expect((await signal('approved', 'yes')).stderr).toContain('not JSON');
  expect(await signal('approved', '{"id":9007199254740993}')).toMatchObject({ code: 0 });
  expect(await run.result(transactionId)).toEqual({ id: 9007199254740993n });
});

test('tx hold succeeds only where a change by hand is safe', async () => {
  const { a, bank: start } = await openOffice('sqlite');
  const [bank, tercet] = [await start(), await commandsOf(a)];
  let broken = true;
  const post = bank.action('post', { confirm: () => broken && fail() });
  const id = await commit(bank, () => post());
  await bank.tercet.stop();
  expect(await tercet('tx', 'hold', id, '1')).toMatchObject({ code: 6, stdout: expect.stringMatching(/unknown/) });
  await bank.tercet.start();
  await until(async () => (await tercet('tx', 'hold', id, '1')).code === 0, 'the fence');
  broken = false;
  await tercet('tx', 'release', id, '1');
  await viewWhen(a, id, ({ finishedMs }) => finishedMs);
  expect(await tercet('tx', 'hold', id, '1')).toMatchObject({ code: 3, stdout: expect.stringMatching(/committed/) });
});

test("the rates are the whole system's, on either coordinator", async () => {
  const { a, b, bank: start } = await openOffice('sqlite');
  for (const [node, count] of [[a, 2] as const, [b, 6] as const]) {
    const bank = await start('bank-a', node);
    for (let n = 0; n < count; n++) await bank.tercet.transaction(() => bank.debit(1), { wait: 'settled' });
  }
  for (const { admin } of [a, b]) {
    await expect
      .poll(async () => (await admin.overview()).system, { timeout: 30_000 })
      .toMatchObject({ coordinators: 2, perSecond: { confirmed: expect.closeTo(0.8) }, settled: { samples: 8 } });
  }
});

test('an action that a role may not make is in the audit log, under its business key', async () => {
  const { a, bank: start } = await openOffice('sqlite');
  const bank = await start();
  const transactionId = await commit(bank, () => bank.debit(1), 'order-7');
  const { recordRefusal } = a.engine;
  const { url, close } = await startAdmin({ backend: a.admin as never, recordRefusal, secured: true });
  onTestFinished(close);
  const viewer = (...args: string[]) =>
    runCommand({ TERCET_ADMIN_URL: url, TERCET_TOKEN: 'the-token-of-a-viewer' }, args);
  expect(await viewer('tx', 'cancel', transactionId)).toMatchObject({ code: 4 });
  expect((await viewer('audit', '--key', 'order-7')).stdout).toMatch(/viewer +cancelTransaction.*order-7.*Refused/);
});
