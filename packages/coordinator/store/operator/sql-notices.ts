import { batches } from '../../../kit/batches.js';
import { transactionIdPrefix } from '../../../model/ids.js';
import type { IncidentTables } from '../incident-tables.js';
import { texts } from '../statements.js';
import type { NoticeStore } from './port.js';

const IDS_PER_STATEMENT = 500;

export class SqlNotices implements NoticeStore {
  readonly #tables: IncidentTables;

  constructor(tables: IncidentTables) {
    this.#tables = tables;
  }

  async close(id: string): Promise<void> {
    await this.#tables.ifAny('others', (sql) =>
      sql.attempt(`INSERT INTO tercet_notice (id) VALUES (${sql.dialect.text(id)}) ${sql.dialect.skipExisting('id')}`),
    );
  }

  async findOpen(ids: readonly string[]): Promise<string[] | undefined> {
    if (!(await this.#tables.exist())) return undefined;
    const closed = new Set<string>();
    for (const some of batches(ids, { maxCount: IDS_PER_STATEMENT })) {
      const rows = await this.#tables.required('operators', (sql) =>
        sql.query<{ id: string }>(`SELECT id FROM tercet_notice WHERE id IN (${texts(sql.dialect, some)})`),
      );
      for (const { id } of rows) closed.add(id);
    }
    return ids.filter((id) => !closed.has(id));
  }

  async purge(beforeMs: number, limit: number): Promise<number> {
    const purged = await this.#tables.ifAny('others', async (sql) => {
      const old = await sql.query<{ id: string }>(
        `SELECT id FROM tercet_notice WHERE id < '${transactionIdPrefix(beforeMs)}' ORDER BY id LIMIT ${limit}`,
      );
      const ids = texts(
        sql.dialect,
        old.map(({ id }) => id),
      );
      return old.length === 0 ? 0 : sql.attempt(`${sql.dialect.deleteByKey('tercet_notice')} WHERE id IN (${ids})`);
    });
    return purged ?? 0;
  }
}
