import { readdirSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { inCheckout, whyNoPython } from '../../packages/examples/polyglot/demo/python.js';
import { SLOW } from '../python/support.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { spawnNode } from '../support/process.js';
import { describeUnless } from '../support/suites.js';

// This runs what a user runs, so it needs the build that `npm test` makes.
async function run(env: NodeJS.ProcessEnv = {}) {
  const directory = temporaryDirectory('example');
  const main = inCheckout('dist/examples/polyglot/main.js');
  const demo = spawnNode(main, [], { cwd: directory, env: { TMPDIR: directory, ...env } });
  onTestFinished(() => demo.kill());
  const { code } = await demo.waitForExit(SLOW.timeout);
  expect(readdirSync(directory)).toEqual([]);
  return { code, stdout: demo.stdout, stderr: demo.stderr };
}

describeUnless(whyNoPython(), 'polyglot', () => {
  test('tells its story and leaves no data', SLOW, async () => {
    const { code, stdout, stderr } = await run();
    expect(stderr).toBe('');
    expect(code).toBe(0);
    const titles = [...stdout.matchAll(/^(\w.*?) {2,}\S/gm)].map(([, title]) => title);
    expect(titles).toEqual(['A transfer', 'A refusal', 'From Python', 'Python killed']);
    expect(stdout).toContain('The databases agree');
  });
});

test('with no Python, polyglot says what to install', async () => {
  const { code, stderr } = await run({ PATH: temporaryDirectory('no-programs') });
  expect(stderr).toContain('apt install python3 python3-venv');
  expect(code).toBe(1);
});
