// Migration 4, the switch. It adds the table of deltas, and shuts out the coordinators that cannot read them.
//
// Those check the log's version only when they open it, so one that is frozen would go on afterwards. The switch
// therefore renames two columns, and the database itself refuses whatever they send next.
import type { Driver, LogSession } from './driver.js';

const ASCII = 'CHARACTER SET ascii COLLATE ascii_bin';

export const DELTA_TABLE = {
  sqlite: [
    `CREATE TABLE IF NOT EXISTS tercet_delta (
      transaction_id TEXT NOT NULL, version INTEGER NOT NULL, body TEXT NOT NULL, PRIMARY KEY (transaction_id, version)
    ) STRICT`,
  ],
  mysql: [
    `CREATE TABLE IF NOT EXISTS tercet_delta (
      transaction_id CHAR(36) ${ASCII} NOT NULL, version BIGINT NOT NULL,
      body LONGTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL, PRIMARY KEY (transaction_id, version)
    ) ENGINE = InnoDB ROW_FORMAT = DYNAMIC`,
  ],
  postgres: [
    `CREATE TABLE IF NOT EXISTS tercet_delta (
      transaction_id text COLLATE "C", version bigint, body text NOT NULL, PRIMARY KEY (transaction_id, version)
    ) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 5000)`,
  ],
};

/**
 * Whoever may use the transactions may use this table. PostgreSQL grants by table, and the account that switches a log
 * is often not the coordinators'.
 */
export const copyPostgresGrants = (table: string): string => `DO $$ DECLARE given record; BEGIN FOR given IN
  SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS account
  FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE pg_class.oid = 'tercet_transaction'::regclass
  LOOP EXECUTE format('GRANT %s ON ${table} TO %s', given.privilege_type, given.account); END LOOP; END $$`;

/** What the two columns are called in a log. */
export interface Columns {
  /** Every read and write of a transaction names it. Its rename is the moment of the switch. */
  readonly state: 'state' | 'head';
  /** Every recovery scan names it, and a coordinator that cannot scan sends its services to another. */
  readonly stamp: 'stamp' | 'mark';
}

export const FIRST_COLUMNS: Columns = { state: 'state', stamp: 'stamp' };
export const SWITCHED_COLUMNS: Columns = { state: 'head', stamp: 'mark' };

const TABLES: Record<keyof Columns, string> = { state: 'tercet_transaction', stamp: 'tercet_pause' };

export function isSwitched({ state }: Columns): boolean {
  return state === SWITCHED_COLUMNS.state;
}

/** In the order in which the switch renames them. */
export function stillToRename(columns: Columns): (keyof Columns)[] {
  return (['state', 'stamp'] as const).filter((column) => columns[column] !== SWITCHED_COLUMNS[column]);
}

export function renameOf(column: keyof Columns): string {
  return `ALTER TABLE ${TABLES[column]} RENAME COLUMN ${column} TO ${SWITCHED_COLUMNS[column]}`;
}

/** MySQL cannot rename both in one commit, so each is looked up by itself. */
export async function readColumns(driver: Driver, session: LogSession): Promise<Columns> {
  async function nameOf<Column extends keyof Columns>(column: Column): Promise<Columns[Column]> {
    try {
      await session.query(`SELECT ${SWITCHED_COLUMNS[column]} FROM ${TABLES[column]} WHERE 1 = 0`);
      return SWITCHED_COLUMNS[column];
    } catch (error) {
      if (driver.diagnose(error).kind !== 'missingColumn') throw error;
      return FIRST_COLUMNS[column];
    }
  }
  // In the reverse order of the renames, so that a renamed stamp is never seen with an unswitched state.
  const stamp = await nameOf('stamp');
  return { state: await nameOf('state'), stamp };
}
