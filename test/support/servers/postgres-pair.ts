import { freePort } from '../ports.js';
import { startProxy } from '../proxy.js';
import { until } from '../wait.js';
import { createDatabaseAt, queryOnce, withPort } from './connect.js';
import { PostgresServer } from './postgres.js';
import { PROGRAMS_OF } from './programs.js';
import { START_TIMEOUT_MS, stopAll, stopOnFailure } from './server-process.js';
import type { ServerOptions, TestDatabase } from './types.js';

export const POSTGRES_PAIR_PROGRAMS = [...PROGRAMS_OF.postgres, 'pg_basebackup'];

/** A primary and its synchronous standby, behind one port. */
export interface PostgresPair {
  readonly port: number;
  /** Connects as an administrator to whichever server is the primary. */
  readonly url: string;
  createDatabase(): Promise<TestDatabase>;
  /**
   * Kills the primary with SIGKILL, promotes the standby and points the port at it. It then commits alone, so another
   * failover is refused until `rebuildStandby` has finished.
   */
  failOver(): Promise<void>;
  /** Resolves once a new standby is synchronous and holds every acknowledged commit. */
  rebuildStandby(): Promise<void>;
  stop(): Promise<void>;
}

export async function startPostgresPair(options?: ServerOptions): Promise<PostgresPair> {
  let primary = new PostgresServer(await freePort(), options);
  let standby: PostgresServer | undefined;
  await stopOnFailure([primary], async () => {
    await primary.create();
    standby = await addSynchronousStandby(primary, options);
  });
  const proxy = await startProxy(primary.port);
  const url = withPort(primary.url, proxy.port);

  // One change at a time, so that none sees the pair half-way through another.
  let lastChange: Promise<unknown> = Promise.resolve();
  const inTurn = (change: () => Promise<void>) => () => {
    const done = lastChange.then(change);
    lastChange = done.catch(() => undefined);
    return done;
  };

  return {
    port: proxy.port,
    url,
    createDatabase: () => createDatabaseAt('postgres', url),
    failOver: inTurn(async () => {
      if (!standby) throw new Error('There is no standby to promote. Call rebuildStandby() first.');
      const failed = primary;
      [primary, standby] = [standby, undefined];
      await failed.stop();
      await queryOnce(primary.url, 'SELECT pg_promote(wait => false)');
      await untilRow(primary, 'SELECT WHERE NOT pg_is_in_recovery()', 'the standby to be promoted');
      proxy.retarget(primary.port);
    }),
    rebuildStandby: inTurn(async () => {
      standby ??= await addSynchronousStandby(primary, options);
    }),
    stop: inTurn(async () => {
      await proxy.close();
      await stopAll(standby ? [primary, standby] : [primary]);
    }),
  };
}

async function addSynchronousStandby(primary: PostgresServer, options?: ServerOptions): Promise<PostgresServer> {
  const standby = new PostgresServer(await freePort(), options);
  await stopOnFailure([standby], async () => {
    // Copied before the setting changes, so that the standby will not itself wait for a standby once promoted.
    await standby.createStandbyOf(primary);
    await queryOnce(primary.url, "ALTER SYSTEM SET synchronous_standby_names = '*'");
    await queryOnce(primary.url, 'SELECT pg_reload_conf()');
    await untilRow(primary, "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'", 'a synchronous standby');

    // Commits start to wait only when the checkpointer has read the setting, which a checkpoint proves. Those that
    // did not wait all lie before the position read next.
    await queryOnce(primary.url, 'CHECKPOINT');
    const [position] = await queryOnce<{ lsn: string }>(primary.url, 'SELECT pg_current_wal_flush_lsn() AS lsn');
    const caughtUp = `SELECT FROM pg_stat_replication WHERE flush_lsn >= '${position?.lsn}'`;
    await untilRow(primary, caughtUp, 'the standby to catch up');
  });
  return standby;
}

async function untilRow(server: PostgresServer, sql: string, description: string): Promise<void> {
  await until(async () => (await queryOnce(server.url, sql)).length > 0, description, START_TIMEOUT_MS);
}
