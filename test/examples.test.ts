import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { temporaryDirectory } from './support/cleanup.js';
import { createDatabase, describeDialects, type Engine, openKnex } from './support/databases.js';
import { freePort } from './support/ports.js';
import { spawnNode, TestProcess } from './support/process.js';
import { allEnded, signalTree } from './support/process-tree.js';
import { queryOnce } from './support/servers/connect.js';
import { until } from './support/wait.js';

// These run what a user runs, so they need the build that `npm test` makes.
const DIST = join(import.meta.dirname, '../dist');
const DEMO = join(DIST, 'examples/bank/main.js');
const DEMO_TIMEOUT_MS = 55_000;

function startDemo(args: string[] = [], launcher?: string[]) {
  const directory = temporaryDirectory('demo');
  const options = { cwd: directory, env: { TMPDIR: directory }, detached: true };
  const demo = launcher
    ? new TestProcess('/bin/sh', [...launcher, process.execPath, DEMO, ...args], options)
    : spawnNode(DEMO, args, options);
  onTestFinished(() => demo.kill());
  return { demo, files: () => readdirSync(directory) };
}

async function post(url: string, body: unknown) {
  const response = await fetch(url, { method: 'POST', body: typeof body === 'string' ? body : JSON.stringify(body) });
  return { status: response.status, ...((await response.json()) as { code?: string; error?: string }) };
}

const get = async (url: string): Promise<any> => (await fetch(url)).json();

async function playsEveryScenario(demo: TestProcess) {
  expect(await demo.waitForExit(DEMO_TIMEOUT_MS), demo.output).toEqual({ code: 0, signal: null });

  const rows = [...demo.stdout.matchAll(/^(\S.{22}).* \$(\S+) +\$(\S+) +\$(\S+)$/gm)];
  expect(rows.map(([, title, ...amounts]) => [title?.trim(), ...amounts.map(Number)])).toEqual([
    ['Opening balances', 100, 100, 0],
    ['A transfer', 70, 130, 0],
    ['A root @Tcc method', 75, 125, 0],
    ['Insufficient funds', 75, 125, 0],
    ['An unknown payee', 75, 125, 0],
    ['A repeated request', 55, 145, 0],
    ['A try after its cancel', 55, 145, 0],
    ['The coordinator killed', 30, 170, 0],
  ]);
  expect(demo.stdout).toContain('Money is conserved: the databases hold $200.00');
  expect(demo.stderr).toBe('');
}

describeDialects('the bank demo', (engine) => {
  test('plays every scenario, conserves the money and leaves no data', async () => {
    const { url } = await createDatabase(engine);
    const catalogue =
      engine === 'postgres'
        ? 'SELECT datname AS name FROM pg_database'
        : 'SELECT schema_name AS name FROM information_schema.schemata';
    const demoDatabases = async () =>
      engine === 'sqlite' ? [] : queryOnce(url, `SELECT name FROM (${catalogue}) d WHERE name LIKE 'tercet_demo%'`);

    const { demo, files } = startDemo(engine === 'sqlite' ? [] : ['--db', url]);
    await demo.waitForLine('Opening balances');
    expect(await demoDatabases()).toHaveLength(engine === 'sqlite' ? 0 : 3);
    await playsEveryScenario(demo);
    expect(files()).toEqual([]);
    expect(await demoDatabases()).toEqual([]);
  });
});

describe('the bank demo', () => {
  /** The demo, the coordinator, two banks and the janitor, at least. */
  function processesOf(demo: TestProcess) {
    const pids = signalTree(demo.pid, 'SIGCONT');
    expect(pids.length).toBeGreaterThanOrEqual(5);
    return pids;
  }

  test('--grpc plays the same scenarios', async () => {
    const { demo, files } = startDemo(['--grpc']);
    await playsEveryScenario(demo);
    expect(demo.stdout).toContain('The banks call each other by gRPC.');
    expect(files()).toEqual([]);
  });

  test('--keep serves the commands that it prints, until Ctrl-C', async () => {
    const { demo, files } = startDemo(['--keep']);
    await demo.waitForLine('Press Ctrl-C', DEMO_TIMEOUT_MS);
    const answers = [];
    for (const [, url = '', body] of demo.stdout.matchAll(/curl (\S+)(?: -d '(.*)')?/g)) {
      answers.push(await (body ? post(url, body) : get(url)));
    }
    expect(answers).toMatchObject([
      { status: 200 },
      { status: 200 },
      { status: 'confirmed' },
      [{ id: 'alice', balance: 28_50, frozen: 0 }],
      [{ id: 'bob', balance: 171_50, frozen: 0 }],
    ]);

    const pids = processesOf(demo);
    process.kill(-demo.pid, 'SIGINT');
    expect(await demo.waitForExit()).toEqual({ code: 130, signal: null });
    expect(allEnded(pids)).toBe(true);
    expect(files()).toEqual([]);
  });

  test.each([
    { victim: 'the demo', group: false, launcher: undefined },
    { victim: 'its process group', group: true, launcher: undefined },
    { victim: 'its launcher', group: false, launcher: ['-c', '"$@"; exit', 'sh'] },
  ])('leaves no process or file after SIGKILL of $victim', async ({ group, launcher }) => {
    const { demo, files } = startDemo(['--keep'], launcher);
    await demo.waitForLine('Opening balances');
    const pids = processesOf(demo);
    expect(files()).toHaveLength(1);
    process.kill(group ? -demo.pid : demo.pid, 'SIGKILL');
    await until(() => allEnded(pids), "the demo's processes to end");
    expect(files()).toEqual([]);
  });

  test.each([
    { url: () => 'oracle://user:secret@127.0.0.1', problem: '--db takes mysql://' },
    { url: (port: number) => `postgres://user:secret@127.0.0.1:${port}/x`, problem: 'ECONNREFUSED' },
    { url: (port: number) => `mysql://user:secret@127.0.0.1:${port}`, problem: 'ECONNREFUSED' },
  ])('a bad --db fails with $problem, and keeps the password to itself', async ({ url, problem }) => {
    const { demo } = startDemo(['--db', url(await freePort())]);
    expect((await demo.waitForExit()).code).toBe(1);
    expect(demo.stderr).toContain(problem);
    expect(demo.output).not.toContain('secret');
  });
});

