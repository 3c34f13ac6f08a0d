import { randomBytes } from 'node:crypto';
import { setImmediate as breathe } from 'node:timers/promises';
import { batches, countThatFits } from '../../../kit/batches.js';
import { MESSAGE_BATCH } from '../../../model/message/batch-limit.js';
import { bulkOfEvent, type QueuedDelivery, type QueuedEvent } from '../../../model/message/calls.js';
import type { SqlDialect } from '../../../sql/dialect.js';
import { type AllowList, beginningIn } from '../../common/access.js';
import type { QueueLease, QueueStore } from './port.js';
import { binary, lookUpEach, type Statements, texts, type WithStatements } from '../statements.js';

/**
 * A receipt is a place in the queue, then a random stamp. The place is one more than the last that the queue holds, so
 * it needs no sequence, which on Galera would not follow the order of commits. Writers that race take the same places,
 * and their stamps keep them apart.
 */
const PLACE_DIGITS = 12;
const STAMP_BYTES = 8;

/** An event up to this size comes with the first read of a portion, which thus stays within its limit. */
const SMALL_EVENT_BYTES = 4_000;
const ROW_OVERHEAD_BYTES = 400;
/** A search reads this many entries in a statement, which on SQLite is time that writes wait. */
const SEARCH_STRIDE_ROWS = 1_000;
/** Holds the attributes of an event of the message service, up to the one that names its record. */
const EVENT_HEAD_BYTES = 1_200;

interface EntryRow {
  receipt: string;
  topic: string;
  event_key: Buffer | null;
  event_bytes: number;
  event: Buffer | null;
}

export class SqlQueues implements QueueStore {
  readonly #run: <T>(work: (sql: Statements) => Promise<T>) => Promise<T>;
  readonly #withStatements: WithStatements;
  readonly #randomHex: (bytes: number) => string;

  /** @param randomHex decides the order of writers that race, so the simulation gives its own */
  constructor(withStatements: WithStatements, randomHex = (bytes: number) => randomBytes(bytes).toString('hex')) {
    this.#randomHex = randomHex;
    this.#withStatements = withStatements;
    this.#run = (work) => withStatements('messages', work);
  }

