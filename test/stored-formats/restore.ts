import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { temporaryDirectory } from '../support/cleanup.js';

export const FIXTURES = join(import.meta.dirname, 'fixtures');

/** The folders that this service wrote. */
export function fixturesWith(service: string): string[] {
  return readdirSync(FIXTURES).filter((fixture) => existsSync(join(FIXTURES, fixture, `${service}.sql`)));
}

/** Loads a dump into a new SQLite file, and gives its path. */
export function restore(fixture: string, name: string): string {
  const path = join(temporaryDirectory('formats'), `${name}.db`);
  new Sqlite(path).exec(readFileSync(join(FIXTURES, fixture, `${name}.sql`), 'utf8')).close();
  return path;
}