describeDialects('two banks on default pools', (engine: Engine) => {
  const OPENING = 1_000_000;
  const processes: TestProcess[] = [];
  let a = '';
  let b = '';

  beforeAll(async () => {
    const store = (await createDatabase(engine)).url;
    const [coordinator, portA, portB] = [`127.0.0.1:${await freePort()}`, await freePort(), await freePort()];
    [a, b] = [`http://127.0.0.1:${portA}`, `http://127.0.0.1:${portB}`];
    const start = async (script: string, args: string[], env: Record<string, string>) => {
      const child = spawnNode(join(DIST, script), args, { env });
      processes.push(child);
      await child.waitForLine('listening');
    };
    const startBank = async (name: string, port: number, other: string, owner: string) => {
      const { url } = await createDatabase(engine);
      const env = { BANK_NAME: name, BANK_PORT: `${port}`, BANK_DATABASE: url, BANK_COORDINATOR: coordinator };
      await start('examples/bank/server.js', [], { ...env, OTHER_BANK: other });
      const db = openKnex(url);
      await db('account').insert({ id: owner, balance: OPENING });
      await db.destroy();
    };
    await start('cli/main.js', ['serve', '--listen', coordinator, '--admin', 'off'], {
      TERCET_STORE: store,
    });
    await Promise.all([startBank('bank-a', portA, b, 'alice'), startBank('bank-b', portB, a, 'bob')]);
  });

  afterAll(() => Promise.all(processes.map((child) => child.kill())));

  const settledBalances = () =>
    until(async () => {
      const accounts = [...(await get(`${a}/accounts`)), ...(await get(`${b}/accounts`))];
      return (
        accounts.every(({ frozen }) => frozen === 0) && (accounts.map(({ balance }) => balance) as [number, number])
      );
    }, 'nothing to be frozen');

  /** Sends 64 at once between the same two accounts, and checks that exactly the acknowledged ones moved money. */
  async function sendBothWays(path: string) {
    const [alice, bob] = await settledBalances();
    const answers = await Promise.all(
      Array.from({ length: 64 }, async (_, index) => {
        const [bank, from, to, sign] =
          index % 2 ? ([a, 'alice', 'bob', 1] as const) : ([b, 'bob', 'alice', -1] as const);
        const cents = 100 + index;
        const answer = await post(`${bank}/${path}`, { number: `${path}-${index}`, from, to, cents });
        return { ...answer, toBob: answer.status === 200 ? sign * cents : 0 };
      }),
    );
    const toBob = answers.reduce((sum, answer) => sum + answer.toBob, 0);
    expect(await settledBalances()).toEqual([alice - toBob, bob + toBob]);
    return answers.filter(({ status }) => status !== 200);
  }

  test('64 opposite transfers at once all succeed in the transaction style', async () => {
    expect(await sendBothWays('transfers')).toEqual([]);
  });

  test('64 opposite transfers at once all end in the root style, and each failure names its cause', async ({
    annotate,
  }) => {
    const startMs = performance.now();
    const failures = await sendBothWays('root-transfers');
    for (const { error } of failures) expect(error).toMatch(/waited (over )?\d+ ms for a (lock|database connection)/);
    await annotate(`${64 - failures.length} confirmed, and all ended in ${Math.round(performance.now() - startMs)} ms`);
  });

  test.each(['transfers', 'root-transfers'])('/%s refuses a number that is reused for another amount', async (path) => {
    const [alice, bob] = await settledBalances();
    const transfer = { number: `reused-${path}`, from: 'alice', to: 'bob', cents: 7 };
    expect(await post(`${a}/${path}`, transfer)).toMatchObject({ status: 200 });
    expect(await post(`${a}/${path}`, transfer)).toMatchObject({ status: 200 });
    expect(await post(`${a}/${path}`, { ...transfer, cents: 8 })).toMatchObject({ status: 409, code: 'CONFLICT' });
    expect(await settledBalances()).toEqual([alice - 7, bob + 7]);
  });

  test('bad input is refused by name, and moves nothing', async () => {
    const before = await settledBalances();
    const good = { number: 'bad', from: 'alice', to: 'bob', cents: 1 };
    const cases = [
      ...[0, -5, 1.5, '5', 2 ** 53, null].map((cents) => ['transfers', { ...good, cents }, 'cents: ']),
      ['transfers', { ...good, from: "alice' OR 1=1" }, 'from: '],
      ['transfers', { ...good, number: undefined }, 'number: '],
      ['transfers', '{', 'not JSON'],
      ['transfers', ' '.repeat(5_000), 'the body is over'],
      ['credits', { account: 'alice', cents: 1 }, 'outside a transaction'],
    ] as [string, unknown, string][];
    for (const [path, body, problem] of cases) {
      expect(await post(`${a}/${path}`, body)).toMatchObject({ status: 400, error: expect.stringContaining(problem) });
    }
    expect(await settledBalances()).toEqual(before);
  });
});
