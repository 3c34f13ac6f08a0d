import { once } from 'node:events';
import { createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Page } from 'playwright-core';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { TercetError } from '../../packages/kit/errors.js';
import * as samples from '../admin/index.js';
import { replaceFile } from '../security/secured.js';
import { LOOPBACK } from '../support/ports.js';
import { gate, until } from '../support/wait.js';
import { act, buildConsole, describeInBrowser, signIn, visit } from './browser.js';

const { IDS, MemoryBackend, TOKENS, UNRULY } = samples;
const STUCK = `#/transactions/${IDS.stuck}`;

const shows = (page: Page, text: string) => page.getByText(text).first().waitFor();
const focusOf = (page: Page) => page.evaluate('document.activeElement.ariaLabel ?? document.activeElement.textContent');

describeInBrowser('the console', (open) => {
  let consoleDirectory: string;
  beforeAll(async () => void (consoleDirectory = await buildConsole()));

  async function start(options: samples.TestAdminOptions = {}) {
    const admin = await samples.startAdmin({ consoleDirectory, ...options });
    onTestFinished(admin.close);
    return admin;
  }

  test.each([
    {
      contents: samples.sampleContents,
      pages: {
        '#/': '1 stuck transaction and 3 dead letters',
        '#/transactions?status=confirmed': 'order-1',
        [STUCK]: 'the account B-7 is locked',
        [`#/transactions/${IDS.saga}`]: 'step pay cannot run, because no instance of wallet is connected',
        '#/messages?state=dead': 'payment-4',
        '#/messages/show?id=message-3': 'Redacted (13 bytes)',
        '#/dead-letters': 'in its inbox',
        '#/services': '1,000+',
        '#/schedules': 'An instance of bank-a that declares it',
      },
    },
    {
      contents: samples.noContents,
      pages: {
        '#/': 'Nothing is stuck',
        '#/transactions': 'No transactions yet',
        '#/transactions?status=lost': 'This could not be loaded',
        [STUCK]: 'Not found',
        '#/find?q=order-9': 'Nothing found',
        '#/messages?state=dead': 'No dead letters',
        '#/dead-letters': 'No dead letters',
        '#/services': 'No services are connected',
        '#/schedules': 'No schedules',
        '#/audit': 'No entries yet',
        '#/elsewhere': 'No such page',
      },
    },
  ])('shows every page on a narrow screen, with $contents.name', async ({ contents, pages }) => {
    const { url } = await start({ backend: new MemoryBackend(contents()) });
    const page = await open(url, { viewport: { width: 360, height: 700 } });
    for (const [link, text] of Object.entries(pages)) {
      await visit(page, link);
      expect(await page.getByRole('main').innerText()).toContain(text);
      expect(await page.evaluate('document.documentElement.scrollWidth'), link).toBe(360);
    }
  });

  test('finds a stuck transfer by its key, explains it and retries it, by keyboard alone', async () => {
    const { url, backend } = await start();
    backend.contents.transactions[1]!.key = 'order/77 #?';
    const page = await open(url);
    const { keyboard } = page;
    await shows(page, 'Needs attention');
    await keyboard.press('Tab');
    expect(await focusOf(page)).toBe('Skip to content');
    await keyboard.press('Enter');
    await keyboard.press('Tab');
    expect(await focusOf(page)).toBe('Pause updates');

    await keyboard.type('/order/77 #? \n');
    await shows(page, 'Stuck: the confirm of credit in bank-b has failed 10 times.');
    await keyboard.press('Tab');
    await keyboard.press('Tab');
    backend.contents.transactions[1]!.branches[1]!.failures++;
    await shows(page, 'has failed 11 times');
    expect(await focusOf(page)).toBe('Retry now: order/77 #?');

    await keyboard.press('Enter');
    await keyboard.press('Escape');
    expect(await focusOf(page)).toBe('Retry now: order/77 #?');
    await keyboard.press('Enter');
    await keyboard.type('unlocked B-7/8\n');
    await shows(page, 'Confirmed. Nothing is left to do.');
    expect(await focusOf(page)).toBe('Transaction');
    expect(backend.audit).toMatchObject([{ action: 'retryTransaction', target: IDS.stuck, reason: 'unlocked B-7/8' }]);
  });

  test('keeps markup as text, and shows control and bidi characters', async () => {
    const { url, backend } = await start();
    Object.assign(backend.contents.transactions[1]!.branches[1]!, { action: UNRULY, lastError: UNRULY });
    await backend.pauseService({ service: '<b>bank</b>', reason: UNRULY }, UNRULY);
    const page = await open(url);
    for (const link of [
      '#/',
      '#/dead-letters',
      '#/transactions',
      STUCK,
      `#/transactions/${IDS.cancelled}`,
      `#/find?q=${encodeURIComponent(UNRULY)}`,
      '#/messages',
      '#/messages/show?id=message-2',
      '#/services',
      '#/schedules',
      '#/audit',
    ]) {
      await visit(page, link);
      const main = page.getByRole('main');
      expect(await main.textContent(), link).toContain('<b>bold</b>U+001B[31mU+202E&amp;');
      expect(await main.innerHTML(), link).not.toMatch(/[^\P{C}\n]/u);
      expect(await main.locator('b:has-text("bold")').count(), link).toBe(0);
    }
  });

  test('asks for a token, keeps it out of URLs, and offers a read-only role no action', async () => {
    const { url } = await start({ secured: true });
    const page = await open(`${url}/${STUCK}`);
    const urls: string[] = [];
    page.on('request', (request) => urls.push(request.url()));
    await page.getByLabel('Token').fill(TOKENS.service);
    await page.keyboard.press('Enter');
    await shows(page, "is a service's");

    await signIn(page, TOKENS['read-only']);
    await page.reload();
    await shows(page, 'the account B-7 is locked');
    for (const link of [`#/transactions/${IDS.trying}`, '#/services', '#/messages/show?id=message-3', STUCK]) {
      await visit(page, link);
      expect(await page.getByRole('main').getByRole('button').allInnerTexts()).toEqual(['Pause updates']);
    }

    await page.getByRole('button', { name: 'Sign out' }).click();
    expect(await page.evaluate('sessionStorage.length + localStorage.length')).toBe(0);
    await signIn(page, TOKENS.operator);
    await page.getByRole('button', { name: 'Retry now' }).waitFor();
    expect([...urls, page.url()].filter((each) => each.includes('the-token'))).toEqual([]);
  });

  test('shares a sign-in, a changed role and a sign-out among its tabs', async () => {
    const { url, tokensPath } = await start({ secured: true });
    const first = await open(`${url}/${STUCK}`);
    await signIn(first, TOKENS.operator);
    const second = await first.context().newPage();
    await second.goto(`${url}/${STUCK}`);
    await second.getByRole('button', { name: 'Retry now' }).waitFor();
    expect(await second.evaluate('JSON.stringify(localStorage)')).not.toContain(TOKENS.operator);

    replaceFile(tokensPath, `- { name: on-call, role: read-only, token: ${TOKENS.operator} }`);
    for (const tab of [first, second])
      await tab.getByRole('button', { name: 'Retry now' }).waitFor({ state: 'detached' });
    await second.getByRole('button', { name: 'Sign out' }).click();
    await first.getByLabel('Token').waitFor();
    await first.reload();
    await first.getByLabel('Token').waitFor();
  });

  test("offers no action on a whole queue where it shows only one cause's letters", async () => {
    const { url } = await start();
    const page = await open(url);
    const counts = [];
    for (const link of ['#/dead-letters', '#/dead-letters?cause=0123456789abcdef']) {
      await visit(page, link);
      counts.push(await page.getByRole('button', { name: 'Discard all' }).count());
    }
    expect(counts).toEqual([1, 0]);
  });

  test('carries out each action, and resolves a branch only with a reason', async () => {
    const { url, backend } = await start();
    const page = await open(`${url}/#/services`);
    await act(page, 'Pause: bank-b');
    await visit(page, STUCK);
    await act(page, 'Resume: bank-b');

    await page.getByRole('button', { name: 'Mark as resolved' }).click();
    await page.keyboard.type('\n \ncredited by hand\n');
    await shows(page, 'Confirmed, with 1 branch resolved by hand.');
    await visit(page, `#/transactions/${IDS.trying}`);
    await act(page, 'Cancel transaction', 'fraud');
    await visit(page, '#/messages/show?id=message-5');
    await act(page, 'Mark as dead');
    await act(page, 'Resend');
    await visit(page, '#/messages/show?id=message-6');
    await act(page, 'Discard', 'refunded');
    await act(page, 'Delete', 'refunded');
    await shows(page, 'Not found');
    await visit(page, '#/schedules');
    for (const label of ['Pause:', 'Resume:', 'Run now']) await act(page, label);
    await act(page, 'Delete', 'retired');
    await shows(page, 'No schedules');
    expect(backend.audit.map(({ action, reason }) => [action, reason ?? []].flat().join(': '))).toEqual([
      'pauseService',
      'resumeService',
      'resolveBranch: credited by hand',
      'cancelTransaction: fraud',
      'markMessageDead',
      'resendMessage',
      'discardMessage: refunded',
      'deleteMessage: refunded',
      'pauseSchedule',
      'resumeSchedule',
      'triggerSchedule',
      'deleteSchedule: retired',
    ]);
  });

  test("extends a hold, and shows a hold's value, its notice and who cancelled", async () => {
    const { url, backend } = await start();
    const find = (id: string) => backend.contents.transactions.find(({ transactionId }) => transactionId === id)!;
    find(IDS.trying).status = 'prepared';
    const stuck = Object.assign(find(IDS.stuck), {
      value: { form: 'readable', text: '{"cents":1200}', truncated: false, bytes: 15 },
    });
    Object.assign(stuck.branches[1]!, { action: 'onSettled', publishes: 'order.paid' });
    Object.assign(find(IDS.cancelled).reason!, { kind: 'operator', by: { kind: 'service', name: 'shop' } });

    const page = await open(`${url}/#/transactions/${IDS.trying}`);
    await act(page, 'Extend hold', 'the buyer asked');
    expect(backend.audit).toMatchObject([{ action: 'extendHold', target: IDS.trying, reason: 'the buyer asked' }]);
    await visit(page, `#/transactions/${IDS.cancelled}`);
    await shows(page, 'Cancelled by the service shop.');
    await visit(page, STUCK);
    await shows(page, '{"cents":1200}');
    await shows(page, 'Stuck: the publishing of order.paid');
    await page.getByRole('button', { name: 'Mark as resolved' }).click();
    await shows(page, 'will not be published');
  });

  test('pages through dead letters, and resends them in batches that can be stopped', async () => {
    const messages = Array.from({ length: 170 }, (_, index) => samples.sampleMessage(index, 'dead'));
    const { url, backend } = await start({ backend: new MemoryBackend({ ...samples.noContents(), messages }) });
    const page = await open(`${url}/#/messages`);
    await page.getByLabel('State').selectOption('dead');
    await page.getByLabel('Before (UTC)').fill('2025-01-31T10:00');
    await page.keyboard.press('Enter');
    await shows(page, 'payment-59');
    await page.getByRole('link', { name: 'Older' }).click();
    await shows(page, 'payment-0');
    expect(await page.locator('tbody tr').count()).toBe(10);

    const secondBatch = gate();
    const resend = backend.resendDeadMessages.bind(backend);
    vi.spyOn(backend, 'resendDeadMessages').mockImplementation(async (batch, actor) => {
      if (batch.cursor) await secondBatch.promise;
      return resend(batch, actor);
    });
    await page.getByRole('button', { name: 'Resend all: accounting' }).click();
    await page.keyboard.press('Enter');
    await shows(page, 'Resent 50 messages so far');
    await page.getByRole('button', { name: 'Stop' }).click();
    secondBatch.open();
    await shows(page, 'Resent 100 messages. You stopped it');
    await act(page, 'Resend all');
    await shows(page, 'Resent 70 messages.');
    expect(messages.filter(({ state }) => state === 'dead')).toEqual([]);
  });

  test('says when an action is refused, and when what it shows is out of date or partial', async () => {
    const { url, backend } = await start();
    const page = await open(`${url}/${STUCK}`);
    const failure = new TercetError('UNAVAILABLE', 'The log is down.');
    vi.spyOn(backend, 'retryTransaction').mockRejectedValue(failure);
    await page.getByRole('button', { name: 'Retry now' }).click();
    await page.keyboard.press('Enter');
    await page.getByRole('dialog').getByText('The log is down.').waitFor();
    await page.keyboard.press('Escape');

    const reading = vi.spyOn(backend, 'getTransaction').mockRejectedValue(failure);
    await shows(page, 'What is shown may be out of date. The log is down.');
    await shows(page, 'the account B-7 is locked');
    reading.mockRestore();
    await until(async () => (await page.getByText('out of date').count()) === 0, 'the warning to go');

    vi.spyOn(backend, 'searchMessages').mockRejectedValue(failure);
    await visit(page, '#/find?q=order-1');
    expect(await page.getByRole('main').innerText()).toMatch(/Messages could not be searched.*order-1/s);
  });

  test('works behind a path prefix', async () => {
    const { url } = await start();
    const proxy = createServer((incoming, outgoing) => {
      const path = /^\/ops\/tercet(\/.*)/.exec(incoming.url ?? '')?.[1];
      if (!path) return void outgoing.writeHead(404).end();
      const forwarded = request(url + path, { method: incoming.method, headers: incoming.headers }, (answer) =>
        answer.pipe(outgoing.writeHead(answer.statusCode!, answer.headers)),
      );
      incoming.pipe(forwarded.on('error', () => outgoing.destroy()));
    }).listen(0, LOOPBACK);
    onTestFinished(() => proxy.close().closeAllConnections());
    await once(proxy, 'listening');
    const { port } = proxy.address() as AddressInfo;
    const page = await open(`http://${LOOPBACK}:${port}/ops/tercet/#/find?q=${IDS.stuck}`);
    await act(page, 'Retry now');
    await shows(page, 'Confirmed.');
  });
});
