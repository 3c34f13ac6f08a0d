// The page on a real coordinator, with a real service behind it.
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { startAdmin } from '../admin/index.js';
import { type Node, openOffice, viewWhen } from '../operator/office.js';
import { fail } from '../support/world.js';
import { declare } from '../workflows/steps.js';
import { buildConsole, describeInBrowser, visit } from './browser.js';

const DAY_MS = 86_400_000;

describeInBrowser('the console, on real runs,', (open) => {
  let consoleDirectory: string;
  beforeAll(async () => void (consoleDirectory = await buildConsole()));

  async function mainOf({ admin }: Node, transactionId: string) {
    const { url, close } = await startAdmin({ consoleDirectory, backend: admin as never });
    onTestFinished(close);
    const page = await open(url);
    await visit(page, `#/transactions/${transactionId}`);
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
    const main = await mainOf(b, transactionId);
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
    const { transactionId } = await ship.start();
    await viewWhen(b, transactionId, ({ stuck }) => stuck);
    await b.admin.pauseService({ service: 'bank-a' }, 'on-call');
    expect(await (await mainOf(b, transactionId)).innerText()).toContain('Stuck: the signal received has not come');
  });
});
