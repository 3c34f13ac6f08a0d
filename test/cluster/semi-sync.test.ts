import mysql from 'mysql2';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { socketOf } from '../../packages/coordinator/store/mysql-connection.js';
import { unopenedLog } from '../conformance/log-fixtures.js';
import { MANY_PROCESSES, run } from '../operations/commands.js';
import { NEVER_MS, startNode } from '../operator/office.js';
import { describeEngines } from '../support/databases.js';
import { LOOPBACK } from '../support/ports.js';
import { startProxy } from '../support/proxy.js';
import { queryOnce, withPort } from '../support/servers/connect.js';
import { type SemiSyncPair, startSemiSyncPair } from '../support/servers/semi-sync-pair.js';
import { until } from '../support/wait.js';
import { World } from '../support/world.js';

/** As the manual has them. */
const SAFE = { wait_point: "'AFTER_SYNC'", timeout: 4294967295, wait_no_replica: 'ON', enabled: 'ON' };

/** A packet of COM_BINLOG_DUMP: from position 4 of the first file, with no flags, as server 99. */
const BINLOG_DUMP = Buffer.from('0b000000' + '12' + '04000000' + '0000' + '63000000', 'hex');

async function warningsOf(url: string): Promise<string[]> {
  const log = unopenedLog(url);
  return (await log.open().finally(() => log.close())).warnings;
}

describeEngines(
  'a log with a semi-synchronous replica',
  (engine) => {
    let pair: SemiSyncPair;
    let store: string;
    const set = (settings: Partial<Record<keyof typeof SAFE, unknown>>) =>
      queryOnce(
        pair.primary.url,
        ...Object.entries(settings).map(([name, value]) => `SET GLOBAL ${pair.nameOf(name)} = ${String(value)}`),
      );
    const about = (setting: string): unknown => expect.stringContaining(`${pair.nameOf(setting)} is`);

    beforeAll(async () => {
      pair = await startSemiSyncPair(engine === 'mysql' ? 'mysql' : 'mariadb');
      store = (await pair.primary.createDatabase()).url;
    }, MANY_PROCESSES.timeout);
    afterAll(() => pair?.stop());

    test('takes a reader of the binary log for a replica only if it cannot tell', async () => {
      const reader = mysql.createConnection(store).on('error', () => {});
      onTestFinished(() => reader.destroy());
      await reader.promise().query("SET @master_binlog_checksum = 'CRC32', @source_binlog_checksum = 'CRC32'");
      await reader.promise().query('SET @mariadb_slave_capability = 4');
      // As change data capture does, it asks for the log without registering.
      socketOf(reader).removeAllListeners('data').resume().write(BINLOG_DUMP);
      const threads = "SELECT 1 FROM information_schema.PROCESSLIST WHERE COMMAND = 'Binlog Dump'";
      await until(async () => (await queryOnce(store, threads)).length, 'the reader');
      expect(await warningsOf(store)).toEqual([]);

      const account = `plain@'${LOOPBACK}'`;
      await queryOnce(store, `CREATE USER ${account}`, `GRANT PROCESS, SELECT ON *.* TO ${account}`);
      const plain = Object.assign(new URL(store), { username: 'plain', password: '' }).href;
      expect(await warningsOf(plain)).toEqual([expect.stringContaining('a replica or change data capture')]);

      // The server keeps a reader's thread until it next writes, and the next test would take that for its replica's.
      await queryOnce(store, `KILL ${reader.threadId}`);
      await until(async () => (await queryOnce(store, threads)).length === 0, 'the reader to be gone');
    });

    test('is warned of until it is set up to lose nothing, as is a participant', MANY_PROCESSES, async () => {
      await pair.replicate();
      expect(await warningsOf(store)).toEqual([expect.stringContaining('has asynchronous replicas')]);

      await set({ enabled: 'ON' });
      const details = [...(engine === 'mariadb' ? [about('wait_point')] : []), about('timeout')];
      const { checks } = (await run(['doctor', '--json', '--store', store, '--participant', store])).json<{
        checks: unknown[];
      }>();
      for (const name of ['durability', 'participant']) {
        expect(checks).toContainEqual(expect.objectContaining({ name, status: 'warning', details }));
      }

      await set({ enabled: 'OFF', timeout: 1, wait_point: "'AFTER_COMMIT'", wait_no_replica: 'OFF' });
      await set({ enabled: 'ON' });
      pair.link.stall();
      await queryOnce(store, 'CREATE TABLE unreplicated (id INTEGER)');
      expect(await warningsOf(store)).toEqual(['wait_point', 'timeout', 'wait_no_replica', 'status'].map(about));
      pair.link.heal();

      await set({ enabled: 'OFF' });
      await set(SAFE);
      await until(async () => (await warningsOf(store)).length === 0, 'the replica to catch up');
    });

    test('tells nobody of a commit that the replica missed, and keeps those that it told of', async () => {
      const address = await startProxy(pair.primary.port);
      onTestFinished(() => address.close());
      // The first goes down with the primary, so nobody makes its commit again.
      const [first, second] = [await startNode(store), await startNode(withPort(store, address.port))];
      const world = await World.create('sqlite', { recoveryIntervalMs: NEVER_MS });
      const bankAt = ({ engine }: typeof first, twinOf?: Awaited<ReturnType<World['bank']>>) =>
        world.bank('bank', {
          url: twinOf?.url,
          coordinator: { label: 'test', connect: (receiver) => engine.connect(receiver) },
        });
      const bank = await bankAt(first);
      const twin = await bankAt(second, bank);
      const pay = ({ tercet, debit }: typeof bank, key: string, beforeCommit = () => {}) =>
        tercet
          .transaction(
            () =>
              debit(10)
                .then(beforeCommit)
                .then(() => 'paid'),
            { key, timeoutMs: NEVER_MS },
          )
          .catch((error: { code: string }) => error.code);
      expect(await pay(bank, 'kept')).toBe('paid');
      // If its last write met the stall, the coordinator would not send the next.
      await until(async () => (await twin.tercet.status({ key: 'kept' }))?.status === 'confirmed', 'the last write');

      // On MySQL only the first commit of a queue shows the wait, and that may be a coordinator's heartbeat.
      const waits = `SELECT 1 FROM information_schema.PROCESSLIST AS head, information_schema.PROCESSLIST AS decision
        WHERE head.STATE LIKE 'Waiting for semi-sync ACK%' AND decision.INFO LIKE 'INSERT%confirming%'`;
      const cutOff = pay(bank, 'lost', () => pair.link.stall());
      await until(async () => (await queryOnce(store, waits)).length, 'the commit to wait for the replica');
      const repeat = pay(twin, 'lost');
      const seen = await twin.tercet.status({ key: 'lost' });
      expect(seen?.status).toBe('trying');

      await pair.failOver();
      address.retarget(pair.replica.port);
      const cancel = () => second.admin.cancelTransaction({ transactionId: seen!.transactionId }, 'on-call');
      await until(() => cancel().catch(() => undefined), 'the promoted replica to take the cancel');
      await bank.tercet.stop();
      expect([await cutOff, await repeat]).not.toContain('paid');
      const afterwards = (key: string) =>
        until(async () => {
          const answer = await pay(twin, key);
          return answer !== 'UNAVAILABLE' && answer;
        }, 'an answer');
      expect([await afterwards('kept'), await afterwards('lost')]).toEqual(['paid', 'TRANSACTION_CANCELLED']);
      await expect.poll(() => twin.account(), { timeout: 30_000 }).toEqual({ balance: 90, frozen: 0 });
    });
  },
  ['mysql', 'mariadb'],
);
