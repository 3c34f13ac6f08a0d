// One row for each line that is in use. Every write is conditional on the version read, so none relies on a lock.
import type { Random } from '../../kit/environment.js';
import { newIdentity } from '../../model/ids.js';
import { TIMEOUT_MAX_MS } from '../../model/limits.js';
import type { Dialect, SqlDialect } from '../../sql/dialect.js';
import { dialectNamed } from '../../sql/dialects.js';
import { statementsAfter, type TableSet } from '../../sql/migrator.js';
import type { SqlRunner } from '../../sql/runner.js';
import { insertNew } from '../barrier/barrier.js';
import type { Usage } from './rule.js';

/** The length of the digest that names a gate or a line. */
export const DIGEST_CHARS = 22;

/** The longest `perMs`: nothing in a row that has been overdue for this long still counts. */
const ABANDONED_MS = TIMEOUT_MAX_MS;
const PURGE_ROWS = 100;

export const LIMIT_TABLES: TableSet = {
  title: 'The tables for concurrency and rate',
  tables: ['tercet_limit'],
  versionRow: 'limit_schema_version',
  oldestProgramRow: 'limit_oldest_program',
  migrations: [{ oldestProgram: 1, steps: firstTables }],
  remedyIfMissing: ({ name }) =>
    `Turn createTables on, or run the statements of limitsDdl('${name}') in a migration:\n${limitsDdl(name).join(';\n')};`,
};

/**
 * The statements that create the table which `concurrency` and `rate` need, for teams that run their own migrations and
 * set `createTables: false`. Run them after those of `barrierDdl`. Each is safe to run again. `mysql` covers MariaDB.
 *
 * @example
 * for (const sql of limitsDdl('postgres')) await knex.raw(sql);
 */
export function limitsDdl(dialect: Dialect): string[] {
  return statementsAfter(0, LIMIT_TABLES, dialectNamed(dialect));
}

export interface StoredUsage {
  /** Random, so that a row which is deleted and made again is not taken for the same. */
  readonly version: string;
  readonly usage: Usage;
  readonly dueMs: number;
}

/** The rows of one gate. */
export class LimitTable {
  constructor(
    private readonly gate: string,
    private readonly dialect: SqlDialect,
    private readonly random: Random,
  ) {}

  async read(sql: SqlRunner, lines: readonly string[]): Promise<{ nowMs: number; stored: Map<string, StoredUsage> }> {
    const anyLine = lines.map(() => 'line = ?').join(' OR ');
    const { rows } = await sql.query(
      `SELECT line, version, due_ms, state, ${this.dialect.nowMs} AS now_ms FROM tercet_limit WHERE ${anyLine}`,
      lines,
    );
    const [timed] = rows.length > 0 ? rows : (await sql.query(`SELECT ${this.dialect.nowMs} AS now_ms`)).rows;
    const stored = rows.map(({ line, version, due_ms: dueMs, state }): [string, StoredUsage] => {
      const usage = JSON.parse(Buffer.from(state as Uint8Array).toString()) as Usage;
      return [String(line), { version: String(version), usage, dueMs: Number(dueMs) }];
    });
    return { nowMs: Number(timed?.now_ms), stored: new Map(stored) };
  }

  /** Says whether the row was still as `before`. With no `dueMs` it is deleted. */
  async write(
    sql: SqlRunner,
    line: string,
    before: StoredUsage | undefined,
    { usage, dueMs }: { usage: Usage; dueMs: number | undefined },
  ): Promise<boolean> {
    const ifUnchanged = async (
      change: string,
      values: (string | number | Buffer)[],
      version: string,
    ): Promise<boolean> =>
      (await sql.query(`${change} WHERE line = ? AND version = ?`, [...values, line, version])).affected > 0;
    if (dueMs === undefined) return !before || ifUnchanged('DELETE FROM tercet_limit', [], before.version);
    const values = [newIdentity(this.random), dueMs, Buffer.from(JSON.stringify(usage))];
    if (before)
      return ifUnchanged('UPDATE tercet_limit SET version = ?, due_ms = ?, state = ?', values, before.version);
    const insert = 'INSERT INTO tercet_limit (line, gate, version, due_ms, state) VALUES (?, ?, ?, ?, ?)';
    return (await insertNew(sql, this.dialect, insert, [line, this.gate, ...values])) > 0;
  }

  async findOverdue(sql: SqlRunner, limit: number): Promise<string[]> {
    const { rows } = await sql.query(
      `SELECT line FROM tercet_limit WHERE gate = ? AND due_ms < ${this.dialect.nowMs} ORDER BY due_ms LIMIT ${limit}`,
      [this.gate],
    );
    return rows.map(({ line }) => String(line));
  }

  async listAfter(sql: SqlRunner, line: string, limit: number): Promise<string[]> {
    const { rows } = await sql.query(
      `SELECT line FROM tercet_limit WHERE gate = ? AND line > ? ORDER BY line LIMIT ${limit}`,
      [this.gate, line],
    );
    return rows.map(({ line }) => String(line));
  }
}

/** Deletes rows that no gate has come back for, as when a handler was renamed or removed. Says whether there may be more. */
export async function purgeAbandoned(sql: SqlRunner, dialect: SqlDialect): Promise<boolean> {
  const { rows } = await sql.query(
    `SELECT line, version FROM tercet_limit WHERE due_ms + ${ABANDONED_MS} < ${dialect.nowMs} LIMIT ${PURGE_ROWS}`,
  );
  for (const { line, version } of rows) {
    await sql.query('DELETE FROM tercet_limit WHERE line = ? AND version = ?', [String(line), String(version)]);
  }
  return rows.length === PURGE_ROWS;
}

function firstTables(dialect: SqlDialect): string[] {
  const { ascii, bytes } = dialect.types;
  const columns = [
    `line ${ascii(DIGEST_CHARS)} NOT NULL`,
    `gate ${ascii(DIGEST_CHARS)} NOT NULL`,
    `version ${ascii(16)} NOT NULL`,
    'due_ms BIGINT NOT NULL',
    `state ${bytes} NOT NULL`,
    'PRIMARY KEY (line)',
  ];
  return dialect.createTable({ name: 'tercet_limit', columns, indexes: { due: 'gate, due_ms' } });
}
