import { randomBytes, randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkInteger } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import type { Dialect, SqlDialect } from '../../sql/dialect.js';
import { dialectNamed } from '../../sql/dialects.js';
import type { Driver, LogSession } from './driver.js';
import { INCIDENT_TABLES } from './incident-tables.js';
import { MESSAGE_TABLES } from './messages/tables.js';
import { operatorTables } from './operator/tables.js';
import { SCHEDULE_TABLE } from './schedules.js';
import {
  type Columns,
  copyPostgresGrants,
  DELTA_TABLE,
  FIRST_COLUMNS,
  readColumns,
  renameOf,
  stillToRename,
  SWITCHED_COLUMNS,
} from './second-format.js';

/**
 * A released migration is never edited. Each but the switch only adds, so that the release before it can still run. Each
 * of its statements is harmless to repeat, since nodes race to run them and Galera has no lock to stop that.
 */
interface Migration extends Record<Dialect, readonly string[]> {
  /** The oldest program that is safe on the result. A program's version is the number of migrations that it knows. */
  readonly oldestProgram: number;
}

const ASCII = 'CHARACTER SET ascii COLLATE ascii_bin';

/** Rows are rewritten several times, and scans start at the end of an index where the dead versions gather. */
const VACUUM_OFTEN = 'autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 5000';

/** A log that exists gets this migration, and so any later one, only when an operator asks for it. */
export const SWITCH_VERSION = 4;

/** A coordinator needs no more. */
export const UNSWITCHED_VERSION = SWITCH_VERSION - 1;

/** A new log is made with the switched columns, so that its account needs no right to alter a table. */
const migrationsWith = (columns: Columns): readonly Migration[] => [
  {
    oldestProgram: 1,
    sqlite: [
      `CREATE TABLE IF NOT EXISTS tercet_transaction (
        id TEXT NOT NULL PRIMARY KEY, version INTEGER NOT NULL, status TEXT NOT NULL, stuck INTEGER NOT NULL,
        due_ms INTEGER NOT NULL, kind TEXT NOT NULL, service TEXT NOT NULL, given_key BLOB, held_key BLOB,
        created_ms INTEGER NOT NULL, ${columns.state} TEXT NOT NULL
      ) STRICT`,
      'CREATE UNIQUE INDEX IF NOT EXISTS tercet_by_key ON tercet_transaction (held_key) WHERE held_key IS NOT NULL',
      'CREATE INDEX IF NOT EXISTS tercet_by_status ON tercet_transaction (status, due_ms)',
      `CREATE TABLE IF NOT EXISTS tercet_work (
        transaction_id TEXT NOT NULL, queue TEXT NOT NULL, due_ms INTEGER NOT NULL, PRIMARY KEY (transaction_id, queue)
      ) STRICT, WITHOUT ROWID`,
      'CREATE INDEX IF NOT EXISTS tercet_by_queue ON tercet_work (queue, due_ms)',
    ],
    mysql: [
      `CREATE TABLE IF NOT EXISTS tercet_transaction (
        id CHAR(36) ${ASCII} NOT NULL PRIMARY KEY, version BIGINT NOT NULL, writer BIGINT NOT NULL,
        status VARCHAR(32) ${ASCII} NOT NULL, stuck TINYINT NOT NULL, due_ms BIGINT NOT NULL,
        kind VARCHAR(100) ${ASCII} NOT NULL, service VARCHAR(100) ${ASCII} NOT NULL,
        given_key VARBINARY(255), held_key VARBINARY(356), created_ms BIGINT NOT NULL,
        ${columns.state} LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL,
        UNIQUE KEY tercet_by_key (held_key), KEY tercet_by_status (status, due_ms)
      ) ENGINE = InnoDB ROW_FORMAT = DYNAMIC`,
      `CREATE TABLE IF NOT EXISTS tercet_work (
        transaction_id CHAR(36) ${ASCII} NOT NULL, queue VARBINARY(255) NOT NULL, due_ms BIGINT NOT NULL,
        PRIMARY KEY (transaction_id, queue), KEY tercet_by_queue (queue, due_ms)
      ) ENGINE = InnoDB ROW_FORMAT = DYNAMIC`,
    ],
    postgres: [
      `CREATE TABLE IF NOT EXISTS tercet_transaction (
        id text COLLATE "C" PRIMARY KEY, version bigint NOT NULL, status text COLLATE "C" NOT NULL,
        stuck smallint NOT NULL, due_ms bigint NOT NULL, kind text NOT NULL, service text NOT NULL,
        given_key bytea, held_key bytea, created_ms bigint NOT NULL, ${columns.state} text NOT NULL
      ) WITH (${VACUUM_OFTEN})`,
      'CREATE UNIQUE INDEX IF NOT EXISTS tercet_by_key ON tercet_transaction (held_key) WHERE held_key IS NOT NULL',
      'CREATE INDEX IF NOT EXISTS tercet_by_status ON tercet_transaction (status, due_ms)',
      `CREATE TABLE IF NOT EXISTS tercet_work (
        transaction_id text COLLATE "C", queue text COLLATE "C", due_ms bigint NOT NULL,
        PRIMARY KEY (transaction_id, queue)
      ) WITH (${VACUUM_OFTEN})`,
      'CREATE INDEX IF NOT EXISTS tercet_by_queue ON tercet_work (queue, due_ms)',
    ],
  },
  { oldestProgram: 1, ...MESSAGE_TABLES },
  { oldestProgram: 1, ...operatorTables(columns) },
  { oldestProgram: SWITCH_VERSION, ...DELTA_TABLE },
  { oldestProgram: SWITCH_VERSION, ...SCHEDULE_TABLE },
  { oldestProgram: SWITCH_VERSION, ...INCIDENT_TABLES },
];

