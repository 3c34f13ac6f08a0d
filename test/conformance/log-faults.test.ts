import pg from 'pg';
import Database from 'better-sqlite3';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { mysqlWarnings, postgresWarnings } from '../../packages/coordinator/store/durability.js';
import { loadDriver } from '../../packages/coordinator/store/index.js';
import type { Log } from '../../packages/coordinator/store/port.js';
import { SWITCHED_COLUMNS } from '../../packages/coordinator/store/second-format.js';
import { parseStoreUrl } from '../../packages/coordinator/store/store-url.js';
import { createDatabase, describeEngines } from '../support/databases.js';
import { freePort } from '../support/ports.js';
import { startProxy } from '../support/proxy.js';
import { queryOnce, withPort } from '../support/servers/connect.js';
import { type DatabaseServer, startServer } from '../support/servers/index.js';
import { PostgresServer } from '../support/servers/postgres.js';
import { until } from '../support/wait.js';
import { created, failureOf, idOf, made, onceAvailable, openLog, range, unopenedLog, updated } from './log-fixtures.js';

const SERVERS = ['mysql', 'mariadb', 'postgres'] as const;

async function expectUnavailable(log: Log, message: RegExp): Promise<void> {
  const operations = [
    log.now(),
    log.read([idOf(1)]),
    log.findKeys([{ service: 'bank', key: 'k' }]),
    log.write([created(90)]),
    log.write([created(91, { queues: [{ queue: 'q', dueMs: 1 }] })]),
    log.findDue(['tcc'], 1, 'oldest'),
    log.findQueued([{ queue: 'q', limit: 1 }], 1, 'oldest'),
    log.findUnfinished([idOf(1)]),
    log.list({ limit: 1 }),
    log.purge(1, 1),
  ];
  for (const error of await Promise.all(operations.map(failureOf))) {
    expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringMatching(message) });
  }
}

const warningsOf = async (url: string) => (await unopenedLog(url).open()).warnings;

describeEngines(
  'the log on a failing server',
  (engine) => {
    let server: DatabaseServer;
    beforeAll(async () => void (server = await startServer(engine)));
    afterAll(() => server.stop());

    test('ends every operation while it is frozen, and goes on afterwards', async () => {
      const { url } = await server.createDatabase();
      const log = await openLog(url);
      await made(log, created(1));
      server.pause();
      onTestFinished(() => server.resume());
      const opening = failureOf(unopenedLog(url).open());
      await expectUnavailable(log, /no answer within/);
      expect((await opening).code).toBe('UNAVAILABLE');
      server.resume();
      expect(await onceAvailable(() => made(log, updated(1, 2)))).toEqual([1]);
    });

    test('keeps what it acknowledged through a crash, and reconnects', async () => {
      const log = await openLog((await server.createDatabase()).url);
      await made(log, created(1));
      await server.kill();
      await expectUnavailable(log, /is running/);
      await server.restart();
      expect(await log.read([idOf(1)])).toMatchObject([{ version: 1 }]);
      expect(await made(log, updated(1, 2))).toEqual([1]);
    });

    test('warns of settings that can lose a commit', async () => {
      const { url } = await server.createDatabase();
      const unsafe = {
        mysql: ['innodb_flush_log_at_trx_commit', 'sync_binlog'],
        mariadb: ['innodb_flush_log_at_trx_commit'],
        postgres: ['fsync', 'full_page_writes', 'synchronous_commit'],
      }[engine as (typeof SERVERS)[number]];
      const setAll = (value: number) =>
        engine === 'postgres'
          ? queryOnce(url, ...unsafe.map((name) => `ALTER SYSTEM SET ${name} = ${value}`), 'SELECT pg_reload_conf()')
          : queryOnce(url, ...unsafe.map((name) => `SET GLOBAL ${name} = ${value}`));
      await setAll(0);
      onTestFinished(async () => void (await setAll(1)));
      await until(async () => (await warningsOf(url)).length >= unsafe.length, 'the settings to take effect');
      expect(await warningsOf(url)).toEqual(unsafe.map((name) => expect.stringMatching(`^${name} is .*Set it to`)));
    });

    if (engine === 'postgres') return;
    test('is unavailable while it is demoted, even on open connections', async () => {
      const { url } = await server.createDatabase();
      const log = await openLog(url);
      await made(log, created(1));
      await queryOnce(url, 'SET GLOBAL read_only = ON');
      await expectUnavailable(log, /read.only.*takes writes/);
      await queryOnce(url, 'SET GLOBAL read_only = OFF');
      expect(await log.list({ limit: 10 })).toHaveLength(1);
    });
  },
  SERVERS,
);