  async subscribe(service: string, topics: readonly string[]): Promise<void> {
    for (const some of batches([...new Set(topics)].sort(), MESSAGE_BATCH)) {
      await this.#run((sql) => {
        const { dialect } = sql;
        const rows = some.map((topic) => `(${texts(dialect, [topic, service])})`).join();
        return sql.execute(
          `INSERT INTO tercet_subscription (topic, service) VALUES ${rows} ${dialect.skipExisting('topic')}`,
        );
      });
    }
  }

  async unsubscribe(service: string, topic: string): Promise<void> {
    await this.#run((sql) =>
      sql.execute(
        `DELETE FROM tercet_subscription WHERE topic = ${sql.dialect.text(topic)} AND ${of(sql.dialect, service)}`,
      ),
    );
  }

  async subscribers(topics: readonly string[]): Promise<Map<string, string[]>> {
    const found = new Map<string, string[]>();
    for (const some of batches([...new Set(topics)], MESSAGE_BATCH)) {
      const rows = await this.#run((sql) =>
        sql.query<{ topic: string; service: string | Buffer }>(
          `SELECT topic, service FROM tercet_subscription WHERE topic IN (${texts(sql.dialect, some)})`,
        ),
      );
      for (const { topic, service } of rows) found.set(topic, [...(found.get(topic) ?? []), String(service)]);
    }
    return found;
  }

  async append(entries: readonly { service: string; event: QueuedEvent }[]): Promise<void> {
    for (const some of batches(entries, MESSAGE_BATCH, ({ event }) => bulkOfEvent(event))) {
      await this.#run(async (sql) => {
        const { dialect } = sql;
        const last = await lookUpEach(
          sql,
          [...new Set(some.map(({ service }) => service))],
          (service) => `receipt AS value FROM tercet_queue WHERE service = ${service} ORDER BY receipt DESC`,
        );
        const stamp = this.#randomHex(STAMP_BYTES);
        const rows = some.map(({ service, event: { topic, key, bytes } }) => {
          const place = parseInt(String(last.get(service) ?? 0).slice(0, PLACE_DIGITS), 16) + 1;
          const receipt = place.toString(16).padStart(PLACE_DIGITS, '0') + stamp;
          last.set(service, receipt);
          const names = texts(dialect, [service, receipt, topic]);
          return `(${names},${binary(dialect, key)},${bytes.length},${binary(dialect, bytes)})`;
        });
        await sql.execute(
          `INSERT INTO tercet_queue (service, receipt, topic, event_key, event_bytes, event) VALUES ${rows.join()}`,
        );
      });
    }
  }

  async findWaiting(services: readonly string[]): Promise<string[]> {
    const select = (service: string): string => `1 AS value FROM tercet_queue WHERE service = ${service}`;
    return [...(await this.#run((sql) => lookUpEach(sql, services, select))).keys()];
  }

  head(service: string, topics?: AllowList): Promise<QueuedDelivery[]> {
    return this.#run(async (sql) => {
      const inQueue = `FROM tercet_queue WHERE ${of(sql.dialect, service)}`;
      const rows = await sql.query<EntryRow>(
        `SELECT receipt, topic, event_key, event_bytes, CASE WHEN event_bytes <= ${SMALL_EVENT_BYTES} THEN event END AS event
        ${inQueue}${topics ? ` AND ${onTopics(sql.dialect, topics)}` : ''} ORDER BY receipt LIMIT ${MESSAGE_BATCH.maxCount}`,
      );
      rows.length = countThatFits(rows, MESSAGE_BATCH, (row) => row.event_bytes + ROW_OVERHEAD_BYTES);
      const large = rows.flatMap(({ receipt, event }) => (event ? [] : [receipt]));
      const fetched = new Map<string, Buffer | null>();
      if (large.length > 0) {
        const select = `SELECT receipt, event ${inQueue} AND receipt IN (${texts(sql.dialect, large)})`;
        for (const { receipt, event } of await sql.query<EntryRow>(select)) fetched.set(receipt, event);
      }
      return rows.flatMap(({ receipt, topic, event_key, event }) => {
        // One that has gone since the first read was taken by another consumer.
        const bytes = event ?? fetched.get(receipt);
        return bytes ? [{ receipt, topic, key: event_key?.toString(), bytes }] : [];
      });
    });
  }

  async remove(service: string, receipts: readonly string[]): Promise<void> {
    if (receipts.length === 0) return;
    await this.#run((sql) => {
      const { dialect } = sql;
      const these = `${of(dialect, service)} AND receipt IN (${texts(dialect, receipts)})`;
      return sql.execute(`${dialect.deleteByKey('tercet_queue')} WHERE ${these}`);
    });
  }

  async drop(service: string, topic: string, limit: number): Promise<number> {
    const rows = await this.#withStatements('searches', (sql) =>
      sql.query<{ receipt: string }>(
        `SELECT receipt FROM tercet_queue WHERE ${of(sql.dialect, service)} AND topic = ${sql.dialect.text(topic)}
        LIMIT ${limit}`,
      ),
    );
    const receipts = rows.map(({ receipt }) => receipt);
    await this.remove(service, receipts);
    return receipts.length;
  }

  async search(
    { service, topic, ids }: Parameters<QueueStore['search']>[0],
    limit: number,
    nowMs: number,
  ): ReturnType<QueueStore['search']> {
    const select = <Row>(statement: (dialect: SqlDialect) => string): Promise<Row[]> =>
      breathe().then(() => this.#withStatements('searches', (sql) => sql.query<Row>(statement(sql.dialect))));
    const byStart = new Map(ids.map((id) => [eventStart(id), id]));
    const found: { receipt: string; id: string }[] = [];
    let after: string | undefined = '';
    for (let rows = 0; after !== undefined && rows < limit; rows += SEARCH_STRIDE_ROWS) {
      const start: string = after;
      const rest = (dialect: SqlDialect): string =>
        `FROM tercet_queue WHERE ${of(dialect, service)} AND receipt > ${dialect.text(start)}`;
      const [end] = await select<EntryRow>(
        (dialect) => `SELECT receipt ${rest(dialect)} ORDER BY receipt LIMIT 1 OFFSET ${SEARCH_STRIDE_ROWS - 1}`,
      );
      const entries = await select<{ receipt: string; head: Buffer }>(
        (dialect) =>
          `SELECT receipt, SUBSTR(event, 1, ${EVENT_HEAD_BYTES}) AS head ${rest(dialect)}
          AND receipt <= ${dialect.text(end?.receipt ?? 'g')} AND topic = ${dialect.text(topic)}`,
      );
      for (const { receipt, head } of entries) {
        const text = head.toString();
        const id = byStart.get(text.slice(0, text.indexOf(',"source":')));
        if (id !== undefined && text.includes(`"tercetack":${JSON.stringify(id)}`)) found.push({ receipt, id });
      }
      after = end?.receipt;
    }
    const leases = await select(
      (dialect) => `SELECT until_ms FROM tercet_consumer WHERE ${of(dialect, service)} AND until_ms > ${nowMs}`,
    );
    return { found, isWhole: after === undefined, isLeased: leases.length > 0 };
  }

  lease(service: string, wanted: QueueLease, nowMs: number): Promise<QueueLease | undefined> {
    return this.#run(async (sql) => {
      const { dialect } = sql;
      const [row] = await sql.query<{ consumer_id: string; until_ms: number | string }>(
        `SELECT consumer_id, until_ms FROM tercet_consumer WHERE ${of(dialect, service)}`,
      );
      const held = row && { consumerId: row.consumer_id, untilMs: Number(row.until_ms) };
      if (held && held.untilMs > nowMs && (held.consumerId !== wanted.consumerId || held.untilMs >= wanted.untilMs)) {
        return held;
      }
      const consumerId = dialect.text(wanted.consumerId);
      const changed = await sql.attempt(
        held
          ? `UPDATE tercet_consumer SET consumer_id = ${consumerId}, until_ms = ${wanted.untilMs}
            WHERE ${of(dialect, service)} AND consumer_id = ${dialect.text(held.consumerId)} AND until_ms = ${held.untilMs}`
          : `INSERT INTO tercet_consumer (service, consumer_id, until_ms)
            VALUES (${dialect.text(service)}, ${consumerId}, ${wanted.untilMs}) ${dialect.skipExisting('service')}`,
      );
      return changed === 1 ? wanted : undefined;
    });
  }

  async release(service: string, consumerId: string): Promise<void> {
    await this.#run((sql) =>
      sql.attempt(
        `UPDATE tercet_consumer SET until_ms = 0
        WHERE ${of(sql.dialect, service)} AND consumer_id = ${sql.dialect.text(consumerId)}`,
      ),
    );
  }
}

/** As `encodeEvent` writes it. */
function eventStart(id: string): string {
  return JSON.stringify({ specversion: '1.0', id }).slice(0, -1);
}

/** Not LIKE, for which SQLite ignores case and `_` is a wildcard. */
function onTopics(dialect: SqlDialect, topics: AllowList): string {
  const byLength = new Map<number | undefined, string[]>();
  for (const entry of topics) {
    const beginning = beginningIn(entry);
    byLength.set(beginning?.length, [...(byLength.get(beginning?.length) ?? []), beginning ?? entry]);
  }
  const conditions = [...byLength].map(
    ([length, names]) =>
      `${length === undefined ? 'topic' : `SUBSTR(topic, 1, ${length})`} IN (${texts(dialect, names)})`,
  );
  return `(${conditions.join(' OR ') || '1 = 0'})`;
}

function of(dialect: SqlDialect, service: string): string {
  return `service = ${dialect.text(service)}`;
}
