// From a real fault in a real service, through the page, to the right balance or to one handling.
import { execFileSync } from 'node:child_process';
import type { Page } from 'playwright-core';
import { MessageService } from 'tercet/messaging';
import { expect, test } from 'vitest';
import { runSql } from '../conformance/log-fixtures.js';
import { MANY_PROCESSES, run } from '../operations/commands.js';
import { describeDialects } from '../support/databases.js';
import { describeNeeding } from '../support/suites.js';
import { until } from '../support/wait.js';
import { fail, reaches } from '../support/world.js';
import { act, describeInBrowser, type OpenPage, visit } from './browser.js';
import { follow, openIncident, shows } from './incident.js';

const RETRIES_OFTEN = { TERCET_RETRY_MAX: '2', TERCET_STUCK_RETRY: '50ms' };
const RETRIES_WHEN_ASKED = { TERCET_RETRY_BASE: '1h', TERCET_RETRY_CAP: '1h' };
const GIVES_UP = { TERCET_RESEND_AFTER: '1500ms', TERCET_SENDS_MAX: '1' };

async function submit(page: Page, reason = ''): Promise<void> {
  await page.getByRole('dialog').getByLabel('Reason').fill(reason);
  await page.keyboard.press('Enter');
}

/** For a dialog that counts first. */
async function actOnAll(page: Page, label: string, count: string, reason?: string): Promise<void> {
  await page.getByRole('main').getByRole('button', { name: label }).first().click();
  await page.getByRole('dialog').getByText(count).waitFor();
  await submit(page, reason);
  await page.getByRole('dialog').waitFor({ state: 'detached' });
}

