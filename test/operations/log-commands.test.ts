import { existsSync } from 'node:fs';
import { Tercet } from 'tercet';
import { Coordinator } from 'tercet/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { PAGE_ROWS } from '../../packages/cli/doctor/participant.js';
import { LATEST_SCHEMA_VERSION } from '../../packages/coordinator/store/index.js';
import { createLogOfVersion } from '../conformance/log-fixtures.js';
import { NOTICE_POSITION } from '../../packages/model/transaction/model.js';
import { ANY_PORT, beginWithBranch, commit, newId, newStore, startCoordinator } from '../grpc-support/clients.js';
import { SILENT } from '../security/secured.js';
import { createDatabase, describeEngines, openKnex } from '../support/databases.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { gate } from '../support/wait.js';
import { Wire } from '../support/world-wire.js';
import { MANY_PROCESSES, run } from './commands.js';

async function doctor(...args: string[]) {
  const { code, json } = await run(['doctor', '--json', ...args]);
  return { code, ...Object.fromEntries(json<any>().checks.map((check: any) => [check.name, check])) };
}

test('only migrate creates a log when createSchema is off', MANY_PROCESSES, async () => {
  const store = newStore();
  const [printed, examined] = await Promise.all([
    run(['migrate', '--sql', '--store', store]),
    doctor('--store', store),
  ]);
  expect(printed.stdout).toContain('CREATE TABLE IF NOT EXISTS tercet_transaction');
  expect(examined).toMatchObject({ code: 7, schema: { status: 'problem' } });
  expect(existsSync(store.slice('sqlite:'.length))).toBe(false);

  const coordinator = new Coordinator({ store, createSchema: false });
  onTestFinished(() => coordinator.stop());
  await expect(coordinator.start()).rejects.toThrow('tercet migrate');
  const migrate = async () => (await run(['migrate', '--json'], { TERCET_STORE: store })).json();
  expect(await migrate()).toMatchObject({ fromVersion: 0, toVersion: LATEST_SCHEMA_VERSION, changed: true });
  await coordinator.start();
  expect(await migrate()).toMatchObject({ changed: false });
});

test('a log that exists is switched only by --switch, and doctor says that it is due', MANY_PROCESSES, async () => {
  const store = newStore();
  await createLogOfVersion(store, 3);
  const migrate = async (...flags: string[]) => (await run(['migrate', '--json', '--store', store, ...flags])).json();
  expect(await Promise.all([migrate(), migrate('--from', '0'), doctor('--store', store)])).toMatchObject([
    { toVersion: 3, changed: false },
    { toVersion: 3, sql: expect.not.stringContaining('RENAME') },
    { code: 8, schema: { status: 'warning', message: expect.stringContaining('tercet migrate --switch') } },
  ]);
  expect(await migrate('--switch')).toMatchObject({ fromVersion: 3, toVersion: 6, changed: true });
});

test('--switch makes no log where there is none, since the store was probably mistyped', MANY_PROCESSES, async () => {
  const store = newStore();
  const refusal = { code: 2, stderr: expect.stringContaining('There is no log') };
  expect(await run(['migrate', '--switch', '--store', store])).toMatchObject(refusal);
  expect((await run(['migrate', '--json', '--store', store])).json()).toMatchObject({ fromVersion: 0 });
});

test('doctor finds work that nobody can take, in the log or through a coordinator', async () => {
  const store = newStore();
  const { address, coordinator } = await startCoordinator({ store, admin: ANY_PORT });
  const other = await startCoordinator({ admin: ANY_PORT });
  const id = await beginWithBranch(address);
  await commit(address, id);
  const found = { code: 7, work: { status: 'problem', details: [expect.stringContaining(id)] } };
  expect(
    await Promise.all([
      doctor('--store', store, '--admin', other.coordinator.adminAddress!),
      doctor('--admin', coordinator.adminAddress!),
      doctor('--admin', other.coordinator.adminAddress!),
    ]),
  ).toMatchObject([
    { ...found, coordinator: { status: 'problem' } },
    { ...found, coordinator: { status: 'ok' } },
    { code: 0, work: { status: 'ok' } },
  ]);
});

