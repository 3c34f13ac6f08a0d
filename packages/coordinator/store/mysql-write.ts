// The statements of a batch on MySQL and MariaDB, which cannot say which rows a statement changed. Each batch stamps
// its rows with a random `writer`, by which later statements know them.
import { MYSQL } from '../../sql/mysql.js';
import type { LogWrite } from './port.js';
import { claimedKey, wholeMs } from './records.js';
import type { Columns } from './second-format.js';

/**
 * Inserts and updates share one INSERT, so an update whose row was purged inserts one. An update's status is sent
 * behind this mark, which only a real update removes. A row that keeps it is a ghost, which nothing reads or updates.
 */
const GHOST_MARK = '~';
export const IS_GHOST = `status LIKE '${GHOST_MARK}%'`;

/** Newer MariaDB gives a word in place of the number. */
export const IS_READ_ONLY = "CONCAT(@@global.read_only) NOT IN ('0', 'OFF')";

// The id is compared because the row that an insert meets may be another's, which holds the key.
const FOLLOWS = `version = VALUES(version) - 1 AND id = VALUES(id) AND NOT ${IS_GHOST}`;

const AROUND_ROWS = { state: aroundRows('state'), head: aroundRows('head') };

function aroundRows(state: Columns['state']): { insert: string; orUpdate: string } {
  // The version is last because each assignment sees those before it.
  const assignments = ['writer', 'stuck', 'due_ms', state, 'status', 'version'].map((column) => {
    const value = column === 'status' ? 'SUBSTRING(VALUES(status), 2)' : `VALUES(${column})`;
    return `${column} = IF(${FOLLOWS}, ${value}, ${column})`;
  });
  const columns = `id,version,writer,stuck,due_ms,${state},status,kind,service,given_key,held_key,created_ms`;
  return {
    insert: `INSERT INTO tercet_transaction (${columns}) VALUES `,
    orUpdate: ` ON DUPLICATE KEY UPDATE ${assignments.join()}`,
  };
}

function bytesOrNull(value: Buffer | undefined): string {
  return value ? MYSQL.bytes(value) : 'NULL';
}

export function upsert(writes: readonly LogWrite[], writer: number, { state }: Columns): string {
  const { insert, orUpdate } = AROUND_ROWS[state];
  // read_only does not bind an administrator, so the statement fails itself, by a NULL where none may be.
  const guardedWriter = `IF(${IS_READ_ONLY},NULL,${writer})`;
  return insert + writes.map((write, index) => rowOf(write, index === 0 ? guardedWriter : writer)).join() + orUpdate;
}

/** The server counts 1 for a row inserted and 2 for a row updated. A write that is not made counts for less. */
export function affectedIfAllMade(writes: readonly LogWrite[]): number {
  return writes.reduce((sum, { version }) => sum + (version === 1 ? 1 : 2), 0);
}

/** Follows the upsert in its transaction, and touches only the deltas of the writes that it made. */
export function deltaChanges(writes: readonly LogWrite[], writer: number): string[] {
  const dropping = writes.filter(({ dropsDeltas }) => dropsDeltas);
  const statements = dropping.length > 0 ? [deleteFor(dropping, writer, 'tercet_delta')] : [];
  const adding = writes.filter(({ delta }) => delta !== undefined);
  if (adding.length > 0) {
    // As bytes, since the two forms of a literal can differ in collation.
    const bodies = adding.map(({ id, delta = '' }) => `WHEN '${id}' THEN CAST(${MYSQL.text(delta)} AS BINARY)`);
    statements.push(
      `INSERT INTO tercet_delta (transaction_id, version, body) SELECT id, version, CASE id ${bodies.join(' ')} END
      FROM tercet_transaction FORCE INDEX (PRIMARY) WHERE id IN (${idList(adding)}) AND ${madeBy(writer)}
      ON DUPLICATE KEY UPDATE body = VALUES(body)`,
    );
  }
  return statements;
}

/** The same, for their queues. */
export function queueChanges(writes: readonly LogWrite[], writer: number): string[] {
  const replaced = writes.filter(({ version, queues }) => version > 1 && queues);
  const statements = replaced.length > 0 ? [deleteFor(replaced, writer, 'tercet_work')] : [];
  const entries = writes.flatMap(({ id, queues = [] }) =>
    queues.map(({ queue, dueMs }) => [id, queue, wholeMs(dueMs)]),
  );
  if (entries.length > 0) {
    statements.push(
      `INSERT INTO tercet_work (transaction_id, queue, due_ms) SELECT entry.id, entry.queue, entry.due_ms
      FROM JSON_TABLE(${MYSQL.text(JSON.stringify(entries))}, '$[*]' COLUMNS (
        id CHAR(36) CHARACTER SET ascii COLLATE ascii_bin PATH '$[0]',
        queue VARCHAR(255) CHARACTER SET ascii COLLATE ascii_bin PATH '$[1]',
        due_ms BIGINT PATH '$[2]'
      )) AS entry STRAIGHT_JOIN tercet_transaction FORCE INDEX (PRIMARY) ON tercet_transaction.id = entry.id
      WHERE ${madeBy(writer)}`,
    );
  }
  return statements;
}

export function findWritten(writes: readonly LogWrite[], writer: number): string {
  return `SELECT id, ${IS_GHOST} AS ghost FROM tercet_transaction WHERE id IN (${idList(writes)}) AND writer = ${writer}`;
}

export function deleteGhosts(rows: readonly { id: string }[]): string {
  return `DELETE tercet_transaction FROM tercet_transaction FORCE INDEX (PRIMARY)
    WHERE id IN (${idList(rows)}) AND ${IS_GHOST}`;
}

function madeBy(writer: number): string {
  return `writer = ${writer} AND NOT ${IS_GHOST}`;
}

function deleteFor(writes: readonly LogWrite[], writer: number, table: string): string {
  return `DELETE ${table} FROM tercet_transaction FORCE INDEX (PRIMARY)
    STRAIGHT_JOIN ${table} FORCE INDEX (PRIMARY) ON transaction_id = id WHERE id IN (${idList(writes)}) AND ${madeBy(writer)}`;
}

function rowOf(write: LogWrite, writer: number | string): string {
  const { id, version, status, origin } = write;
  const start = `('${id}',${version},${writer},${Number(write.stuck)},${wholeMs(write.dueMs)},${MYSQL.text(write.state)}`;
  if (version > 1 || !origin) return `${start},'${GHOST_MARK}${status}','','',NULL,NULL,0)`;
  const names = `${MYSQL.text(origin.kind)},${MYSQL.text(origin.service)}`;
  const givenKey = bytesOrNull(origin.key === undefined ? undefined : Buffer.from(origin.key));
  return `${start},'${status}',${names},${givenKey},${bytesOrNull(claimedKey(write))},${wholeMs(origin.createdMs)})`;
}

function idList(rows: readonly { id: string }[]): string {
  return rows.map(({ id }) => `'${id}'`).join();
}
