import {
  dialectOf,
  LATEST_SCHEMA_VERSION,
  logAt,
  migrationSql,
  schemaVersionAt,
  versionAfter,
} from '../coordinator/store/index.js';
import { describeStore, urlWarnings } from '../coordinator/store/store-url.js';
import { DEFAULT_SETTINGS, defaultStore } from '../coordinator/settings.js';
import { print, progress } from './commands/output.js';
import type { StoreFlags } from './config-keys.js';
import { givenOptions } from './config.js';
import { neutralise } from './terminal.js';

/** An older coordinator is given this many recovery scans in which to show itself. */
const PROBE_SCANS = 6;

export interface MigrateFlags extends StoreFlags {
  readonly sql?: boolean;
  readonly from?: number;
  readonly switch?: boolean;
  readonly json?: boolean;
}

export async function migrate(flags: MigrateFlags): Promise<void> {
  const given = givenOptions(flags, process.env, flags.switch ? ['store', 'recoveryIntervalMs'] : ['store']);
  const { store: url = defaultStore(process.env), recoveryIntervalMs = 0 } = given;
  const store = describeStore(url);
  for (const warning of urlWarnings(url)) progress(`warning: ${warning}`);
  const fromVersion = flags.from ?? (await schemaVersionAt(url));
  const toVersion = flags.switch ? Math.max(fromVersion, LATEST_SCHEMA_VERSION) : versionAfter(fromVersion);
  const result = { store, fromVersion, toVersion };
  const unchanged = `The log at ${neutralise(store)} is up to date, at version ${toVersion}.`;
  const switches = toVersion > versionAfter(fromVersion);
  if (toVersion < LATEST_SCHEMA_VERSION) {
    progress('The log keeps its first format. Once every coordinator is upgraded, run "tercet migrate --switch".');
  }

  if (flags.sql || flags.from !== undefined) {
    if (switches) progress('warning: These statements do not check for older coordinators, which they put out of use.');
    const sql = migrationSql(dialectOf(url), fromVersion, toVersion);
    return print(flags, { ...result, sql }, () => sql.trimEnd() || `-- ${unchanged}`);
  }
  if (fromVersion === toVersion) return print(flags, { ...result, changed: false }, () => unchanged);

  progress(`Migrating ${store} from version ${fromVersion}. A large log can take a while.`);
  const log = logAt(url);
  try {
    for (const warning of (await log.open()).warnings) progress(`warning: ${warning}`);
    if (switches)
      await log.switchFormat(PROBE_SCANS * Math.max(recoveryIntervalMs, DEFAULT_SETTINGS.recoveryIntervalMs));
  } finally {
    await log.close();
  }
  print(flags, { ...result, changed: true }, () => `The log at ${neutralise(store)} is now at version ${toVersion}.`);
}