function incidents(open: OpenPage): void {
  describeDialects('an incident', (engine) => {
    test(
      'a credit that is made by hand is made once, though its cause is mended meanwhile',
      MANY_PROCESSES,
      async () => {
        const { page, banks } = await openIncident(engine, open, RETRIES_OFTEN);
        const { a, b, locked, transfer, balance } = await banks();
        locked.add('A').add('B');
        await Promise.all([transfer('order-1042', 'B', 900), transfer('order-1043', 'A', 5)]);
        await follow(page, '2 on bank-b, credit: account is locked');
        await follow(page, 'order-1042');
        await page.getByRole('button', { name: 'Repair by hand' }).click();
        expect(await page.getByRole('dialog').innerText()).toMatch(/order-1042[^]*Change nothing yet/);
        await submit(page);
        await page.getByRole('dialog').getByText('It has not committed, and now cannot').waitFor();

        locked.clear();
        await reaches(a.tercet, { key: 'order-1043' }, 'confirmed');
        await b.db('account').where({ id: 'B' }).increment('balance', 900);
        await submit(page, 'credited by hand');
        await shows(page, 'Confirmed, with 1 branch resolved by hand.');
        expect([await balance('A'), await balance('B')]).toEqual([105, 1_000]);
      },
    );

    test('a service that is away is named, and a hold on it is unknown until it is back', MANY_PROCESSES, async () => {
      const { page, banks } = await openIncident(engine, open, RETRIES_WHEN_ASKED);
      const { b, locked, transfer, balance } = await banks();
      locked.add('B');
      await transfer('order-1042', 'B', 900);
      await shows(page, '1 on bank-b, credit: account is locked');
      await b.tercet.stop();
      await shows(page, 'bank-b is not connected. Work that waits for it: 1.');
      await page.keyboard.type('/order-1042\n');
      await act(page, 'Repair by hand');
      await shows(page, 'whether it has committed is unknown, because bank-b is not connected');

      locked.clear();
      await b.tercet.start();
      await shows(page, 'It has not committed, and cannot.');
      expect(await balance('B')).toBe(100);
      await act(page, 'Release');
      await shows(page, 'Confirmed. Nothing is left to do.');
      expect(await balance('B')).toBe(1_000);
    });

    test('a cause shows before anything is stuck, and all of it is retried at once', MANY_PROCESSES, async () => {
      const { page, banks, tercet } = await openIncident(engine, open, RETRIES_WHEN_ASKED);
      const { locked, transfer, balance } = await banks();
      locked.add('B');
      for (let order = 0; order < 12; order++) await transfer(`Order-${1030 + order}`, 'B', 10);
      await shows(page, '12 on bank-b, credit: account is locked');
      expect((await tercet('causes')).stdout).toMatch(/12 transactions +0 .*bank-b, credit: account is locked/);
      await page.keyboard.type('/der-104\n');
      await shows(page, 'Looked at 12');
      expect(await page.locator('tbody tr').count()).toBe(2);
      await visit(page, '#/services');
      await shows(page, '12 failing, 0 waiting, 0 held');
      await follow(page, 'List them');
      await shows(page, '12 in all');

      locked.clear();
      await actOnAll(page, 'Retry all', 'Transactions that match: 12.', 'unlocked');
      await shows(page, 'Retried 12 of 12.');
      await until(async () => (await balance('B')) === 220, 'the credits');
      await page.locator('tbody tr').first().waitFor({ state: 'detached' });
      await visit(page, '#/audit?target=Order-1035');
      expect(await page.locator('tbody tr').allInnerTexts()).toEqual([expect.stringMatching(/unlocked/)]);
    });

    test('messages that died in a consumer are each handled once when all are resent', MANY_PROCESSES, async () => {
      const { page, bus } = await openIncident(engine, open, GIVES_UP);
      let broken = true;
      const books = await bus('books', { retryMax: 1, on: { paid: () => broken && fail('ledger closed') } });
      const messages = new MessageService((await bus('shop')).tercet);
      for (const body of ['a', 'b', 'c']) await messages.saveAndSend({ queue: 'paid', body, businessKey: `o-${body}` });
      await shows(page, '3 on books, paid: dead (ledger closed)');
      await visit(page, '#/messages?state=dead');
      await page.locator('tbody tr').nth(2).waitFor();

      broken = false;
      await act(page, 'Resend all');
      await shows(page, 'Resent 3 messages.');
      await visit(page, '#/messages?state=acknowledged');
      await page.locator('tbody tr').nth(2).waitFor();
      expect((await books.effects()).sort()).toEqual(['a', 'b', 'c']);
      await visit(page, '#/');
      await shows(page, 'Nothing is stuck, and there are no dead letters.');
    });

    test("each subscriber's state shows, and a resend reaches an inbox that was away", MANY_PROCESSES, async () => {
      const { page, bus } = await openIncident(engine, open);
      const mail = await bus('mail', { on: { paid: true } });
      const books = await bus('books', { retryMax: 1, on: { paid: () => fail('ledger closed') } });
      await new MessageService(mail.tercet).saveAndSend({ id: 'm1', queue: 'paid', body: 'a', businessKey: 'o-1' });
      await visit(page, '#/messages/show?id=m1');
      await shows(page, 'Acknowledged, but not by books. It is dead in its inbox.');
      expect(await page.getByRole('row', { name: 'mail' }).innerText()).toContain('It is handled.');

      await books.bus.stop().then(() => books.tercet.stop());
      await follow(page, 'Resend or discard it there');
      await actOnAll(page, 'Resend: o-1', 'Messages that match: 1.');
      await shows(page, 'resend ordered');
      const mended = await bus('books', { url: books.url, on: { paid: true } });
      await shows(page, 'No dead letters match');
      await visit(page, '#/messages/show?id=m1');
      await shows(page, 'Nothing is left to do.');
      expect([await mended.effects(), await mail.effects()]).toEqual([['a'], ['a']]);
    });

    test('a message that is given up while its consumer is down is never delivered', MANY_PROCESSES, async () => {
      const { page, bus } = await openIncident(engine, open);
      const books = await bus('books', { on: { paid: true } });
      await books.bus.stop().then(() => books.tercet.stop());
      const messages = new MessageService((await bus('shop')).tercet);
      await messages.saveAndSend({ id: 'm1', queue: 'paid', body: 'refunded', businessKey: 'o-1' });
      await visit(page, '#/messages/show?id=m1');
      await shows(page, 'It is in its queue, and has not been taken.');
      await act(page, 'Mark as dead');
      await shows(page, 'o-1: It is now dead. The copies that were queued for books are withdrawn.');
      await act(page, 'Delete', 'refunded');
      await shows(page, 'o-1: It is deleted.');

      await messages.saveAndSend({ queue: 'paid', body: 'next' });
      await (await bus('books', { url: books.url, on: { paid: true } })).expectEffects('next');
    });

    test('a pause is named where it stops sagas, and an overdue signal is sent by hand', MANY_PROCESSES, async () => {
      const { page, service } = await openIncident(engine, open);
      const { tercet } = await service('shop');
      const received: unknown[] = [];
      const ship = tercet.saga('ship', [
        { name: 'send', pointOfNoReturn: true, run() {} },
        { name: 'received', signal: true, timeoutMs: 1 },
        { name: 'bill', run: (_tx, _input, results) => void received.push(results.received) },
      ]);
      await tercet.start();
      await visit(page, '#/services');
      await page.getByRole('button', { name: 'Pause: shop' }).click();
      expect(await page.getByRole('dialog').innerText()).toContain('Sagas that need it stop');
      await submit(page);
      await shows(page, 'their timeouts still run');
      await visit(page, '#/');
      await shows(page, 'shop is paused.');
      const run = await ship.start(undefined, { key: 'order-1042' });
      await shows(page, 'shop is paused. Work that waits for it: 1.');
      await ship.start(undefined, { key: 'order-1043', timeoutMs: 300 });
      await page.keyboard.type('/order-1043\n');
      await shows(page, 'An operator had paused shop.');

      await visit(page, '#/services');
      await act(page, 'Resume: shop');
      await visit(page, '#/transactions?kind=saga');
      await page.getByRole('row', { name: /order-1042.*received waits for its signal.*saga ship/ }).waitFor();
      await follow(page, 'order-1042');
      await shows(page, 'Stuck: the signal received has not come');
      await page.getByRole('button', { name: 'Send signal' }).click();
      await page.keyboard.type('{"by":"porter"}');
      await submit(page, 'the buyer rang');
      await ship.result(run.transactionId);
      expect(received).toEqual([{ by: 'porter' }]);
    });

    test(
      'a log that takes no writes is not called healthy, and its work goes on afterwards',
      MANY_PROCESSES,
      async () => {
        const { page, banks, store, coordinators } = await openIncident(engine, open, RETRIES_OFTEN);
        const { a, locked, transfer, balance } = await banks();
        locked.add('B');
        await transfer('order-1042', 'B', 900);
        const [database, admin] = [new URL(store).pathname.slice(1), `http://${coordinators[0].admin}`];
        async function takeWrites(takes: boolean): Promise<unknown> {
          if (engine === 'mysql') return runSql(store, `ALTER DATABASE ${database} READ ONLY = ${takes ? 0 : 1}`);
          // A limit on the size of files stands for a full disk.
          const limit = `--fsize=${takes ? 'unlimited' : 1}:`;
          if (engine === 'sqlite') return coordinators.map(({ pid }) => execFileSync('prlimit', [`-p${pid}`, limit]));
          const full = `CREATE OR REPLACE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS
          'BEGIN ${takes ? 'RETURN NULL' : 'RAISE disk_full'}; END'`;
          const triggers = ['presence', 'transaction', 'work'].map(
            (table) =>
              `CREATE OR REPLACE TRIGGER full_disk BEFORE INSERT OR UPDATE ON tercet_${table} EXECUTE FUNCTION full_disk()`,
          );
          return runSql(store, [full, ...(takes ? [] : triggers)].join(';'));
        }

        await takeWrites(false);
        await shows(page, 'The log takes no writes.');
        await until(async () => (await fetch(`${admin}/readyz`)).status === 503, 'the probe');
        const metrics = await (await fetch(`${admin}/metrics`)).text();
        for (const gauge of ['ready', 'log_up', 'log_writable']) expect(metrics).toContain(`\ntercet_${gauge} 0\n`);
        const { code, stdout } = await run(['doctor', '--admin', admin]);
        expect([code, stdout]).toEqual([7, expect.stringContaining('cannot write to the log')]);

        locked.clear();
        await takeWrites(true);
        await reaches(a.tercet, { key: 'order-1042' }, 'confirmed');
        await shows(page, 'Nothing is stuck, and there are no dead letters.');
        await until(async () => (await fetch(`${admin}/readyz`)).ok, 'the probe');
        expect(await balance('B')).toBe(1_000);
      },
    );
  });
}

describeNeeding(['nginx', 'prlimit'], 'behind nginx,', () => describeInBrowser('with two coordinators,', incidents));
