// What the programs that `Processes` starts have in common.
import type { Knex } from 'knex';
import { openKnex } from '../test/support/servers/connect.js';
import type { Address } from './http.js';
import { startProfile } from './profile.js';

export function readSettings<Settings>(): Settings {
  return JSON.parse(process.env.BENCH_SETTINGS ?? '') as Settings;
}

export async function announce(address: Address): Promise<void> {
  const writeProfile = await startProfile(readSettings<{ profileFile?: string }>().profileFile);
  process.once('SIGTERM', () => void writeProfile().then(() => process.exit(0)));
  console.log(JSON.stringify({ msg: 'listening', address }));
}

export function openPool(url: string, size: number): Knex {
  if (!url.startsWith('sqlite:')) return openKnex(url, { pool: { min: size, max: size } });
  // better-sqlite3 is built not to sync each commit in WAL mode.
  const afterCreate = (connection: { exec(sql: string): void }, done: () => void): void => {
    connection.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON');
    done();
  };
  return openKnex(url, { pool: { min: 1, max: 1, afterCreate } });
}
