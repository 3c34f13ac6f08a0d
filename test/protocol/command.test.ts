import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { run } from '../operations/commands.js';
import { TYPESCRIPT_LOADER } from '../support/cleanup.js';
import { openKnex } from '../support/databases.js';
import { freePort } from '../support/ports.js';
import { allEnded } from '../support/process-tree.js';
import { ReferenceService } from './reference-service.js';

const REFERENCE = [process.execPath, ...TYPESCRIPT_LOADER, join(import.meta.dirname, 'reference-main.ts')];
const TSCONFIG = { TSX_TSCONFIG_PATH: join(import.meta.dirname, '../../tsconfig.json') };

const conformance = (...args: string[]) => run(['conformance', ...args], TSCONFIG);

test('a failure says what was expected, what happened and where to read, and the service is stopped', async () => {
  // Behind a shell that passes no signal on.
  const command = ['sh', '-c', '"$@"; true', 'sh', ...REFERENCE, 'forgetful'];
  const { code, stdout } = await conformance('--only', 'join/empty', '--only', 'try/redelivery', '--', ...command);
  expect(stdout.split('\n').map((line) => line.trim())).toEqual([
    'ok    join/empty',
    'FAIL  try/redelivery',
    "A redelivery has no second effect, and gives the first one's result.",
    "Expected the redelivery's results: [ 'result of run 1' ]",
    'But got [ undefined ]',
    'See docs/protocol.md#try',
    expect.stringMatching(/^\| process \d+ forgot a result\\u001b\[2J$/),
    '',
    expect.stringMatching(/^1 passed, 1 failed, \d+ not run$/),
    '',
  ]);
  expect(code).toBe(7);
  expect(allEnded([Number(/process (\d+)/.exec(stdout)![1])])).toBe(true);
});

test('a service that is running already can be tested twice', async () => {
  const [listen, port] = [`127.0.0.1:${await freePort()}`, await freePort()];
  const logger = { info() {}, warn() {}, error() {} };
  const service = new ReferenceService(openKnex('sqlite::memory:'), {
    coordinator: listen,
    logger,
    connectTimeoutMs: 30_000,
  });
  onTestFinished(() => service.stop());
  const started = service.start(port);
  for (let round = 0; round < 2; round++) {
    const flags = ['--only', 'key', '--skip', 'key/cancelled', '--json'];
    const { code, json } = await conformance('--url', `http://127.0.0.1:${port}`, '--listen', listen, ...flags);
    expect(json()).toMatchObject({ passed: 1, failed: 0, checks: [{ name: 'key/repeat', passed: true }] });
    expect(code).toBe(0);
  }
  await started;
});

test.each([
  { args: ['--', 'sh', '-c', 'echo no such module >&2; exit 3'], code: 5, says: 'ended with 3.\nno such module' },
  { args: ['--timeout', '1', '--', 'sleep', '60'], code: 5, says: 'send a Hello, but that did not happen within 1 s' },
  { args: ['--', './no-such-program'], code: 1, says: 'Cannot start the command' },
  { args: ['--only', 'barier', '--', 'true'], code: 1, says: 'no check or group "barier"' },
  { args: ['--url', 'http://127.0.0.1:8080'], code: 1, says: 'With --url, give --listen' },
  { args: ['--', 'sh', '-c', 'kill $PPID; exec sleep 60'], code: 1, says: 'Stopped by SIGTERM' },
  { args: [], code: 1, says: 'Give either a command' },
])('$args exits with $code', async ({ args, code, says }) => {
  expect(await conformance(...args)).toMatchObject({ code, stderr: expect.stringContaining(says) });
});
