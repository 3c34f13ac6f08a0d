import {
  dialectOf,
  LATEST_SCHEMA_VERSION,
  logAt,
  migrationSql,
  schemaVersionAt,
  UNSWITCHED_VERSION,
} from '../coordinator/store/index.js';
import { describeStore, urlWarnings } from '../coordinator/store/store-url.js';
import { DEFAULT_SETTINGS, defaultStore } from '../coordinator/settings.js';
import { TercetError } from '../kit/errors.js';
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
  // A script that was printed without a look at the log may be applied to one that is in use.
  const isNew = fromVersion === 0 && flags.from === undefined;
  const keepsFormat = !flags.switch && !isNew && fromVersion <= UNSWITCHED_VERSION;
  const toVersion = keepsFormat ? UNSWITCHED_VERSION : Math.max(fromVersion, LATEST_SCHEMA_VERSION);
  const result = { store, fromVersion, toVersion };
  const unchanged = `The log at ${neutralise(store)} is up to date, at version ${toVersion}.`;
  const switches = flags.switch && !isNew && fromVersion <= UNSWITCHED_VERSION;
  if (keepsFormat) {
    progress(
      fromVersion === 0
        ? 'These statements make the first format of the log. For a log that is new, add --switch.'
        : 'The log keeps its first format. Once every coordinator is upgraded, run "tercet migrate --switch".',
    );
  }

  if (flags.sql || flags.from !== undefined) {
    if (switches) progress('warning: These statements do not check for older coordinators, which they put out of use.');
    const sql = migrationSql(dialectOf(url), fromVersion, toVersion);
    return print(flags, { ...result, sql }, () => sql.trimEnd() || `-- ${unchanged}`);
  }
  if (isNew && flags.switch) {
    const message = `There is no log at ${store} to switch. Check --store. To make a new log, leave out --switch.`;
    throw new TercetError('NOT_FOUND', message);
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
