// The page on a real coordinator, with a real service behind it.
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { startAdmin } from '../admin/index.js';
import { commit, type Node, openOffice, viewWhen } from '../operator/office.js';
import { fail } from '../support/world.js';
import { declare } from '../workflows/steps.js';
import { act, buildConsole, describeInBrowser, visit } from './browser.js';

const DAY_MS = 86_400_000;

describeInBrowser('the console, on real runs,', (open) => {
  let consoleDirectory: string;
  beforeAll(async () => void (consoleDirectory = await buildConsole()));

  async function mainOf({ admin }: Node, link: string) {
    const { url, close } = await startAdmin({ consoleDirectory, backend: admin as never });
    onTestFinished(close);
    const page = await open(url);
    await visit(page, link);
    return page.getByRole('main');
  }

  test("shows a workflow's calls in order, and how long it sleeps", async () => {
    const { b, bank: start } = await openOffice('sqlite');
    const bank = await start();
    const [pay, card] = [declare(bank, 'pay'), declare(bank, 'card', { run: () => fail('declined') })];
    const run = bank.tercet.workflow('payout', async (flow) => {
      await flow.step(card, 1).catch(() => {});
      await Promise.all([flow.step(pay, 2), flow.step(pay, 3)]);
      await flow.sleep(14 * DAY_MS);
    });
    const { transactionId } = await run.start();
    await viewWhen(b, transactionId, ({ saga }) => saga?.steps.at(-1)?.state === 'sleeping');
    const main = await mainOf(b, `#/transactions/${transactionId}`);
    expect(await main.locator('.stages h3').allInnerTexts()).toEqual([
      'The function of payout',
      'card in bank-a',
      'pay in bank-a',
      'pay in bank-a',
      'Sleep',
    ]);
    expect(await main.innerText()).toMatch(/asleep, and wakes in 1[34] d[^]*declined[^]*It went to sleep until/);
    const headers = await main.locator('.tree header').allInnerTexts();
    expect(headers.slice(1).map((text) => text.replace(/\s+/g, ' '))).toEqual([
      '2 card in bank-a failed',
      '3 pay in bank-a run done',
      '4 pay in bank-a run done',
      '5 sleep in bank-a sleeping',
    ]);
  });

  test('says that an overdue signal has not come, and blames no instance or pause', async () => {
    const { b, bank: start } = await openOffice('sqlite');
    const { tercet } = await start();
    const ship = tercet.saga('ship', [
      { name: 'send', pointOfNoReturn: true, run() {} },
      { name: 'received', signal: true, timeoutMs: 1 },
    ]);
    const { transactionId } = await ship.start(undefined);
    await viewWhen(b, transactionId, ({ stuck }) => stuck);
    await b.admin.pauseService({ service: 'bank-a' }, 'on-call');
    expect(await (await mainOf(b, `#/transactions/${transactionId}`)).innerText()).toContain(
      'Stuck: the signal received has not come',
    );
  });

  test('names a paused or absent service and its waiting work before anything is stuck', async () => {
    const { a, b, bank: start } = await openOffice('sqlite');
    const { tercet } = await start();
    const local = tercet.saga('local', [{ name: 'pay', run() {} }]);
    const remote = tercet.saga('remote', [{ name: 'book', service: 'hotels' }]);
    await local(undefined);
    const main = await mainOf(a, '#/services');
    const page = main.page();
    await act(page, 'Pause: bank-a');
    await page.getByRole('status').getByText('their timeouts still run').waitFor();
    const held = await Promise.all([local.start(undefined), local.start(undefined)]);
    await remote.start(undefined);

    await visit(page, '#/');
    await main.getByText('bank-a is paused. Work that waits for it: 2.').waitFor();
    await main.getByText('hotels is not connected. Work that waits for it: 1.').waitFor();
    expect(await page.locator('.banner.good').count()).toBe(0);
    await expect(local(undefined, { timeoutMs: 300 })).rejects.toThrow('An operator had paused bank-a.');

    await b.admin.resumeService({ service: 'bank-a' }, 'on-call');
    for (const { transactionId } of held) await local.result(transactionId);
    await main.getByText('bank-a is paused').waitFor({ state: 'detached' });
  });

  test('shows a large value whole and formatted when asked', async () => {
    const { b, bank: start } = await openOffice('sqlite');
    const bank = await start();
    const post = bank.action('post');
    const id = await commit(bank, () => post({ lines: 'x'.repeat(20_000), last: 'the end' }));
    const main = await mainOf(b, `#/transactions/${id}`);
    expect(await main.innerText()).not.toContain('the end');
    await main.getByRole('link', { name: 'whole' }).click();
    await main.getByText('"last": "the end"').waitFor();
  });

  test('finds a key that was pasted with spaces', async () => {
    const { b, bank: start } = await openOffice('sqlite');
    const { tercet } = await start();
    await tercet.saga('local', [{ name: 'pay', run() {} }])(undefined, { key: 'order-1042' });
    const main = await mainOf(b, '#/transactions?key=other');
    await main.getByLabel('Key').fill(' order-1042 ');
    await main.page().keyboard.press('Enter');
    await main.getByRole('cell', { name: 'order-1042' }).waitFor();
  });
});
