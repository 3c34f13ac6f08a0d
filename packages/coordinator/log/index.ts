import type { Driver } from './driver.js';
import type { Log } from './port.js';
import { SqlLog } from './sql-log.js';
import { parseStoreUrl, type ServerStore, type SqliteStore } from './store-url.js';

export { describeStore } from './store-url.js';

/** Checks the URL at once. Nothing is loaded or connected until `open`. */
export function logAt(storeUrl: string): Log {
  const store = parseStoreUrl(storeUrl);
  return new SqlLog(store.label, () => loadDriver(store));
}

async function loadDriver(store: SqliteStore | ServerStore): Promise<Driver> {
  switch (store.engine) {
    case 'sqlite':
      return (await import('./sqlite.js')).sqliteDriver(store.path);
    case 'mysql':
      return (await import('./mysql.js')).mysqlDriver(store.url);
    case 'postgres':
      return (await import('./postgres.js')).postgresDriver(store.url);
  }
}