export const PROGRAM_VERSION = migrationsWith(FIRST_COLUMNS).length;

const META_TABLE = `CREATE TABLE IF NOT EXISTS tercet_meta (
  id INTEGER NOT NULL PRIMARY KEY, log_id CHAR(16) NOT NULL,
  schema_version INTEGER NOT NULL, oldest_program INTEGER NOT NULL
)`;

/** A script leaves the identity to the database, since two logs that were made by one script must not share it. */
const RANDOM_IDENTITY = {
  sqlite: 'lower(hex(randomblob(8)))',
  mysql: 'LEFT(SHA2(CONCAT(UUID(), RAND()), 256), 16)',
  postgres: "left(encode(sha256(convert_to(gen_random_uuid()::text, 'UTF8')), 'hex'), 16)",
};

const RETRY_DELAY_MAX_MS = 50;

/** A rename that waits for a long reader, such as a backup, holds up every write behind it. So it gives up soon. */
const BRIEF_WAIT: Record<Dialect, readonly string[]> = {
  sqlite: [],
  mysql: ['SET SESSION lock_wait_timeout = 1'],
  postgres: ["SET LOCAL lock_timeout = '1s'"],
};

const EXCLUDE_OLDER = `UPDATE tercet_meta SET oldest_program = ${SWITCH_VERSION}
  WHERE id = 1 AND oldest_program < ${SWITCH_VERSION}`;

interface Meta {
  log_id: string;
  schema_version: number;
  oldest_program: number;
}

export async function schemaVersion(driver: Driver, session: LogSession): Promise<number> {
  return (await readMeta(driver, session))?.schema_version ?? 0;
}

/** A script that does what `migrate` would. It is harmless to repeat, though the switch's renames then fail. */
export function migrationSql(dialect: Dialect, fromVersion: number, toVersion = PROGRAM_VERSION): string {
  checkInteger('The version to migrate from', fromVersion, 0, Number.MAX_SAFE_INTEGER);
  const statements = migrationsWith(FIRST_COLUMNS).flatMap((migration, version) => {
    if (version < fromVersion || version >= toVersion) return [];
    const changes =
      version === UNSWITCHED_VERSION
        ? [...beforeRenames(dialect), ...stillToRename(FIRST_COLUMNS).map(renameOf)]
        : migration[dialect];
    return [...changes, versionChange(version, migration.oldestProgram)];
  });
  if (fromVersion === 0) statements.unshift(metaTable(dialect), metaRow(dialect, RANDOM_IDENTITY[dialect], 0));
  return statements
    .map((statement) => `${statement.replace(/\n +(?=(\)?))/g, (_, end) => (end ? '\n' : '\n  '))};\n`)
    .join('');
}

/** The log's identity, if a coordinator can run on it, and whether `migrateLog` has nothing to do. Changes nothing. */
export async function examineLog(driver: Driver, session: LogSession): Promise<{ logId?: string; isCurrent: boolean }> {
  const meta = await readMeta(driver, session);
  if (!meta || meta.schema_version < UNSWITCHED_VERSION) return { isCurrent: false };
  return { logId: meta.log_id, isCurrent: !(await nextMigration(driver, session, meta)) };
}