describeEngines(
  'the connections of a log',
  (engine) => {
    test('are replaced after they stall', async () => {
      const { url } = await createDatabase(engine);
      const proxy = await startProxy(Number(new URL(url).port));
      onTestFinished(() => proxy.close());
      const log = await openLog(withPort(url, proxy.port));
      await made(log, created(1));
      proxy.stall();
      await expectUnavailable(log, /no answer within/);
      proxy.heal();
      expect(await made(log, updated(1, 2))).toEqual([1]);
      await log.close();
      await until(() => proxy.connections === 0, 'every connection to be closed');
    });

    test('lose their locks when they go silent inside a transaction', async () => {
      const { url } = await createDatabase(engine);
      const log = await openLog(url);
      await made(log, created(1));
      const silent = (await loadDriver(parseStoreUrl(url))).newSession();
      onTestFinished(() => silent.destroy());
      await silent.connect();
      await silent.begin();
      expect(await silent.write([updated(1, 2, { state: '"silent"' })], SWITCHED_COLUMNS)).toEqual([idOf(1)]);
      expect(await onceAvailable(() => made(log, updated(1, 2)))).toEqual([1]);
    });

    test('report a deadlock as writes that were not made', async () => {
      const { url } = await createDatabase(engine);
      // PostgreSQL looks for a deadlock once, and on a busy machine the rival needs time to close the circle.
      const log = await openLog(engine === 'postgres' ? `${url}?options=-c deadlock_timeout%3D2500` : url);
      await made(log, ...range(50).map((each) => created(each)));
      const rival = (await loadDriver(parseStoreUrl(url))).newSession();
      onTestFinished(() => rival.destroy());
      await rival.connect();
      // InnoDB ends the transaction that has changed less, and PostgreSQL the one whose timer fires first.
      const patience = {
        mysql: ['SET wait_timeout = 60'],
        mariadb: ['SET idle_transaction_timeout = 0'],
        postgres: ['deadlock_timeout = 60000', 'lock_timeout = 0', 'idle_in_transaction_session_timeout = 0'].map(
          (setting) => `SET ${setting}`,
        ),
      }[engine as (typeof SERVERS)[number]];
      await rival.begin();
      for (const sql of patience) await rival.execute(sql);
      await rival.write(
        range(49, 2).map((each) => updated(each, 2)),
        SWITCHED_COLUMNS,
      );
      const writing = made(log, updated(1, 2, { queues: [] }), updated(2, 2));
      const lockedByLog = () =>
        queryOnce(url, `SELECT id FROM tercet_transaction WHERE id = '${idOf(1)}' FOR UPDATE SKIP LOCKED`);
      await until(async () => (await lockedByLog()).length === 0, 'the log to lock the first row');
      expect(await rival.write([updated(1, 2)], SWITCHED_COLUMNS)).toEqual([idOf(1)]);
      await rival.commit();
      expect(await writing).toEqual([]);
      expect(await made(log, updated(1, 3))).toEqual([1]);
    });
  },
  SERVERS,
);

