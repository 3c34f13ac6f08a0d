// A database that has gone back in time, or takes no writes.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { commandsOf, NEVER_MS, openOffice, startNode, viewWhen } from '../operator/office.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { describeEngines } from '../support/databases.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { TERCET_COMMAND, TestProcess } from '../support/process.js';
import { queryOnce } from '../support/servers/connect.js';
import { startServer } from '../support/servers/start.js';
import { describeNeeding } from '../support/suites.js';
import { until } from '../support/wait.js';
import { BARRIER_TABLES } from '../support/world-bank.js';
import { MANY_PROCESSES, run } from './commands.js';

describeEngines('a participant that was restored from a backup', (engine) => {
  test('is reported by doctor, keeps its evidence, and is repaired by tx redo', MANY_PROCESSES, async () => {
    const { store, a, bank: start } = await openOffice('sqlite', {}, engine);
    const [live, tercet] = [await start(), await commandsOf(a)];
    await live.tercet.transaction(() => live.debit(1), { wait: 'settled' });
    const prepare = async (cents: number) =>
      (await live.tercet.prepare(() => live.debit(cents), { holdMs: NEVER_MS })).transactionId;
    const ids = [await prepare(10), await prepare(20)] as const;
    const tables = ['account', ...BARRIER_TABLES];
    const backup = await Promise.all(tables.map((table) => live.reader(table)));
    await live.tercet.confirm(ids[0], { wait: 'settled' });
    await live.tercet.cancel(ids[1], { wait: 'settled' });
    for (const id of ids) await viewWhen(a, id, ({ finishedMs }) => finishedMs);
    await live.tercet.stop();
    for (const [index, table] of tables.entries()) {
      await live.reader(table).delete();
      for (const row of backup[index]!) await live.reader(table).insert(row);
    }

    const restored = await start('bank-a', a, { url: live.url, retentionMs: 1, timeoutMs: 1 });
    await until(async () => (await restored.barrierRows())[1] === 0, 'the purge');
    expect(await restored.barrierRows()).toEqual([2, 0, 0]);
    const doctor = () => run(['doctor', '--store', store, '--participant', live.url]);
    const { code, stdout } = await doctor();
    expect(code).toBe(7);
    expect(stdout).toMatch(new RegExp(`tx redo[^]*${ids[0]} branch 1.*its confirm[^]*${ids[1]} branch 1.*its cancel`));

    await restored.tercet.stop();
    await start('bank-a', a, { url: live.url });
    // The second round shows that a redo which was not needed does no harm.
    for (const id of [...ids, ...ids]) {
      expect(await tercet('tx', 'redo', id, '1')).toMatchObject({ code: 0 });
      await viewWhen(a, id, ({ finishedMs }) => finishedMs);
    }
    expect(await restored.account()).toEqual({ balance: 89, frozen: 0 });
    expect((await doctor()).stdout).toContain('The log knows every open reservation');
  });
});

describeNeeding(['prlimit'], 'a coordinator whose own output is on the full disk', () => {
  test('lives to say that it is not ready, and still stops', MANY_PROCESSES, async ({ onTestFinished }) => {
    const admin = `${LOOPBACK}:${await freePort()}`;
    const command = [
      process.execPath,
      fileURLToPath(TERCET_COMMAND),
      'serve',
      '--listen',
      `${LOOPBACK}:0`,
      '--admin',
      admin,
    ];
    const options = { cwd: temporaryDirectory('full'), env: { TERCET_RECOVERY_INTERVAL: '20ms' } };
    const child = new TestProcess('sh', ['-c', 'exec "$@" > output', 'sh', ...command], options);
    onTestFinished(() => child.kill());
    const answers = (status: number) => () =>
      fetch(`http://${admin}/readyz`).then(
        (r) => r.status === status,
        () => false,
      );
    await child.waitFor(answers(200), 'it to be ready');
    execFileSync('prlimit', [`-p${child.pid}`, '--fsize=1:']);
    await child.waitFor(answers(503), 'it to be unready');
    child.signal('SIGTERM');
    expect(await child.waitForExit()).toMatchObject({ code: 0 });
  });
});

describeEngines(
  'a log whose server has innodb_read_only',
  (engine) => {
    test('is not ready, and fails the doctor', MANY_PROCESSES, async ({ onTestFinished }) => {
      const args: string[] = [];
      const server = await startServer(engine, { args });
      onTestFinished(() => server.stop());
      const { url: store } = await server.createDatabase();
      const { engine: coordinator } = await startNode(store);
      args.push('--innodb-read-only');
      // InnoDB cannot recover from a crash while it is read-only.
      await queryOnce(server.url, 'SHUTDOWN');
      await until(() => !(server as { running?: boolean }).running, 'the server to stop');
      await server.restart();

      await until(() => /read.only/i.test(coordinator.writeFault ?? ''), 'the fault');
      expect(coordinator.ready).toBe(false);
      const { code, stdout } = await run(['doctor', '--store', store]);
      expect([code, stdout]).toEqual([7, expect.stringContaining('cannot write to the log')]);
    });
  },
  ['mysql'],
);
