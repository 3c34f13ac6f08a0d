import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { ALL_ENGINES, type Engine } from './types.js';

interface Search {
  /** Names a directory to look in first, or the file itself. */
  variable?: string;
  /** Looked in before PATH. */
  preferred?: string[];
  /** Looked in after PATH. */
  places?: string[];
  /** What `--version` must print, where two products share a name. */
  version?: RegExp;
}

const SYSTEM_PLACES = ['/usr/sbin', '/usr/bin', '/usr/libexec', '/usr/local/sbin', '/usr/local/bin'];

const MARIADB: Search = { variable: 'TERCET_TEST_MARIADB_BIN', places: ['/opt/homebrew/opt/mariadb/bin'] };
const POSTGRES: Search = {
  variable: 'TERCET_TEST_POSTGRES_BIN',
  places: [...versionedPlaces('/usr/lib/postgresql'), '/usr/local/pgsql/bin'],
};

const SEARCHES: Record<string, Search> = {
  mysqld: {
    variable: 'TERCET_TEST_MYSQL_BIN',
    places: ['/opt/tercet-mysql/bin', '/usr/local/mysql/bin', '/opt/homebrew/opt/mysql@8.4/bin'],
    version: /Ver (?!.*MariaDB)/,
  },
  mariadbd: MARIADB,
  'mariadb-install-db': MARIADB,
  wsrep_sst_rsync: MARIADB,
  'libgalera_smm.so': {
    variable: 'TERCET_TEST_GALERA_LIB',
    places: ['/usr/lib/galera', '/usr/lib64/galera-4', '/usr/lib64/galera'],
  },
  postgres: POSTGRES,
  initdb: POSTGRES,
  pg_basebackup: POSTGRES,
  'rabbitmq-server': {
    variable: 'TERCET_TEST_RABBITMQ_BIN',
    // What Debian has on PATH is a wrapper, which switches to the system's account and folders.
    preferred: ['/usr/lib/rabbitmq/bin'],
    places: ['/opt/homebrew/opt/rabbitmq/sbin'],
  },
};

export const PROGRAMS_OF: Record<Engine, readonly string[]> = {
  sqlite: [],
  mysql: ['mysqld'],
  mariadb: ['mariadbd', 'mariadb-install-db'],
  postgres: ['postgres', 'initdb'],
};

const found = new Map<string, string | undefined>();

export function findProgram(name: string): string | undefined {
  if (!found.has(name)) found.set(name, search(name, SEARCHES[name] ?? {}));
  return found.get(name);
}

export function requireProgram(name: string): string {
  const path = findProgram(name);
  if (path) return path;
  throw new Error(
    `${name} is not installed. Install it, or add its directory to ${SEARCHES[name]?.variable ?? 'PATH'}.`,
  );
}

export function missingPrograms(names: readonly string[]): string[] {
  return names.filter((name) => !findProgram(name));
}

export function installedEngines(): Engine[] {
  return ALL_ENGINES.filter((engine) => missingPrograms(PROGRAMS_OF[engine]).length === 0);
}

function search(name: string, { variable, preferred = [], places = [], version }: Search): string | undefined {
  const chosen = variable && process.env[variable];
  if (chosen && !existsSync(chosen)) throw new Error(`${variable} is set to ${chosen}, which does not exist.`);
  const onPath = process.env.PATH?.split(delimiter) ?? [];
  return [...(chosen ? [chosen, dirname(chosen)] : []), ...preferred, ...onPath, ...places, ...SYSTEM_PLACES]
    .map((directory) => join(directory, name))
    .filter((path) => existsSync(path))
    .find((path) => !version || version.test(spawnSync(path, ['--version'], { encoding: 'utf8' }).stdout));
}

/** Debian keeps each major version apart. The newest comes first. */
function versionedPlaces(parent: string): string[] {
  const versions = existsSync(parent) ? readdirSync(parent) : [];
  return versions.sort((a, b) => Number(b) - Number(a)).map((version) => join(parent, version, 'bin'));
}
