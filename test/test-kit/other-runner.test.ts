import { expect, onTestFinished, test } from 'vitest';
import { spawnNode } from '../support/process.js';

test('the kit works under node:test, in a Nest application on another data layer, and lets the process end', async () => {
  const fixture = new URL('fixtures/under-node-test.ts', import.meta.url);
  const child = spawnNode(fixture, [], { nodeArgs: ['--test-reporter=tap'] });
  onTestFinished(() => child.kill());
  expect(await child.waitForExit(), child.output).toMatchObject({ code: 0 });
  expect(child.stdout).toContain('# pass 2\n');
});
