import { transactionIdPrefix } from '../../../model/ids.js';
import { ORDERS_AT_ONCE } from '../../../model/message/letters.js';
import type { SqlDialect } from '../../../sql/dialect.js';
import { digestLiteral, type IncidentTables } from '../incident-tables.js';
import { binary, texts } from '../statements.js';
import { isText, storedObject } from '../stored-json.js';
import type { LetterSource, LetterStore, StoredOrder, StoredReport } from './port.js';

/** Far more than have trouble at once. */
const REPORTS_MAX = 500;
const ORDERS_MAX = 10_000;

export class SqlLetters implements LetterStore {
  readonly #tables: IncidentTables;
  /** By source and digest, those last read. A report can be large, and seldom changes. */
  #read = new Map<string, StoredReport | undefined>();

  constructor(tables: IncidentTables) {
    this.#tables = tables;
  }

  isAvailable(): Promise<boolean> {
    return this.#tables.exist();
  }

  async find(source: LetterSource): Promise<{ digest: string; heardMs: number } | undefined> {
    const [row] = await this.#tables.required('messages', (sql) =>
      sql.query<{ digest: string; heard_ms: number | string }>(
        `SELECT digest, heard_ms FROM tercet_letter_report WHERE ${isOf(sql.dialect, source)}`,
      ),
    );
    return row && { digest: row.digest, heardMs: Number(row.heard_ms) };
  }

  async put(report: StoredReport, digest: string, nowMs: number): Promise<void> {
    await this.#tables.required('messages', ({ dialect, ...sql }) => {
      if (report.counts.length === 0)
        return sql.execute(`DELETE FROM tercet_letter_report WHERE ${isOf(dialect, report)}`);
      const replace = ['digest', 'heard_ms', 'details'].map((column) => `${column} = ${dialect.inserted(column)}`);
      return sql.execute(
        `INSERT INTO tercet_letter_report (source, digest, heard_ms, details)
        VALUES (${sourceOf(dialect, report)}, ${dialect.text(digest)}, ${nowMs}, ${binary(dialect, JSON.stringify(report))})
        ${dialect.onExisting('source')} ${replace.join()}`,
      );
    });
  }

  async reports(): Promise<StoredReport[]> {
    const read = new Map<string, StoredReport | undefined>();
    await this.#tables.ifAny('operators', async (sql) => {
      const rows = await sql.query<{ source: string; digest: string }>(
        `SELECT source, digest FROM tercet_letter_report ORDER BY source LIMIT ${REPORTS_MAX}`,
      );
      for (const { source, digest } of rows) {
        const select = `SELECT details FROM tercet_letter_report WHERE source = ${sql.dialect.text(source)}`;
        const fetch = async (): Promise<StoredReport | undefined> =>
          (await sql.query<{ details: Buffer }>(select)).map(({ details }) => storedObject(details, isReport))[0];
        read.set(source + digest, this.#read.get(source + digest) ?? (await fetch()));
      }
    });
    this.#read = read;
    return [...read.values()].flatMap((report) => report ?? []);
  }

  async addOrder(order: StoredOrder): Promise<void> {
    await this.#tables.required('others', ({ dialect, ...sql }) =>
      sql.execute(
        `INSERT INTO tercet_letter_order (id, source, details)
        VALUES (${dialect.text(order.orderId)}, ${sourceOf(dialect, order)}, ${binary(dialect, JSON.stringify(order))})`,
      ),
    );
  }

  async orders(source?: LetterSource): Promise<StoredOrder[]> {
    const rows = await this.#tables.ifAny(source ? 'messages' : 'operators', (sql) =>
      sql.query<{ details: Buffer }>(
        `SELECT details FROM tercet_letter_order ${source ? `WHERE ${isOf(sql.dialect, source)}` : ''}
        ORDER BY id LIMIT ${source ? ORDERS_AT_ONCE : ORDERS_MAX}`,
      ),
    );
    return (rows ?? []).flatMap(({ details }) => storedObject(details, isOrder) ?? []);
  }

  async removeOrders(source: LetterSource, orderIds: readonly string[]): Promise<void> {
    await this.#tables.required('messages', ({ dialect, ...sql }) =>
      sql.execute(
        `DELETE FROM tercet_letter_order WHERE id IN (${texts(dialect, orderIds)}) AND ${isOf(dialect, source)}`,
      ),
    );
  }

  async purge(beforeMs: number): Promise<number> {
    const purged = await this.#tables.ifAny('others', async (sql) => {
      await sql.attempt(`DELETE FROM tercet_letter_order WHERE id < '${transactionIdPrefix(beforeMs)}'`);
      return sql.attempt(`DELETE FROM tercet_letter_report WHERE heard_ms < ${beforeMs}`);
    });
    return purged ?? 0;
  }
}

function sourceOf(dialect: SqlDialect, { service, database }: LetterSource): string {
  return digestLiteral(dialect, service, database);
}

function isOf(dialect: SqlDialect, source: LetterSource): string {
  return `source = ${sourceOf(dialect, source)}`;
}

function isReport({ service, database, letters, counts }: Partial<StoredReport>): boolean {
  return [service, database].every(isText) && [letters, counts].every(Array.isArray);
}

function isOrder({ service, database, orderId, diedByMs }: Partial<StoredOrder>): boolean {
  return [service, database, orderId].every(isText) && Number.isFinite(diedByMs);
}