describeEngines(
  'a row that an update inserted, left by a crash,',
  (engine) => {
    test('is never seen or updated, and is purged', async () => {
      const { url } = await createDatabase(engine);
      const log = await openLog(url);
      await made(log, created(1));
      await queryOnce(url, "UPDATE tercet_transaction SET status = '~trying'");
      expect(await made(log, updated(1, 2))).toEqual([]);
      const seen = [log.read([idOf(1)]), log.findUnfinished([idOf(1)]), log.list({ limit: 1 })];
      expect([...(await Promise.all(seen)), (await log.findDue(['tcc'], 1, 'oldest')).ids].flat()).toEqual([]);
      expect(await log.purge(0, 1)).toBe(0);
      expect(await queryOnce(url, 'SELECT id FROM tercet_transaction')).toEqual([]);
    });
  },
  ['mysql', 'mariadb'],
);

describeEngines(
  'a log whose file is locked',
  (engine) => {
    test('still reads, gives up on a write, and goes on afterwards', async () => {
      const { url } = await createDatabase(engine);
      const log = await openLog(url);
      const rival = new Database(url.slice('sqlite:'.length)).exec('BEGIN IMMEDIATE');
      const refused = failureOf(log.write([created(1)]));
      expect(await log.read([idOf(1)])).toEqual([]);
      expect(await refused).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('locked') });
      const waiting = made(log, created(1));
      rival.close();
      expect(await waiting).toEqual([1]);
    });
  },
  ['sqlite'],
);

describeEngines(
  'a log with a standby',
  () => {
    test('is unavailable there, and shows no commit that a synchronous one lacks', async () => {
      const primary = new PostgresServer(await freePort());
      const standby = new PostgresServer(await freePort());
      onTestFinished(async () => void (await Promise.all([primary.stop(), standby.stop()])));
      await primary.create();
      const { url } = await primary.createDatabase();
      const log = await openLog(url);
      const changeCapture = new pg.Client(`${url}?replication=database`);
      await changeCapture.connect();
      const senders = await queryOnce(url, 'SELECT FROM pg_stat_replication');
      expect([senders.length, await warningsOf(url).finally(() => changeCapture.end())]).toEqual([1, []]);
      await standby.createStandbyOf(primary);
      expect((await failureOf(unopenedLog(withPort(url, standby.port)).open())).message).toMatch(/read-only/);
      expect(await until(async () => (await warningsOf(url))[0], 'a warning')).toMatch(/synchronous_standby_names/);

      await queryOnce(url, "ALTER SYSTEM SET synchronous_standby_names = '*'", 'SELECT pg_reload_conf()');
      const synchronous = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'";
      await until(async () => (await queryOnce(url, synchronous)).length, 'a synchronous standby');
      await queryOnce(url, 'CHECKPOINT', "ALTER SYSTEM SET statement_timeout = '1s'", 'SELECT pg_reload_conf()');
      await standby.kill();

      const cancelled = failureOf(log.write([created(1)]));
      const cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
      await until(async () => (await queryOnce(url, cancel)).length, 'a commit to wait');
      expect((await cancelled).message).toMatch(/not confirmed by the synchronous standby/);

      expect((await failureOf(log.write([created(2)]))).message).toMatch(/no answer within/);
      expect(await log.read([idOf(2)])).toEqual([]);
      await standby.restart();
      await until(async () => (await log.read([idOf(2)])).length, 'the commit to reach the standby');
    });
  },
  ['postgres'],
);

test('the log warns of replication that can lose a commit', () => {
  const safe = new Map([['innodb_flush_log_at_trx_commit', '1']]);
  expect(mysqlWarnings(safe, 'some')).toEqual([expect.stringContaining('rpl_semi_sync_source_enabled')]);
  expect(mysqlWarnings(new Map([...safe, ['wsrep_on', 'ON'], ['wsrep_cluster_size', '1']]), 'none')).toEqual([
    expect.stringContaining('wsrep_cluster_size'),
  ]);
  const postgres = { fsync: 'on', full_page_writes: 'on', synchronous_standby_names: '*', has_standbys: true };
  expect(postgresWarnings({ ...postgres, synchronous_commit: 'local' })).toEqual([expect.stringContaining('is local')]);
  expect(postgresWarnings({ ...postgres, synchronous_commit: 'on' })).toEqual([]);
});
