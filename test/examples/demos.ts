import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { type Broker, type BrokerServer, startBroker } from '../support/brokers/index.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { spawnNode } from '../support/process.js';
import { START_TIMEOUT_MS } from '../support/servers/server-process.js';
import { describeBroker } from '../support/suites.js';

// These run what a user runs, so they need the build that `npm test` makes.
export const ROOT = join(import.meta.dirname, '../..');
export const BUILT = join(ROOT, 'dist/examples');
const RUN_TIMEOUT_MS = 120_000;
export const SLOW = { timeout: 2 * RUN_TIMEOUT_MS };

const OUTCOMES = ['FINISH', 'TICKET_LOCK_FAIL', 'NOT_ENOUGH_DEPOSIT', 'TIMEOUT', 'TIMEOUT'];
export const STORIES = {
  course: ['No receipt yet', 'A receipt', 'A rollback', 'A crash'],
  payment: ['A payment', 'Killed after commit', 'Killed before commit', 'A dead message'],
  payout: ['A delivery', 'A small share', 'Two approvals', 'A failed step'],
  stock: ['An order', 'A refused order', 'No confirm', 'No acknowledgement'],
  ticket: [...OUTCOMES, ...OUTCOMES],
};
export type Example = keyof typeof STORIES;

function start(name: Example, args: string[], examples = BUILT) {
  const directory = temporaryDirectory('example');
  const demo = spawnNode(join(examples, name, 'main.js'), args, { cwd: directory, env: { TMPDIR: directory } });
  onTestFinished(() => demo.kill());
  return { demo, directory };
}

export async function run(name: Example, args: string[] = [], examples = BUILT) {
  const { demo, directory } = start(name, args, examples);
  const { code } = await demo.waitForExit(RUN_TIMEOUT_MS);
  expect(readdirSync(directory)).toEqual([]);
  return { code, stdout: demo.stdout, stderr: demo.stderr };
}

export async function expectToPass(
  name: Example,
  args: string[] = [],
  mention = name === 'payout' ? 'is killed' : 'go through the coordinator',
) {
  const { code, stdout, stderr } = await run(name, args);
  expect(stderr).toBe('');
  expect(code).toBe(0);
  expect([...stdout.matchAll(/^ {0,2}(\w.*?) {2,}\S/gm)].map(([, title]) => title)).toEqual(STORIES[name]);
  expect(stdout).toContain(mention);
  expect(stdout).toContain('The databases agree');
}

export function describeOn(
  broker: Broker,
  label: string,
  names: Example[],
  prepare?: (server: BrokerServer) => Promise<void>,
) {
  describeBroker(broker, `${names.join(' and ')} on ${label}`, () => {
    let server: BrokerServer;
    beforeAll(async () => {
      server = await startBroker(broker);
      await prepare?.(server);
    }, START_TIMEOUT_MS);
    afterAll(() => server?.stop());

    test.each(names)('%s tells its story, where an earlier run has been', SLOW, async (name) => {
      const args = ['--broker', server.url];
      // In course, this leaves a message in the queue of a service that has not run yet.
      const { demo } = start(name, args);
      await demo.waitForLine(STORIES[name][0]!, RUN_TIMEOUT_MS);
      demo.signal('SIGINT');
      await demo.waitForExit();
      await expectToPass(name, args, `go through ${label}`);
    });
  });
}
