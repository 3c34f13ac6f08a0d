import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { temporaryDirectory } from '../support/cleanup.js';
import { spawnNode } from '../support/process.js';

// These run what a user runs, so they need the build that `npm test` makes.
const ROOT = join(import.meta.dirname, '../..');
const BUILT = join(ROOT, 'dist/examples');
const RUN_TIMEOUT_MS = 120_000;
const SLOW = { timeout: 2 * RUN_TIMEOUT_MS };

async function run(examples: string) {
  const directory = temporaryDirectory('example');
  const demo = spawnNode(join(examples, 'shop/main.js'), [], { cwd: directory, env: { TMPDIR: directory } });
  onTestFinished(() => demo.kill());
  const { code } = await demo.waitForExit(RUN_TIMEOUT_MS);
  expect(readdirSync(directory)).toEqual([]);
  return { code, stdout: demo.stdout, stderr: demo.stderr };
}

test('shop tells its story and leaves no data', SLOW, async () => {
  const { code, stdout, stderr } = await run(BUILT);
  expect(stderr).toBe('');
  expect(code).toBe(0);
  expect([...stdout.matchAll(/^(\w.*?) {2,}\S/gm)].map(([, title]) => title)).toEqual([
    ...['A purchase', 'A fallback', 'A declined card'],
    ...['A confirmed hold', 'A cancelled hold', 'An expired hold', 'An extended hold', 'A short shipment'],
  ]);
  expect(stdout).toContain('The databases agree');
});

test('a cancel that keeps the stock fails the check', SLOW, async () => {
  const copy = temporaryDirectory('bugged');
  cpSync(BUILT, copy, { recursive: true });
  writeFileSync(join(copy, 'package.json'), '{ "type": "module" }');
  mkdirSync(join(copy, 'node_modules'));
  symlinkSync(ROOT, join(copy, 'node_modules/tercet'));
  for (const name of readdirSync(join(ROOT, 'node_modules'))) {
    symlinkSync(join(ROOT, 'node_modules', name), join(copy, 'node_modules', name));
  }
  const file = join(copy, 'shop/stock/stock.js');
  writeFileSync(file, readFileSync(file, 'utf8').replace('available: line.quantity,', 'available: 0,'));

  const { code, stdout, stderr } = await run(copy);
  expect(stderr).toContain('The demo failed: The stock');
  expect(stdout).not.toContain('The databases agree');
  expect(code).toBe(1);
});
