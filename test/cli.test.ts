import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import manifest from '../package.json' with { type: 'json' };
import { parseAddress } from '../packages/protocol/address.js';
import {
  ANY_PORT,
  beginWithBranch,
  call,
  commit,
  DATABASE,
  newId,
  openStream,
  SERVICE as service,
  startCoordinator,
} from './grpc-support/clients.js';
import { temporaryDirectory } from './support/cleanup.js';
import { freePort, LOOPBACK } from './support/ports.js';
import { spawnNode, TERCET_COMMAND } from './support/process.js';
import { startProxy } from './support/proxy.js';
import { until } from './support/wait.js';

/** Ours, and nothing listens on it. */
const NOBODY = `${LOOPBACK}:${await freePort()}`;

/** Runs in an empty directory, and on no default port. */
function tercet(args: string[], env: NodeJS.ProcessEnv = {}, cwd = temporaryDirectory('cli')) {
  const child = spawnNode(TERCET_COMMAND, args, {
    cwd,
    env: { KUBERNETES_SERVICE_HOST: undefined, TERCET_LISTEN: ANY_PORT, TERCET_ADMIN: ANY_PORT, ...env },
  });
  onTestFinished(() => child.kill());
  return { child, files: () => readdirSync(cwd) };
}

async function run(...args: string[]) {
  const { child, files } = tercet(args);
  const { code } = await child.waitForExit();
  return { code, stdout: child.stdout, stderr: child.stderr, files: files() };
}

async function serve(args: string[] = [], env?: NodeJS.ProcessEnv, cwd?: string) {
  const { child, files } = tercet(['serve', ...args], env, cwd);
  const { address, admin } = JSON.parse(await child.waitForLine('"msg":"listening"'));
  const probe = async (path: string, init?: RequestInit) => (await fetch(`http://${admin}${path}`, init)).status;
  return { child, files, address: address as string, admin: admin as string, probe };
}

async function expectRefusal(args: string[], message: string | RegExp, exitCode = 1) {
  const { code, stdout, stderr, files } = await run(...args);
  expect(stderr).toMatch(message);
  expect(stderr).toMatch(/^error: /);
  expect(stdout + stderr).not.toMatch(/\n\s+at |hunter2/);
  expect({ code, files }).toEqual({ code: exitCode, files: [] });
}

test('--version prints the version', async () => {
  expect(await run('--version')).toMatchObject({ code: 0, stdout: `${manifest.version}\n` });
});

