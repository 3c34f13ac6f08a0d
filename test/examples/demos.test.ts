import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type Broker, type BrokerServer, startBroker } from '../support/brokers/index.js';
import { asRocketmq } from '../support/brokers/rocketmq.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { createDatabase, describeEngines } from '../support/databases.js';
import { freePort } from '../support/ports.js';
import { spawnNode } from '../support/process.js';
import { START_TIMEOUT_MS } from '../support/servers/server-process.js';
import { describeBroker } from '../support/suites.js';

// These run what a user runs, so they need the build that `npm test` makes.
const ROOT = join(import.meta.dirname, '../..');
const BUILT = join(ROOT, 'dist/examples');
const RUN_TIMEOUT_MS = 120_000;
const SLOW = { timeout: 2 * RUN_TIMEOUT_MS };

const OUTCOMES = ['FINISH', 'TICKET_LOCK_FAIL', 'NOT_ENOUGH_DEPOSIT', 'TIMEOUT', 'TIMEOUT'];
const STORIES = {
  course: ['No receipt yet', 'A receipt', 'A rollback', 'A crash'],
  payment: ['A payment', 'Killed after commit', 'Killed before commit', 'A dead message'],
  stock: ['An order', 'A refused order', 'No confirm', 'No acknowledgement'],
  ticket: [...OUTCOMES, ...OUTCOMES],
};
type Example = keyof typeof STORIES;

function start(name: Example, args: string[], examples = BUILT) {
  const directory = temporaryDirectory('example');
  const demo = spawnNode(join(examples, name, 'main.js'), args, { cwd: directory, env: { TMPDIR: directory } });
  onTestFinished(() => demo.kill());
  return { demo, directory };
}

async function run(name: Example, args: string[] = [], examples = BUILT) {
  const { demo, directory } = start(name, args, examples);
  const { code } = await demo.waitForExit(RUN_TIMEOUT_MS);
  expect(readdirSync(directory)).toEqual([]);
  return { code, stdout: demo.stdout, stderr: demo.stderr };
}

async function expectToPass(name: Example, args: string[] = [], mention = 'go through the coordinator') {
  const { code, stdout, stderr } = await run(name, args);
  expect(stderr).toBe('');
  expect(code).toBe(0);
  expect([...stdout.matchAll(/^ {0,2}(\w.*?) {2,}\S/gm)].map(([, title]) => title)).toEqual(STORIES[name]);
  expect(stdout).toContain(mention);
  expect(stdout).toContain('The databases agree');
}

/** A copy of the built examples with one bug in it. */
function withBug(file: string, right: string, wrong: string) {
  const copy = temporaryDirectory('bugged');
  cpSync(BUILT, copy, { recursive: true });
  writeFileSync(join(copy, 'package.json'), '{ "type": "module" }');
  mkdirSync(join(copy, 'node_modules'));
  symlinkSync(ROOT, join(copy, 'node_modules/tercet'));
  for (const name of ['knex', 'commander'])
    symlinkSync(join(ROOT, 'node_modules', name), join(copy, 'node_modules', name));
  const source = readFileSync(join(copy, file), 'utf8');
  expect(source).toContain(right);
  writeFileSync(join(copy, file), source.replace(right, wrong));
  return copy;
}

describe('with no set-up', SLOW, () => {
  test.each(Object.keys(STORIES) as Example[])('%s tells its story and leaves no data', (name) => expectToPass(name));

  test.each([
    { file: 'course/courses.js', right: 'order_id: id', wrong: 'order_id: buyer', problem: 'The enrolments' },
    {
      file: 'payment/accounting.js',
      right: 'payment_id: id, cents',
      wrong: 'payment_id: id, cents: 1',
      problem: 'The entries',
    },
    { file: 'stock/warehouse.js', right: "'quantity', quantity", wrong: "'quantity', 1", problem: 'The stock' },
    {
      file: 'ticket/deposits.js',
      right: "increment('cents', cents)",
      wrong: "increment('cents', 1)",
      problem: 'bob has spent',
    },
  ])('a bug in $file fails the check', async ({ file, right, wrong, problem }) => {
    const { code, stdout, stderr } = await run(file.split('/')[0] as Example, [], withBug(file, right, wrong));
    expect(stderr).toMatch(new RegExp(`The demo failed: [^.]*${problem}`));
    expect(stdout).not.toContain('The databases agree');
    expect(code).toBe(1);
  });

  test.each([
    { scheme: 'smtp', problem: '--broker takes amqp://' },
    { scheme: 'amqp', problem: 'ECONNREFUSED' },
  ])('a bad --broker fails with $problem, and keeps the password to itself', async ({ scheme, problem }) => {
    const { code, stdout, stderr } = await run('course', [
      '--broker',
      `${scheme}://u:secret@127.0.0.1:${await freePort()}`,
    ]);
    expect(stderr).toContain(problem);
    expect(stdout + stderr).not.toContain('secret');
    expect(code).toBe(1);
  });
});

describeEngines(
  'with --db',
  (engine) => {
    test('ticket tells its story', SLOW, async () => {
      await expectToPass('ticket', ['--db', (await createDatabase(engine)).url], 'its own PostgreSQL database');
    });
  },
  ['postgres'],
);

function describeOn(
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

describeOn('rabbitmq', 'RabbitMQ', ['course', 'ticket']);
describeOn('kafka', 'Kafka', ['stock']);
describeOn('rocketmq', 'RocketMQ', ['payment'], async (server) => {
  const { admin } = asRocketmq(server);
  await admin.createTopic('payment.made');
  await admin.createGroup('demo-accounting');
});
