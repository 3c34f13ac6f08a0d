/*
 * How the inbox knows a duplicate. A message's row, found by its digest, outlives its handling. When the purge takes
 * the row, it raises the topic's horizon. That is in the publishers' own times, so it tells every duplicate of a purged
 * message, whatever the clocks.
 */
import { groupBy } from '../../../kit/group-by.js';
import type { SqlRunner, SqlValue } from '../../../sql/runner.js';
import { seqsOf } from '../queue/table.js';
import { digestOf, marks, packJson } from '../sql.js';
import type { BusStore } from '../store.js';

export interface NewRecord {
  readonly digest: string;
  readonly topic: string;
  readonly key: string | undefined;
  readonly details: Uint8Array;
  readonly bytes: Uint8Array;
  readonly size: number;
  /** The time by which the horizon judges it. */
  readonly eventMs: number | null;
  readonly tooOld: boolean;
  /** Why it cannot be decoded. It is then dead from the start. */
  readonly error?: string;
}

export interface KnownRecord {
  readonly seq: number;
  readonly digest: string;
  readonly state: string;
}

export class InboxRecords {
  constructor(readonly store: BusStore) {}

  async find(sql: SqlRunner, digests: readonly string[]): Promise<KnownRecord[]> {
    const { rows } = await sql.query(
      `SELECT seq, digest, state FROM tercet_inbox WHERE digest IN ${marks(digests)}`,
      digests,
    );
    return rows.map(({ seq, digest, state }) => ({ seq: Number(seq), digest: String(digest), state: String(state) }));
  }

  /** For each topic, the time of the newest event that has been purged. */
  async readHorizons(sql: SqlRunner): Promise<Map<string, number>> {
    const { service } = this.store;
    const { rows } = await sql.query('SELECT topic, purged_ms FROM tercet_inbox_horizon WHERE service = ?', [service]);
    return new Map(rows.map((row) => [String(row.topic), Number(row.purged_ms)]));
  }

  /** Skips those that another instance has stored meanwhile. */
  async insert(sql: SqlRunner, records: readonly NewRecord[]): Promise<void> {
    if (records.length === 0) return;
    const { service, dialect } = this.store;
    const { nowMs } = dialect;
    const valuesOf = ({ digest, topic, key, details, bytes, size, eventMs, tooOld, error }: NewRecord): SqlValue[] => {
      const orderingKey = key === undefined ? null : digestOf(service, key);
      const [state, reason] = error === undefined ? ['new', null] : ['dead', packJson(error)];
      return [service, topic, state, orderingKey, reason, size, details, bytes, digest, eventMs, Number(tooOld)];
    };
    const row = `(?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ${nowMs}, ${nowMs})`;
    await sql.query(
      `INSERT INTO tercet_inbox (service, topic, state, lane, error, size, details, event, digest, event_ms, too_old, ready_ms, due_ms) VALUES ${records.map(() => row).join(', ')} ${dialect.skipExisting('digest')}`,
      records.flatMap(valuesOf),
    );
  }

  async restartRetention(sql: SqlRunner, finished: readonly KnownRecord[]): Promise<void> {
    if (finished.length === 0) return;
    const { dialect } = this.store;
    await sql.query(
      `UPDATE tercet_inbox${dialect.lockOnlyBy('PRIMARY')} SET due_ms = ${dialect.nowMs} WHERE seq IN ${marks(finished)} AND due_ms < ${dialect.nowMs}`,
      seqsOf(finished),
    );
  }

  /** Says how many it deleted. */
  async purge(sql: SqlRunner, state: 'done' | 'dropped', retentionMs: number, limit: number): Promise<number> {
    const { service, dialect } = this.store;
    const { rows } = await sql.query(
      `SELECT seq, topic, event_ms FROM tercet_inbox${dialect.lockOnlyBy('tercet_inbox_due')} WHERE service = ? AND state = ? AND due_ms < ${dialect.nowMs} - ? ORDER BY due_ms, seq LIMIT ${limit}`,
      [service, state, retentionMs],
    );
    if (rows.length === 0) return 0;
    const timed = rows.filter((row) => row.event_ms !== null);
    for (const [topic, ofTopic] of groupBy(timed, (row) => String(row.topic))) {
      const newestMs = Math.max(...ofTopic.map((row) => Number(row.event_ms)));
      const stored = 'tercet_inbox_horizon.purged_ms';
      await sql.query(
        `INSERT INTO tercet_inbox_horizon (service, topic, purged_ms) VALUES (?, ?, ?) ${dialect.onExisting('service, topic')} purged_ms = CASE WHEN ${stored} < ? THEN ? ELSE ${stored} END`,
        [service, topic, newestMs, newestMs, newestMs],
      );
    }
    const seqs = rows.map(({ seq }) => Number(seq));
    await sql.query(`${dialect.deleteByKey('tercet_inbox')} WHERE seq IN ${marks(seqs)}`, seqs);
    return seqs.length;
  }
}