test('doctor exits with 5 for a log that it cannot reach, and keeps the password out', async () => {
  const { code, stdout } = await run(['doctor', '--store', `mysql://root:hunter2@${LOOPBACK}:${await freePort()}/log`]);
  expect(stdout).toMatch(/^(?!.*hunter2)problem +log .*ECONNREFUSED/s);
  expect(code).toBe(5);
});

describeEngines('doctor', (engine) => {
  test('lists the reservations that the log does not know, and no others', async () => {
    const store = newStore();
    const { url } = await createDatabase(engine);
    const db = openKnex(url);
    onTestFinished(() => db.destroy());
    const { coordinator } = await startCoordinator({ store });
    const tercet = new Tercet({ service: 'bank', coordinator, db, logger: SILENT });
    const hold = tercet.action('hold', { try() {}, confirm() {}, cancel() {} });
    await tercet.start();
    onTestFinished(() => tercet.stop());
    const [held, release] = [gate(), gate()];
    const inFlight = tercet.transaction(
      () =>
        hold()
          .then(held.open)
          .then(() => release.promise),
      { timeoutMs: 120_000 },
    );
    await held.promise;

    const known = await db('tercet_try_log').first('transaction_id', 'branch', 'log_id', 'created_ms', 'origin');
    const ended = Array.from({ length: PAGE_ROWS }, () => ({ transaction_id: newId(), branch: '1' }));
    await db.batchInsert(
      'tercet_try_log',
      ended.map((key) => ({ ...known, ...key })),
      100,
    );
    await db.batchInsert('tercet_confirm_log', ended.slice(1), 100);
    await db('tercet_cancel_log').insert(ended[0]);
    const [lost, old, foreign] = ['d', 'e', 'f'].map((digit) => digit.repeat(36));
    await db('tercet_try_log').insert([
      { ...known, branch: '2' },
      { ...known, branch: NOTICE_POSITION },
      { ...known, transaction_id: lost },
      { ...known, transaction_id: old, created_ms: 1, origin: 'try' },
      { ...known, transaction_id: old, created_ms: 1, branch: '2' },
      { ...known, transaction_id: foreign, log_id: '0'.repeat(16) },
    ]);

    expect(await doctor('--store', store, '--participant', url)).toMatchObject({
      code: 7,
      reservations: {
        status: 'problem',
        details: [
          `${known.transaction_id} branch 2,.* has lost it`,
          `${lost} branch 1,.* has lost it`,
          `${old} branch 1,.* older than the retention`,
          `${old} branch 2,.* never ended here`,
          `${foreign} .* another log`,
        ].map((pattern) => expect.stringMatching(pattern)),
      },
    });
    release.open();
    await inFlight;
  });
});

test('doctor counts the committed starts that have long been unsent', MANY_PROCESSES, async () => {
  const [store, { url }] = [newStore(), await createDatabase('sqlite')];
  const db = openKnex(url);
  onTestFinished(() => db.destroy());
  const wire = new Wire((await startCoordinator({ store })).coordinator);
  wire.losesRequest = () => true;
  const tercet = new Tercet({ service: 'shop', coordinator: wire, db, logger: SILENT, drainMs: 1 });
  await tercet.start();
  await db.transaction((tx) => tercet.workflow('run', () => {}).start(undefined, { tx }));
  await tercet.stop();
  expect(await doctor('--store', store, '--participant', url)).toMatchObject({ reservations: { status: 'ok' } });
  await db('tercet_try_log').update({ created_ms: 0 });
  const problem = { status: 'problem', message: expect.stringMatching(/Starts that were committed.*: 1\./) };
  expect(await doctor('--store', store, '--participant', url)).toMatchObject({ reservations: problem });
});