/** Brings the log up to date, and returns its identity. It renames nothing, so it leaves a switch to `switchLog`. */
export function migrateLog(driver: Driver, session: LogSession): Promise<string> {
  return untilUnraced(driver, async () => {
    for (;;) {
      const meta = await readMeta(driver, session);
      if (!meta) {
        await createMeta(driver.dialect, session);
        continue;
      }
      const next = await nextMigration(driver, session, meta);
      if (!next) return meta.log_id;
      await session.changeSchema(next[driver.dialect.name]);
      await session.execute(versionChange(meta.schema_version, Math.max(next.oldestProgram, meta.oldest_program)));
    }
  });
}

/** If this fails before its first rename, older coordinators go on as before. It goes on from wherever it was cut short. */
export async function switchLog(driver: Driver, session: LogSession): Promise<void> {
  const { name } = driver.dialect;
  await untilUnraced(driver, () => session.changeSchema(beforeRenames(name)));
  await untilUnraced(driver, () => rename(driver, session, 'state'));
  // An older coordinator that started now would seem well, and fail every request.
  await untilUnraced(driver, () => session.execute(EXCLUDE_OLDER));
  await untilUnraced(driver, () => rename(driver, session, 'stamp'));
  await migrateLog(driver, session);
}

function beforeRenames(dialect: Dialect): string[] {
  return dialect === 'postgres' ? [...DELTA_TABLE[dialect], copyPostgresGrants('tercet_delta')] : DELTA_TABLE[dialect];
}

async function rename(driver: Driver, session: LogSession, column: keyof Columns): Promise<void> {
  const isDue = async (): Promise<boolean> => stillToRename(await readColumns(driver, session)).includes(column);
  if (!(await isDue())) return;
  await session.changeSchema([...BRIEF_WAIT[driver.dialect.name], renameOf(column)]).catch(async (error: unknown) => {
    // Another command may have just made it.
    if (driver.diagnose(error).kind !== 'missingColumn' || (await isDue())) throw error;
  });
}

async function nextMigration(driver: Driver, session: LogSession, meta: Meta): Promise<Migration | undefined> {
  const version = meta.schema_version;
  if (version === UNSWITCHED_VERSION && stillToRename(await readColumns(driver, session)).length > 0) return undefined;
  return migrationsWith(meta.oldest_program < SWITCH_VERSION ? FIRST_COLUMNS : SWITCHED_COLUMNS)[version];
}

/** Repeats a step after each race that it loses. */
export async function untilUnraced<T>(driver: Driver, step: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await step();
    } catch (error) {
      if (driver.diagnose(error).kind !== 'conflict') throw error;
      await sleep(randomInt(RETRY_DELAY_MAX_MS));
    }
  }
}

/** It excludes older programs from the start, which also tells each node that races to create it that it is new. */
async function createMeta({ name }: SqlDialect, session: LogSession): Promise<void> {
  await session.changeSchema([metaTable(name)]);
  await session.execute(metaRow(name, `'${randomBytes(8).toString('hex')}'`, SWITCH_VERSION));
}

function metaTable(dialect: Dialect): string {
  return dialect === 'mysql' ? `${META_TABLE} ENGINE = InnoDB` : META_TABLE;
}

function metaRow(dialect: Dialect, logId: string, oldestProgram: number): string {
  return `INSERT INTO tercet_meta (id, log_id, schema_version, oldest_program)
    VALUES (1, ${logId}, 0, ${oldestProgram})
    ${dialectNamed(dialect).skipExisting('id')}`;
}

function versionChange(fromVersion: number, oldestProgram: number): string {
  return `UPDATE tercet_meta SET schema_version = ${fromVersion + 1}, oldest_program = ${oldestProgram}
    WHERE id = 1 AND schema_version = ${fromVersion}`;
}

async function readMeta(driver: Driver, session: LogSession): Promise<Meta | undefined> {
  const [meta] = await session
    .query<Meta>('SELECT log_id, schema_version, oldest_program FROM tercet_meta WHERE id = 1')
    .catch((error: unknown) => {
      if (driver.diagnose(error).kind === 'missingTable') return [];
      throw error;
    });
  if (meta && meta.oldest_program > PROGRAM_VERSION) {
    throw new TercetError(
      'CONFLICT',
      `A newer release of Tercet has upgraded this log. It needs a program of log version ${meta.oldest_program} ` +
        `or later, and this one is of version ${PROGRAM_VERSION}. Upgrade the tercet package.`,
    );
  }
  return meta;
}
