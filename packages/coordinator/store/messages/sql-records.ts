import { randomInt } from 'node:crypto';
import type { Cursor } from '../../../model/message/call-checks.js';
import type { MessageFilter } from '../../../model/message/calls.js';
import { DAMAGED, type MessageRecord, type MessageState } from '../../../model/message/record.js';
import type { SqlDialect } from '../../../sql/dialect.js';
import type { DueEntry, RecordStore, RecordWrite } from './port.js';
import { unindexed } from '../queries.js';
import { WRITER_STAMPS } from '../records.js';
import { binary, lookUpEach, type Statements, texts, type WithStatements } from '../statements.js';
import { isOptionalText, isText, storedObject } from '../stored-json.js';

type Integer = number | string;

interface Row {
  id: string;
  version: Integer;
  state: MessageState;
  due_ms: Integer;
  created_ms: Integer;
  queue: string;
  producer: string | Buffer;
  business_type: Buffer | null;
  business_key: Buffer | null;
  body_bytes: number;
  fields: Buffer;
  /** JSON of what no query looks at. Keys that a newer release has added are kept. */
  details: Buffer;
}

const COLUMNS =
  'id, version, state, due_ms, created_ms, queue, producer, business_type, business_key, body_bytes, fields, details';

const LOST_DETAILS = {
  dataType: 'application/octet-stream',
  digest: '',
  sendCount: 0,
  checkCount: 0,
  roundSends: 0,
  failures: 0,
};

export class SqlMessageRecords implements RecordStore {
  readonly #run: <T>(work: (sql: Statements) => Promise<T>) => Promise<T>;
  readonly #withStatements: WithStatements;

  constructor(withStatements: WithStatements) {
    this.#withStatements = withStatements;
    this.#run = (work) => withStatements('messages', work);
  }

  async read(ids: readonly string[]): Promise<MessageRecord[]> {
    return (await this.#select<Row>(COLUMNS, ids)).map(recordOf);
  }

  async readBodies(ids: readonly string[]): Promise<Map<string, Uint8Array>> {
    const rows = await this.#select<{ id: string; body: Buffer }>('id, body', ids);
    return new Map(rows.map(({ id, body }) => [id, body]));
  }

  write(writes: readonly RecordWrite[]): Promise<Set<string>> {
    // Every coordinator locks rows in the same order, which leaves few deadlocks.
    const sorted = writes.toSorted((first, second) => (first.record.id < second.record.id ? -1 : 1));
    const inserts = sorted.filter(({ record }) => record.version === 1);
    const updates = sorted.filter(({ record }) => record.version > 1);
    const writer = randomInt(WRITER_STAMPS);
    return this.#run(async (sql) => {
      let changed = 0;
      if (inserts.length > 0) changed += await sql.attempt(insertion(sql.dialect, inserts, writer));
      if (updates.length > 0) changed += await sql.attempt(update(sql.dialect, updates, writer));
      const ids = sorted.map(({ record }) => record.id);
      if (changed === ids.length) return new Set(ids);
      const made = await sql.query<{ id: string }>(
        `SELECT id FROM tercet_message WHERE id IN (${texts(sql.dialect, ids)}) AND writer = ${writer}`,
      );
      return new Set(made.map(({ id }) => id));
    });
  }

  async delete(id: string): Promise<void> {
    await this.#run((sql) => sql.execute(`DELETE FROM tercet_message WHERE id = ${sql.dialect.text(id)}`));
  }

  async deleteVersion({ id, version }: Pick<MessageRecord, 'id' | 'version'>): Promise<boolean> {
    const deleted = await this.#run((sql) =>
      sql.attempt(`DELETE FROM tercet_message WHERE id = ${sql.dialect.text(id)} AND version = ${version}`),
    );
    return deleted > 0;
  }

  async earliest(dueIndex: string, limit: number): Promise<DueEntry[]> {
    const rows = await this.#run((sql) =>
      sql.query<Row>(
        `SELECT id, due_ms, body_bytes ${inDueIndex(sql.dialect, sql.dialect.text(dueIndex))} LIMIT ${limit}`,
      ),
    );
    return rows.map((row) => ({ id: row.id, dueMs: Number(row.due_ms), bodyBytes: row.body_bytes }));
  }

  async firstDue(dueIndexes: readonly string[]): Promise<Map<string, number>> {
    const found = await this.#run((sql) =>
      lookUpEach(sql, dueIndexes, (literal) => `due_ms AS value ${inDueIndex(sql.dialect, literal)}`),
    );
    return new Map([...found].map(([dueIndex, dueMs]) => [dueIndex, Number(dueMs)]));
  }

  async list(filter: MessageFilter, after: Cursor | undefined, limit: number): Promise<MessageRecord[]> {
    const index = filter.businessKey !== undefined ? 'key' : filter.state ? 'state' : 'time';
    const rows = await this.#withStatements('searches', (sql) =>
      sql.query<Row>(
        `SELECT ${COLUMNS} FROM tercet_message ${sql.dialect.useIndex(`tercet_message_by_${index}`)}
        WHERE ${conditions(sql.dialect, filter, after).join(' AND ')} ORDER BY created_ms DESC, id DESC LIMIT ${limit}`,
      ),
    );
    return rows.map(recordOf);
  }

  async purge(dueIndex: string, beforeMs: number, limit: number): Promise<number> {
    // Rows are found without locks and then deleted by id, so that no range is locked against live writes.
    const ids = (await this.earliest(dueIndex, limit)).flatMap(({ id, dueMs }) => (dueMs < beforeMs ? [id] : []));
    if (ids.length === 0) return 0;
    return this.#run((sql) => {
      const { dialect } = sql;
      const still = unindexed(`lane = ${dialect.text(dueIndex)} AND due_ms < ${beforeMs}`);
      return sql.attempt(`${dialect.deleteByKey('tercet_message')} WHERE id IN (${texts(dialect, ids)}) AND ${still}`);
    });
  }

  async #select<Found>(columns: string, ids: readonly string[]): Promise<Found[]> {
    if (ids.length === 0) return [];
    return await this.#run((sql) =>
      sql.query<Found>(`SELECT ${columns} FROM tercet_message WHERE id IN (${texts(sql.dialect, ids)})`),
    );
  }
}

