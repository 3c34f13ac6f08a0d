import type { AuditEntry, AuditSearch } from '../../../admin-api/contract.js';
import { batches } from '../../../kit/batches.js';
import { timeOfId, transactionIdPrefix } from '../../../model/ids.js';
import type { SqlDialect } from '../../../sql/dialect.js';
import { digestLiteral, type IncidentTables } from '../incident-tables.js';
import type { AuditStore } from './port.js';
import { binary, texts, type WithStatements } from '../statements.js';
import { isOptionalText, isText, storedObject } from '../stored-json.js';

const COLUMNS = 'id, action, actor, target, details';
const LINKS_PER_STATEMENT = 500;

interface Row {
  id: string;
  action: AuditEntry['action'];
  actor: Buffer;
  target: Buffer;
  details: Buffer;
}

export class SqlAudit implements AuditStore {
  readonly #run: WithStatements;
  readonly #tables: IncidentTables;

  constructor(withStatements: WithStatements, tables: IncidentTables) {
    this.#run = withStatements;
    this.#tables = tables;
  }

  async link(auditId: string, subjects: readonly string[]): Promise<void> {
    for (const some of batches([...new Set(subjects)], { maxCount: LINKS_PER_STATEMENT })) {
      await this.#tables.ifAny('others', ({ dialect, ...sql }) => {
        const rows = some.map((subject) => `(${dialect.text(auditId)}, ${digestLiteral(dialect, subject)})`).join();
        return sql.execute(
          `INSERT INTO tercet_audit_link (audit_id, subject) VALUES ${rows} ${dialect.skipExisting('subject')}`,
        );
      });
    }
  }

  async read(auditId: string): Promise<AuditEntry | undefined> {
    const rows = await this.#run('others', (sql) =>
      sql.query<Row>(`SELECT ${COLUMNS} FROM tercet_audit WHERE id = ${sql.dialect.text(auditId)}`),
    );
    return rows.map(entryOf)[0];
  }

  async add(entry: AuditEntry): Promise<void> {
    await this.#run('others', (sql) => {
      const { dialect } = sql;
      const blobs = [binary(dialect, entry.actor), binary(dialect, entry.target), detailsOf(dialect, entry)];
      return sql.execute(
        `INSERT INTO tercet_audit (id, action, actor, target, details)
        VALUES (${texts(dialect, [entry.auditId, entry.action])}, ${blobs.join()})`,
      );
    });
  }

  async conclude(entry: AuditEntry): Promise<void> {
    await this.#run('others', (sql) =>
      sql.execute(
        `UPDATE tercet_audit SET details = ${detailsOf(sql.dialect, entry)} WHERE id = ${sql.dialect.text(entry.auditId)}`,
      ),
    );
  }

  async search({ actor, action, target, fromMs = 0, toMs, cursor, limit }: AuditSearch): Promise<AuditEntry[]> {
    const hasLinks = target !== undefined && (await this.#tables.exist());
    const rows = await this.#run('operators', async (sql) => {
      const { dialect } = sql;
      const conditions = [`id >= '${transactionIdPrefix(fromMs)}'`];
      if (toMs !== undefined) conditions.push(`id < '${transactionIdPrefix(toMs)}'`);
      if (cursor !== undefined) conditions.push(`id < ${dialect.text(cursor)}`);
      if (action !== undefined) conditions.push(`action = ${dialect.text(action)}`);
      if (actor !== undefined) conditions.push(`actor = ${binary(dialect, actor)}`);
      const select = (source: string, ...more: string[]): Promise<Row[]> =>
        sql.query(
          `SELECT ${COLUMNS} FROM ${source} WHERE ${[...conditions, ...more].join(' AND ')} ORDER BY id DESC LIMIT ${limit}`,
        );
      if (target === undefined) return select('tercet_audit');
      const own = await select(
        `tercet_audit ${dialect.useIndex('tercet_audit_by_target')}`,
        `target = ${binary(dialect, target)}`,
      );
      if (!hasLinks) return own;
      const linked = await select(
        'tercet_audit_link JOIN tercet_audit ON id = audit_id',
        `subject = ${digestLiteral(dialect, target)}`,
      );
      const byId = new Map([...own, ...linked].map((row) => [row.id, row]));
      return [...byId.values()].sort((a, b) => (a.id < b.id ? 1 : -1)).slice(0, limit);
    });
    return rows.map(entryOf);
  }

  async purge(beforeMs: number, limit: number): Promise<number> {
    const hasLinks = await this.#tables.exist();
    return this.#run('others', async (sql) => {
      const old = await sql.query<Row>(
        `SELECT id FROM tercet_audit WHERE id < '${transactionIdPrefix(beforeMs)}' ORDER BY id LIMIT ${limit}`,
      );
      if (old.length === 0) return 0;
      const ids = old.map(({ id }) => id);
      if (hasLinks) await sql.execute(`DELETE FROM tercet_audit_link WHERE audit_id IN (${texts(sql.dialect, ids)})`);
      return sql.attempt(`${sql.dialect.deleteByKey('tercet_audit')} WHERE id IN (${texts(sql.dialect, ids)})`);
    });
  }
}

type Details = Pick<AuditEntry, 'atMs' | 'key' | 'reason' | 'outcome'>;

function entryOf(row: Row): AuditEntry {
  const { atMs, key, reason, outcome } = storedObject(row.details, areWholeDetails) ?? lostDetails(row.id);
  const names = { actor: row.actor.toString(), action: row.action, target: row.target.toString() };
  return { auditId: row.id, atMs, ...names, key, reason, outcome };
}

function areWholeDetails({ atMs, key, reason, outcome }: Partial<Details>): boolean {
  return Number.isFinite(atMs) && [key, reason].every(isOptionalText) && isText(outcome);
}

function lostDetails(auditId: string): Details {
  return { atMs: timeOfId(auditId), outcome: 'Unknown: this entry is damaged.' };
}

function detailsOf(dialect: SqlDialect, { atMs, key, reason, outcome }: AuditEntry): string {
  return binary(dialect, JSON.stringify({ atMs, key, reason, outcome }));
}
