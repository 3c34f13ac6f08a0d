import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { type Browser, type BrowserContextOptions, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { temporaryDirectory } from '../support/cleanup.js';
import { findProgram } from '../support/servers/programs.js';
import { describeUnless } from '../support/suites.js';
import { WAIT_TIMEOUT_MS } from '../support/wait.js';

const CHROMIUM = findProgram('chromium') ?? findProgram('chromium-browser');

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

/**
 * Opens `url` in a tab with storage of its own, which closes with the test. The test fails if the page throws, breaks
 * its content security policy, opens an alert, or asks another origin for anything.
 */
export type OpenPage = (url: string, options?: BrowserContextOptions) => Promise<Page>;

/** Declares a suite whose tests share one Chromium. Without that program it is reported as skipped. */
export function describeInBrowser(name: string, suite: (open: OpenPage) => void): void {
  describeUnless(CHROMIUM ? undefined : 'not installed: chromium', name, () => {
    let browser: Browser;
    beforeAll(async () => void (browser = await chromium.launch({ executablePath: CHROMIUM, args: FLAGS })));
    afterAll(() => browser?.close());
    suite((url, options) => openPage(browser, url, options));
  });
}

/** Builds the console from its source, and returns the folder to serve. */
export async function buildConsole(): Promise<string> {
  const directory = temporaryDirectory('console');
  await promisify(execFile)(process.execPath, [
    join(import.meta.dirname, '../../packages/console/build.js'),
    directory,
  ]);
  return join(directory, 'console');
}

async function openPage(browser: Browser, url: string, options?: BrowserContextOptions): Promise<Page> {
  const context = await browser.newContext(options);
  context.setDefaultTimeout(WAIT_TIMEOUT_MS);
  const page = await context.newPage();
  const faults: string[] = [];
  page.on('pageerror', (error) => faults.push(String(error)));
  page.on('console', (message) => {
    if (/Content Security Policy|Trusted/i.test(message.text())) faults.push(message.text());
  });
  page.on('request', (request) => {
    if (new URL(request.url()).origin !== new URL(url).origin) faults.push(`asked for ${request.url()}`);
  });
  page.on('dialog', (dialog) => {
    faults.push(`opened an alert: ${dialog.message()}`);
    void dialog.dismiss();
  });
  onTestFinished(async () => {
    await context.close();
    expect(faults).toEqual([]);
  });
  await page.goto(url);
  return page;
}

/** Follows a link such as `#/services`, and waits until that page has loaded. */
export async function visit(page: Page, link: string): Promise<void> {
  // The listener is added after the console's own, so the old page is gone when it runs.
  await page.evaluate(`location.hash === ${JSON.stringify(link)} || new Promise((resolve) => {
    addEventListener('hashchange', () => resolve(), { once: true });
    location.hash = ${JSON.stringify(link)};
  })`);
  await page.locator('main:has(h1):not(:has([aria-busy]))').waitFor();
}

export async function signIn(page: Page, token: string): Promise<void> {
  await page.getByLabel('Token').fill(token);
  await page.keyboard.press('Enter');
  await page.getByRole('button', { name: 'Sign out' }).waitFor();
}

/** Presses an action's button, confirms its dialog, and waits for that to close. */
export async function act(page: Page, label: string, reason = ''): Promise<void> {
  await page.getByRole('main').getByRole('button', { name: label }).click();
  await page.getByRole('dialog').getByLabel('Reason').fill(reason);
  await page.keyboard.press('Enter');
  await page.getByRole('dialog').waitFor({ state: 'detached' });
}
