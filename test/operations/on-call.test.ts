// With TERCET_TEST_SCREENSHOTS=FOLDER it also saves a picture of every page.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, get, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { promisify } from 'node:util';
import type { Page } from 'playwright-core';
import { Tercet } from 'tercet';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { act, describeInBrowser, signIn, visit } from '../console/browser.js';
import { SILENT, tokenOf, writeTokens } from '../security/secured.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { openKnex } from '../support/databases.js';
import { LOOPBACK } from '../support/ports.js';
import { until } from '../support/wait.js';
import { resetBank } from '../support/world-bank.js';
import { MANY_PROCESSES, run, serve } from './commands.js';

const SCREENSHOTS = process.env.TERCET_TEST_SCREENSHOTS;
const PAGES = {
  overview: '',
  transactions: 'transactions',
  messages: 'messages',
  services: 'services',
  audit: 'audit',
};

const shows = (page: Page, text: string) => page.getByRole('main').getByText(text).first().waitFor();

async function photograph(page: Page, name: string) {
  if (SCREENSHOTS) await page.screenshot({ path: join(SCREENSHOTS, `${name}.png`), fullPage: true });
}

async function photographEveryPage(page: Page, state: string) {
  for (const [name, path] of SCREENSHOTS ? Object.entries(PAGES) : []) {
    await visit(page, `#/${path}`);
    await photograph(page, `${name}-${state}`);
  }
}

async function startReceiver() {
  const notices: unknown[] = [];
  const server = createServer((request, response) => {
    void json(request).then((notice) => response.end(void notices.push(notice)));
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  onTestFinished(() => void server.close());
  return { notices, url: `http://${LOOPBACK}:${(server.address() as AddressInfo).port}` };
}

async function openBank(service: string, coordinator: string) {
  const db = openKnex(`sqlite:${join(temporaryDirectory('bank'), 'bank.db')}`);
  const tercet = new Tercet({ service, coordinator, db, token: tokenOf(service), logger: SILENT });
  onTestFinished(() => tercet.stop().then(() => db.destroy()));
  await resetBank(db);
  return { db, tercet };
}

async function startBanks(coordinator: string) {
  const [a, b] = [await openBank('bank-a', coordinator), await openBank('bank-b', coordinator)];
  const debit = a.tercet.action('debit', {
    try: (tx, id: string, cents: number) => tx('account').where({ id }).increment({ balance: -cents, frozen: cents }),
    confirm: (tx, id, cents) => tx('account').where({ id }).decrement('frozen', cents),
    cancel: (tx, id, cents) => tx('account').where({ id }).increment({ balance: cents, frozen: -cents }),
  });
  const credit = b.tercet.action('credit', {
    try(_, _id: string, _cents: number) {},
    async confirm(tx, id, cents) {
      const found = await tx('account').where({ id }).increment('balance', cents);
      if (!found) throw new Error(`account ${id} does not exist`);
    },
    cancel() {},
  });
  await Promise.all([a.tercet.start(), b.tercet.start()]);
  const transfer = (key: string, to: string, cents: number) =>
    a.tercet.transaction(
      async () => {
        await debit('A', cents);
        await a.tercet.call((headers) => b.tercet.join(headers, () => credit(to, cents)));
      },
      { key, wait: 'decided' },
    );
  return { a, b, transfer };
}

describeInBrowser('someone on call', (open) => {
  beforeAll(() =>
    promisify(execFile)(process.execPath, [join(import.meta.dirname, '../../packages/console/build.js')]),
  );

  test(
    'finds a stuck transfer by its key, retries it after the fix, and sees it confirmed',
    MANY_PROCESSES,
    async () => {
      const receiver = await startReceiver();
      const tokensFile = writeTokens({
        'bank-a': { service: 'bank-a' },
        'bank-b': { service: 'bank-b' },
        'on-call': { role: 'operator' },
        viewer: { role: 'read-only' },
      });
      const config = join(temporaryDirectory('config'), 'tercet.yaml');
      // Only an operator can bring the next retry within the test.
      const settings = {
        store: 'sqlite:log.db',
        tokensFile,
        retryMax: 3,
        stuckRetry: '1h',
        allowedHosts: ['ops.test'],
      };
      writeFileSync(config, JSON.stringify(settings));
      const { address, admin } = await serve(['--config', config, '--webhook-url', receiver.url], {
        TERCET_WEBHOOK_SECRET: tokenOf('the webhook'),
      });
      const url = `http://${admin}`;
      const as = (name: string) => ({
        TERCET_TOKEN: tokenOf(name),
        TERCET_ADMIN_URL: url,
        TERCET_COORDINATOR: address,
      });
      const metrics = async () =>
        (await fetch(`${url}/metrics`, { headers: { authorization: `Bearer ${tokenOf('viewer')}` } })).text();

      const page = await open(url, { viewport: { width: 1200, height: 760 } });
      await signIn(page, tokenOf('on-call'));
      await photographEveryPage(page, 'empty');

      const { a, b, transfer } = await startBanks(address);
      await transfer('order-1041', 'B', 5);
      await transfer('order-1042', 'C', 30);
      const notice: any = await until(() => receiver.notices[0], 'the webhook');
      expect(notice).toMatchObject({ type: 'transaction.stuck', key: 'order-1042' });
      await until(async () => (await metrics()).includes('\ntercet_transactions_stuck 1\n'), 'the gauge');

      const [shown, anonymous, refused] = await Promise.all([
        run(['tx', 'show', notice.transactionId], as('viewer')),
        run(['tx', 'list', '--coordinator', address]),
        run(['tx', 'retry', notice.transactionId], as('viewer')),
      ]);
      expect(shown.stdout).toMatch(/order-1042.*account C does not exist/s);
      expect([shown.code, anonymous.code, refused.code]).toEqual([0, 4, 4]);
      expect((await fetch(`${url}/metrics`)).status).toBe(401);
      const statusFor = async (host: string) =>
        ((await once(get(url, { headers: { host } }), 'response'))[0] as IncomingMessage).resume().statusCode;
      expect([await statusFor('ops.test'), await statusFor('other.test')]).toEqual([200, 403]);
      await photographEveryPage(page, 'stuck');

      await page.keyboard.type('/order-1042\n');
      await shows(page, 'Stuck: the confirm of credit in bank-b has failed 3 times.');
      await shows(page, 'account C does not exist');
      await photograph(page, 'transfer-stuck');

      await b.db('account').insert({ id: 'C', balance: 0, frozen: 0 });
      await act(page, 'Retry now', 'opened account C');
      await shows(page, 'Confirmed. Nothing is left to do.');
      await photograph(page, 'transfer-confirmed');
      expect(await a.db('account').where({ id: 'A' }).first()).toMatchObject({ balance: 65, frozen: 0 });
      expect(await b.db('account').where({ id: 'C' }).first()).toMatchObject({ balance: 30 });

      await visit(page, '#/audit');
      await shows(page, 'opened account C');
      expect((await run(['audit', '--json'], as('viewer'))).json<any>().entries).toMatchObject([
        { actor: 'on-call', action: 'retryTransaction', target: notice.transactionId, reason: 'opened account C' },
        { actor: 'viewer', action: 'retryTransaction', outcome: expect.stringMatching(/^Refused: .* is read-only/) },
      ]);
      expect(await metrics()).toMatch(/^tercet_transactions_finished_total\{service="bank-a",decision="confirm"\} 2$/m);
      await photographEveryPage(page, 'repaired');
    },
  );
});
