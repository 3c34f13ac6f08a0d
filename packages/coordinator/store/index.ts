import { existsSync } from 'node:fs';
import { messageOf, TercetError } from '../../kit/errors.js';
import { LogConnections } from './connections.js';
import type { Dialect } from '../../sql/dialect.js';
import type { Driver } from './driver.js';
import type { MessageStores } from './messages/port.js';
import type { OperatorStores } from './operator/port.js';
import type { Log } from './port.js';
import type { ScheduleStore } from './schedules.js';
import { SqlLog } from './sql-log.js';
import { parseStoreUrl, type ServerStore, type SqliteStore } from './store-url.js';

export { migrationSql, PROGRAM_VERSION as LATEST_SCHEMA_VERSION, UNSWITCHED_VERSION } from './migrations.js';
export { describeStore, urlWarnings } from './store-url.js';

/** A store for each part of a coordinator, in one database. They open and close with the log. */
export interface Store extends Log {
  readonly messages: MessageStores;
  readonly operator: OperatorStores;
  readonly schedules: ScheduleStore;
  /** Switches an open log to the second format. `CONFLICT` if an older coordinator shows itself within `probeMs`. */
  switchFormat(probeMs: number): Promise<void>;
}

/** Checks the URL at once. Nothing is loaded or connected until `open`. */
export function logAt(storeUrl: string, poolSize?: number): Store {
  const store = parseStoreUrl(storeUrl);
  return new SqlLog(store.label, () => loadDriver(store), poolSize);
}

export function dialectOf(storeUrl: string): Dialect {
  return parseStoreUrl(storeUrl).engine;
}

/** 0 if there is no log there yet. It creates nothing. */
export async function schemaVersionAt(storeUrl: string): Promise<number> {
  const store = parseStoreUrl(storeUrl);
  if (store.engine === 'sqlite' && !existsSync(store.path)) return 0;
  return new LogConnections(store.label, () => loadDriver(store)).schemaVersion();
}

export async function loadDriver(store: SqliteStore | ServerStore): Promise<Driver> {
  switch (store.engine) {
    case 'sqlite':
      return import('./sqlite.js').then(({ sqliteDriver }) => sqliteDriver(store.path), withoutSqlite);
    case 'mysql':
      return (await import('./mysql.js')).mysqlDriver(store);
    case 'postgres':
      return (await import('./postgres.js')).postgresDriver(store);
  }
}

/** It is an optional dependency, which npm leaves out in silence if it cannot be compiled. */
function withoutSqlite(cause: unknown): never {
  const problem = `A SQLite log needs the package better-sqlite3, which cannot be loaded (${messageOf(cause).split('\n')[0]}).`;
  const remedy = 'Run "npm install better-sqlite3@12", which may need a C++ compiler, or use MySQL or PostgreSQL.';
  throw new TercetError('INVALID_ARGUMENT', `${problem} ${remedy}`, { cause });
}
