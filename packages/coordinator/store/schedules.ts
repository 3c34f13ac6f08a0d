// Migration 5, and the store on its table: one row for each schedule, written on condition of its version.
import { TercetError } from '../../kit/errors.js';
import type { Schedule } from '../../model/schedule.js';
import type { SqlDialect } from '../../sql/dialect.js';
import { copyPostgresGrants } from './second-format.js';
import { binary, texts, type WithStatements } from './statements.js';
import { isText, storedObject } from './stored-json.js';

export const SCHEDULE_TABLE = {
  sqlite: [
    `CREATE TABLE IF NOT EXISTS tercet_schedule (
      service TEXT NOT NULL, name TEXT NOT NULL, version TEXT NOT NULL, details BLOB NOT NULL, PRIMARY KEY (service, name)
    ) STRICT`,
  ],
  mysql: [
    `CREATE TABLE IF NOT EXISTS tercet_schedule (
      service VARBINARY(100) NOT NULL, name VARBINARY(100) NOT NULL, version VARBINARY(16) NOT NULL,
      details MEDIUMBLOB NOT NULL, PRIMARY KEY (service, name)
    ) ENGINE = InnoDB ROW_FORMAT = DYNAMIC`,
  ],
  postgres: [
    `CREATE TABLE IF NOT EXISTS tercet_schedule (
      service text COLLATE "C", name text COLLATE "C", version text NOT NULL, details bytea NOT NULL,
      PRIMARY KEY (service, name)
    )`,
    copyPostgresGrants('tercet_schedule'),
  ],
};

export type ScheduleRef = Pick<Schedule, 'service' | 'name'>;

export interface StoredSchedule {
  readonly schedule: Schedule;
  /** An identity, so that a row which is deleted and made again is not taken for the same. */
  readonly version: string;
}

/** What port.ts says of reads, bounds and errors holds here too. */
export interface ScheduleStore {
  read(ref: ScheduleRef): Promise<StoredSchedule | undefined>;
  /** Says whether the row still had `versionBefore` or, with none, was absent. */
  write(stored: StoredSchedule, versionBefore: string | undefined): Promise<boolean>;
  /** By service and name. It leaves out those that are damaged. */
  list(limit: number): Promise<Schedule[]>;
  delete(ref: ScheduleRef): Promise<boolean>;
}

export class SqlSchedules implements ScheduleStore {
  readonly #run: WithStatements;

  constructor(withStatements: WithStatements) {
    this.#run = withStatements;
  }

  async read(ref: ScheduleRef): Promise<StoredSchedule | undefined> {
    const [row] = await this.#run('others', (sql) =>
      sql.query<{ version: string | Buffer; details: Buffer }>(
        `SELECT version, details FROM tercet_schedule WHERE ${isRow(sql.dialect, ref)}`,
      ),
    );
    if (!row) return undefined;
    const schedule = storedObject(row.details, isSchedule);
    if (schedule) return { schedule, version: String(row.version) };
    const message = `The log's record of ${ref.service}'s schedule ${ref.name} is damaged. Remove it with "tercet schedule delete", and it begins afresh.`;
    throw new TercetError('INTERNAL', message);
  }

  write({ schedule, version }: StoredSchedule, versionBefore: string | undefined): Promise<boolean> {
    return this.#run('others', async (sql) => {
      const { dialect } = sql;
      const details = binary(dialect, JSON.stringify(schedule));
      const statement =
        versionBefore === undefined
          ? `INSERT INTO tercet_schedule (service, name, version, details)
            VALUES (${texts(dialect, [schedule.service, schedule.name, version])}, ${details}) ${dialect.skipExisting('service')}`
          : `UPDATE tercet_schedule SET version = ${dialect.text(version)}, details = ${details}
            WHERE ${isRow(dialect, schedule)} AND version = ${dialect.text(versionBefore)}`;
      return (await sql.attempt(statement)) > 0;
    });
  }

  async list(limit: number): Promise<Schedule[]> {
    const rows = await this.#run('operators', (sql) =>
      sql.query<{ details: Buffer }>(`SELECT details FROM tercet_schedule ORDER BY service, name LIMIT ${limit}`),
    );
    return rows.flatMap(({ details }) => storedObject(details, isSchedule) ?? []);
  }

  delete(ref: ScheduleRef): Promise<boolean> {
    return this.#run(
      'others',
      async (sql) => (await sql.execute(`DELETE FROM tercet_schedule WHERE ${isRow(sql.dialect, ref)}`)) > 0,
    );
  }
}

function isRow(dialect: SqlDialect, { service, name }: ScheduleRef): string {
  return `service = ${dialect.text(service)} AND name = ${dialect.text(name)}`;
}

function isSchedule({ service, name, timetable, saga, doneMs }: Partial<Schedule>): boolean {
  const names = [service, name, timetable?.cron, timetable?.timeZone, saga?.name];
  return names.every(isText) && Array.isArray(saga?.steps) && Number.isFinite(doneMs);
}