describe('serve', () => {
  test.each(['SIGTERM', 'SIGINT'] as const)(
    'on %s it stops being ready, finishes its work and exits 0',
    async (signal) => {
      const { child, files, address, probe } = await serve([], { TERCET_DRAIN: '1m' });
      expect(files()).toContain('tercet.db');
      const probes = [
        probe('/healthz'),
        probe('/readyz?from=test'),
        probe('/nowhere'),
        probe('/readyz', { method: 'POST' }),
      ];
      expect(await Promise.all(probes)).toEqual([200, 200, 404, 405]);
      const participant = openStream(address);
      const committing = commit(address, await beginWithBranch(address), 30_000);
      const { workId } = await until(() => participant.work()[0], 'the confirm');

      child.signal(signal);
      await until(async () => (await probe('/readyz')) === 503, 'it to stop being ready');
      child.signal(signal);
      expect(await probe('/healthz')).toBe(200);
      await expect(beginWithBranch(address)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
      participant.channel.send({ requests: [], outcomes: [{ workId, kind: 'done' }] });

      expect(await committing).toMatchObject({ status: 'confirmed' });
      expect(await child.waitForExit()).toEqual({ code: 0, signal: null });
      expect(
        child.output
          .trim()
          .split('\n')
          .map((line) => JSON.parse(line).msg)
          // The console is there only after a build.
          .filter((message) => !message.includes('the console')),
      ).toEqual(['listening', 'draining', 'stopped']);
    },
  );

  test('takes its settings from the file, variables and flags', async () => {
    const cwd = temporaryDirectory('cli');
    const listen = `${LOOPBACK}:${await freePort()}`;
    writeFileSync(join(cwd, 'tercet.yaml'), 'store: sqlite:file.db\nadmin: off\nstreamsMax: 1\n');
    const variables = { TERCET_STORE: 'sqlite:variable.db', TERCET_ADMIN: undefined, TERCET_LAESE: '1s' };
    const { child, files, address, admin } = await serve(
      ['--config', 'tercet.yaml', '--listen', listen],
      variables,
      cwd,
    );
    expect({ address, admin }).toEqual({ address: listen, admin: 'off' });
    expect(files().filter((name) => name.endsWith('.db'))).toEqual(['variable.db']);
    expect(child.stdout).toContain('"nearest":"TERCET_LEASE"');
    const first = openStream(address);
    await until(() => first.frames[0], 'the welcome');
    const second = openStream(address);
    expect(await until(() => second.endings[0], 'the refusal')).toMatchObject({ cause: { code: 'LIMIT_EXCEEDED' } });
  });

  test('runs although its broker is down, and says so without the password', async () => {
    const { child, probe } = await serve(['--broker', `amqp://root:hunter2@${NOBODY}`]);
    expect(await child.waitForLine('not connected to the broker')).toContain(NOBODY);
    expect(await probe('/readyz')).toBe(200);
    expect(child.output).not.toContain('hunter2');
  });

  test.each(['--listen', '--admin'])('refuses a port in use for %s', async (flag) => {
    const { address } = await startCoordinator();
    await expectRefusal(['serve', flag, address], `Cannot listen on ${address}: the port is in use`, 5);
  });

  test.each(['mysql', 'postgres'])('gives up on a %s store that refuses', async (scheme) => {
    await expectRefusal(['serve', '--store', `${scheme}://root:hunter2@${NOBODY}/log`], /ECONNREFUSED/, 5);
  });

  test.each(['mysql', 'postgres'])('gives up on a %s store that is silent', async (scheme) => {
    const proxy = await startProxy(await freePort());
    onTestFinished(() => proxy.close());
    proxy.stall();
    await expectRefusal(['serve', '--store', `${scheme}://root:hunter2@${proxy.address}/log`], proxy.address, 5);
  });

  test.each([
    [['--listen', '0.0.0.0:0'], '--insecure'],
    [['--admin', '0.0.0.0:0'], '--insecure'],
    [['--listen', 'http://localhost:0'], 'leave out "http://"'],
    [['--store', `redis://root:hunter2@${NOBODY}/0`], /--store: .*sqlite:/],
    [['--broker', `redis://root:hunter2@${NOBODY}`], /--broker: .*amqp:/],
    [['--store', 'sqlite:missing/log.db'], 'missing'],
    [[`--stroe=mysql://root:hunter2@${NOBODY}/log`], 'unknown option'],
    [['--config', 'missing.yaml'], 'missing.yaml: cannot read'],
  ])('refuses %j', (args, message) => expectRefusal(['serve', ...args], message));
});

describe('tx', () => {
  const HOSTILE = 'a\u001b[2J\u009b\u202e\nb';
  const RAW_CONTROL = /[^\n -~]/;

  test("list filters and pages, and keeps users' text off the terminal", async () => {
    const { address } = await startCoordinator();
    const list = async (...args: string[]) => (await run('tx', 'list', '--coordinator', address, ...args)).stdout;
    const ids = async (...args: string[]) =>
      JSON.parse(await list('--json', ...args)).map((each: any) => each.transactionId);
    expect(await list()).toBe('No transactions.\n');
    const committed = await beginWithBranch(address, HOSTILE);
    await commit(address, committed);
    const [older, newer] = [committed, await beginWithBranch(address)].sort();

    expect(await ids()).toEqual([newer, older]);
    expect(await ids('--before', newer!)).toEqual([older]);
    expect(await ids('--stuck')).toEqual([]);
    expect(await list('--limit', '1')).toContain(`add --before ${newer}`);
    const [text, json] = [await list('--status', 'confirming'), await list('--status', 'confirming', '--json')];
    expect(text).toMatch(
      new RegExp(`^ID +STATUS +SERVICE +CREATED +KEY\n${committed}  confirming  bank .*a\\\\u001b.*b\n$`),
    );
    expect(JSON.parse(json)).toMatchObject([{ key: HOSTILE, status: 'confirming', stuck: false }]);
    expect(text + json).not.toMatch(RAW_CONTROL);
  });

  test('show says why it was cancelled and what a branch waits for', async () => {
    const { address } = await startCoordinator();
    const transactionId = await beginWithBranch(address);
    const reason = { kind: 'error', service, message: HOSTILE } as const;
    await call(address, { op: 'decide', ref: transactionId, service, decision: 'cancel', reason, waitMs: 0 });

    const text = (await run('tx', 'show', transactionId, '--coordinator', address)).stdout;
    const json = (await run('tx', 'show', transactionId, '--coordinator', address, '--json')).stdout;
    expect(text).toMatch(/Status +cancelling\n.*Reason +error in bank: a\\u001b/s);
    expect(text).toContain(`waits for an instance of bank that offers the action debit on database ${DATABASE}.`);
    expect(JSON.parse(json)).toMatchObject({
      transactionId,
      reason,
      branches: [{ phase: 'cancel', state: 'waiting' }],
    });
    expect(text + json).not.toMatch(RAW_CONTROL);
  });

  test.each([
    [['show', 'order-1'], '36 lower-case hex digits'],
    [['list', '--status', 'done'], 'trying, prepared'],
    [['list', '--limit', '0'], 'from 1 to 1000'],
  ])('refuses bad arguments %#', async (args, message) => {
    await expectRefusal(['tx', ...args, '--coordinator', (await startCoordinator()).address], message);
  });

  test('exits with 2 for a transaction that is not there', async () => {
    const args = ['tx', 'show', newId(), '--coordinator', (await startCoordinator()).address];
    await expectRefusal(args, /transaction [0-9a-f]{36}/i, 2);
  });

  test('gives up on a coordinator that refuses, or is silent', async () => {
    const proxy = await startProxy(parseAddress((await startCoordinator()).address, 'dial').port);
    onTestFinished(() => proxy.close());
    proxy.stall();
    await Promise.all([
      expectRefusal(['tx', 'list', '--coordinator', NOBODY], /ECONNREFUSED.*tercet serve/, 5),
      expectRefusal(['tx', 'list', '--coordinator', proxy.address], `${proxy.address} cannot be reached`, 5),
    ]);
  });
});
