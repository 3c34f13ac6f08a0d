// A whole batch, queues and deltas included, as one prepared statement.
import type { QueryConfig } from 'pg';
import type { LogWrite } from './port.js';
import { claimedKey, wholeMs } from './records.js';
import type { Columns } from './second-format.js';

const TEXT_OID = 25;
const BYTEA_OID = 17;

// The plan is made once, perhaps on empty tables, so the statement leaves the planner no choice. A join on
// `= ANY (ARRAY[...])` can only probe the primary key, and `IN (...) IS TRUE` is always a hashed look-up.
const statementWith = (state: Columns['state'], more = ''): string => `
  WITH updated AS (
    UPDATE tercet_transaction AS stored
    SET version = given.version, status = given.status, stuck = given.stuck, due_ms = given.due_ms, ${state} = given.state
    FROM unnest($1::text[], $2::text[], $3::smallint[], $4::bigint[], $5::text[], $6::bigint[], $7::boolean[])
      AS given (id, status, stuck, due_ms, state, version, replaces_queues)
    WHERE stored.id = ANY (ARRAY[given.id]) AND stored.version = given.version - 1
    RETURNING stored.id, given.replaces_queues
  ), inserted AS (
    INSERT INTO tercet_transaction (id, status, stuck, due_ms, ${state}, kind, service, given_key, held_key, created_ms, version)
    SELECT *, 1 FROM unnest($8::text[], $9::text[], $10::smallint[], $11::bigint[], $12::text[],
      $13::text[], $14::text[], $15::bytea[], $16::bytea[], $17::bigint[])
    ON CONFLICT DO NOTHING
    RETURNING id
  ), made AS (
    SELECT id FROM updated UNION ALL SELECT id FROM inserted
  ), entries AS (
    SELECT * FROM unnest($18::text[], $19::text[], $20::bigint[]) AS entry (id, queue, due_ms)
    WHERE (id IN (SELECT id FROM made)) IS TRUE
  ), dequeued AS (
    DELETE FROM tercet_work USING updated
    WHERE replaces_queues AND transaction_id = ANY (ARRAY[updated.id])
      AND transaction_id || queue NOT IN (SELECT id || queue FROM entries)
  ), enqueued AS (
    INSERT INTO tercet_work (transaction_id, queue, due_ms) SELECT * FROM entries
    ON CONFLICT (transaction_id, queue) DO UPDATE SET due_ms = excluded.due_ms
    WHERE tercet_work.due_ms <> excluded.due_ms
  )${more}
  SELECT string_agg(id, ',') AS ids FROM made`;

const DELTAS = `, chained AS (
    SELECT * FROM unnest($21::text[], $22::bigint[], $23::text[], $24::boolean[]) AS given (id, version, body, drops)
    WHERE (id IN (SELECT id FROM made)) IS TRUE
  ), dropped AS (
    DELETE FROM tercet_delta AS stored USING (SELECT id, version FROM chained WHERE drops OFFSET 0) AS dropping
    WHERE stored.transaction_id = ANY (ARRAY[dropping.id]) AND stored.version + 0 < dropping.version
  ), added AS (
    INSERT INTO tercet_delta (transaction_id, version, body) SELECT id, version, body FROM chained WHERE body IS NOT NULL
    ON CONFLICT (transaction_id, version) DO UPDATE SET body = excluded.body
  )`;

/** A batch of small transactions does not pay for the deltas. */
const STATEMENTS = {
  state: { name: 'tercet_write', text: statementWith('state') },
  head: { name: 'tercet_write_heads', text: statementWith('head') },
  deltas: { name: 'tercet_write_deltas', text: statementWith('head', DELTAS) },
};

export function writeQuery(writes: readonly LogWrite[], { state }: Columns): QueryConfig {
  const updates = writes.filter(({ version }) => version > 1);
  const inserts = writes.filter(({ version }) => version === 1);
  const entries = writes.flatMap(({ id, queues = [] }) => queues.map(({ queue, dueMs }) => ({ id, queue, dueMs })));
  const values = [
    ...changingColumns(updates),
    plainArray(updates, ({ version }) => version),
    plainArray(updates, ({ queues }) => queues !== undefined),
    ...changingColumns(inserts),
    binaryArray(TEXT_OID, inserts, ({ origin }) => origin?.kind),
    binaryArray(TEXT_OID, inserts, ({ origin }) => origin?.service),
    binaryArray(BYTEA_OID, inserts, ({ origin }) => origin?.key),
    binaryArray(BYTEA_OID, inserts, claimedKey),
    plainArray(inserts, ({ origin }) => wholeMs(origin?.createdMs ?? 0)),
    plainArray(entries, ({ id }) => id),
    binaryArray(TEXT_OID, entries, ({ queue }) => queue),
    plainArray(entries, ({ dueMs }) => wholeMs(dueMs)),
  ];
  const chained = writes.filter(({ delta, dropsDeltas }) => delta !== undefined || dropsDeltas);
  if (chained.length === 0) return { ...STATEMENTS[state], values };
  values.push(
    plainArray(chained, ({ id }) => id),
    plainArray(chained, ({ version }) => version),
    binaryArray(TEXT_OID, chained, ({ delta }) => delta),
    plainArray(chained, ({ dropsDeltas = false }) => dropsDeltas),
  );
  return { ...STATEMENTS.deltas, values };
}

function changingColumns(writes: readonly LogWrite[]): (string | Buffer)[] {
  return [
    plainArray(writes, ({ id }) => id),
    plainArray(writes, ({ status }) => status),
    plainArray(writes, ({ stuck }) => Number(stuck)),
    plainArray(writes, ({ dueMs }) => wholeMs(dueMs)),
    binaryArray(TEXT_OID, writes, ({ state }) => state),
  ];
}

/** For values that are known to need no quoting. */
function plainArray<T>(items: readonly T[], valueOf: (item: T) => string | number | boolean): string {
  return `{${items.map(valueOf).join()}}`;
}

/** The binary form of an array spares both sides the escaping of every quote in the JSON. */
function binaryArray<T>(oid: number, items: readonly T[], valueOf: (item: T) => string | Buffer | undefined): Buffer {
  const values = items.map(valueOf);
  const dimensions = 1;
  const hasNulls = Number(values.includes(undefined));
  const firstIndex = 1;
  const header = [dimensions, hasNulls, oid, values.length, firstIndex];
  const size = values.reduce((sum, value) => sum + 4 + Buffer.byteLength(value ?? ''), header.length * 4);
  const array = Buffer.allocUnsafe(size);
  let offset = 0;
  for (const field of header) offset = array.writeInt32BE(field, offset);
  for (const value of values) {
    const length = typeof value === 'string' ? array.write(value, offset + 4) : value?.copy(array, offset + 4);
    offset = array.writeInt32BE(length ?? -1, offset) + (length ?? 0);
  }
  return array;
}