/** The column `lane` holds the name of a record's due index. */
function inDueIndex(dialect: SqlDialect, literal: string): string {
  return `FROM tercet_message ${dialect.useIndex('tercet_message_by_lane')} WHERE lane = ${literal} ORDER BY due_ms`;
}

function insertion(dialect: SqlDialect, writes: readonly RecordWrite[], writer: number): string {
  const rows = writes.map(({ record, dueIndex, body = new Uint8Array() }) => {
    const { id, state, queue, producer, businessType, businessKey, fields } = record;
    const blobs = [businessType, businessKey, JSON.stringify(fields), detailsOf(record), body];
    return `(${[
      texts(dialect, [id, state, dueIndex, queue, producer]),
      [1, writer, record.dueMs, record.createdMs, body.length],
      blobs.map((value) => binary(dialect, value)),
    ].join()})`;
  });
  return `INSERT INTO tercet_message (id, state, lane, queue, producer, version, writer, due_ms, created_ms, body_bytes,
    business_type, business_key, fields, details, body) VALUES ${rows.join()} ${dialect.skipExisting('id')}`;
}

/** One statement, and so one commit, in a form that every database takes. */
function update(dialect: SqlDialect, writes: readonly RecordWrite[], writer: number): string {
  const ids = writes.map(({ record }) => dialect.text(record.id));
  const byId = (valueOf: (write: RecordWrite) => string | number): string =>
    `CASE id ${writes.map((write, index) => `WHEN ${ids[index]} THEN ${valueOf(write)}`).join(' ')} END`;
  // Only its due index still says which database must answer for a damaged message that is prepared.
  const dueIndexOf = ({ record, dueIndex }: RecordWrite): string =>
    record.damaged && record.state === 'prepared' ? 'lane' : dialect.text(dueIndex);
  return `UPDATE tercet_message ${dialect.useIndex('PRIMARY')}
    SET version = version + 1, writer = ${writer}, state = ${byId(({ record }) => dialect.text(record.state))},
      lane = ${byId(dueIndexOf)}, due_ms = ${byId(({ record }) => record.dueMs)},
      details = ${byId(({ record }) => (record.damaged ? 'details' : binary(dialect, detailsOf(record))))}
    WHERE id IN (${ids.join()}) AND version = ${byId(({ record }) => record.version - 1)}`;
}

function conditions(dialect: SqlDialect, filter: MessageFilter, after: Cursor | undefined): string[] {
  const { state, queue, producer, businessType, businessKey, fields = {}, createdFromMs = 0, createdBeforeMs } = filter;
  const all = [`created_ms >= ${createdFromMs}`];
  if (createdBeforeMs !== undefined) all.push(`created_ms < ${createdBeforeMs}`);
  if (after) {
    const { createdMs, id } = after;
    all.push(`created_ms <= ${createdMs} AND (created_ms < ${createdMs} OR id < ${dialect.text(id)})`);
  }
  for (const [column, value] of Object.entries({ state, queue, producer })) {
    if (value !== undefined) all.push(`${column} = ${dialect.text(value)}`);
  }
  for (const [column, value] of Object.entries({ business_type: businessType, business_key: businessKey })) {
    if (value !== undefined) all.push(`${column} = ${binary(dialect, value)}`);
  }
  for (const [name, value] of Object.entries(fields)) {
    // A name holds no quote, and those in a value are escaped, so this text can only be that whole field.
    const field = binary(dialect, `"${name}":${JSON.stringify(value)}`);
    all.push(dialect.contains('fields', field));
  }
  return all;
}

function detailsOf(record: MessageRecord): string {
  const { id, version, state, dueMs, createdMs, queue, producer, ...rest } = record;
  const { businessType, businessKey, bodyBytes, fields, ...details } = rest;
  return JSON.stringify(details);
}

function recordOf(row: Row): MessageRecord {
  const details = storedObject(row.details, areWholeDetails);
  const fields = storedObject<MessageRecord['fields']>(row.fields, (all) => Object.values(all).every(isText));
  return {
    ...(details ?? { ...LOST_DETAILS, updatedMs: Number(row.created_ms) }),
    ...(!(details && fields) && { damaged: true, lastError: DAMAGED }),
    id: row.id,
    version: Number(row.version),
    state: row.state,
    dueMs: Number(row.due_ms),
    createdMs: Number(row.created_ms),
    queue: row.queue,
    producer: String(row.producer),
    businessType: row.business_type?.toString(),
    businessKey: row.business_key?.toString(),
    bodyBytes: row.body_bytes,
    fields: fields ?? {},
  };
}

function areWholeDetails(details: Partial<MessageRecord>): boolean {
  const { sendCount, checkCount, roundSends, failures, updatedMs, firstSentMs = 0, resends = 0 } = details;
  const { sentTo = [], handledBy = [], withdrawnFrom = [] } = details;
  return (
    [sendCount, checkCount, roundSends, failures, updatedMs, firstSentMs, resends].every(Number.isFinite) &&
    [sentTo, handledBy, withdrawnFrom].every(Array.isArray) &&
    [details.dataType, details.digest].every(isText) &&
    [details.database, details.lastError].every(isOptionalText)
  );
}
