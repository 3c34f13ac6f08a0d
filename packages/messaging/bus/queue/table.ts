/*
 * The outbox and the inbox are the same kind of queue. The rows of one message key share an ordering key, which is its
 * digest, in the column `lane`. Only their head, the row with the lowest `seq`, may be claimed. A claim is a token and
 * a later `due_ms`, so it lapses by itself.
 *
 * A scan that meets a row behind a head parks it, so that no backlog is scanned twice. It also writes to the head's
 * `followed`, which makes whoever removes that head see the parked row, on Galera too, and promote it.
 *
 * A table may divide a key's rows into strands, each with a head of its own. A row that is in no strand is in all of them.
 *
 * Rows are found by plain reads and then locked by primary key: MySQL's range locks would hold up publishers.
 */
import { toBase64 } from '../../../kit/bytes.js';
import { batches } from '../../../kit/batches.js';
import { takeTurns } from '../../../kit/fair-share.js';
import { groupBy } from '../../../kit/group-by.js';
import type { SqlRunner, SqlValue } from '../../../sql/runner.js';
import { marks } from '../sql.js';
import type { BusStore } from '../store.js';

export type Row = Record<string, unknown>;

/** Rows that had to be put off are scanned apart, so that no number of them starves the new ones. */
export type PendingState = 'new' | 'retry';

/** The `due_ms` of a parked row. */
const PARKED_MS = Number.MAX_SAFE_INTEGER;

/** A `seq` that no row has. */
const NO_ROW = 0;

const NO_STRAND = 'NULL';

/** From 1,000 values on, MariaDB turns a list into a subquery and locks what that scans. */
export const LIST_MAX = 999;

/** A page of followers and their heads fits one list. */
export const PAGE_ROWS = Math.floor(LIST_MAX / 2);

/** Keeps a count cheap, however many rows have piled up. */
const BEHIND_COUNTED_MAX = 100_000;

/** SQLite allows a UNION 500 parts. */
const TOPICS_PER_SCAN = 100;

export interface Candidate {
  readonly seq: number;
  readonly topic: string;
  readonly orderingKey: string | null;
  /** The head of its key or strand, or itself. No row, if it is not yet due or its key's rows have just changed. */
  readonly head: number;
  readonly size: number;
  readonly dueInMs: number;
}

export interface Locked {
  readonly seq: number;
  readonly orderingKey: string | null;
  readonly followed: boolean;
  readonly row: Row;
}

/** Part of a statement, such as an UPDATE's SET clause. */
export interface Assignment {
  readonly text: string;
  readonly values: readonly SqlValue[];
}

/** Rows that have one of these marks in place of a claim are passed over until they have been due for `forMs`. */
export interface LeftToOthers {
  readonly marks: readonly string[];
  readonly forMs: number;
}

export interface Scan {
  readonly state: PendingState;
  readonly topics?: readonly string[];
  /** Gives each of the topics a page of its own, if the table has the index for that. */
  readonly apart?: boolean;
  readonly leftToOthers?: LeftToOthers;
  readonly withinMs: number;
  readonly limit: number;
  readonly offset: number;
}

export abstract class QueueTable {
  hasTopicIndex = false;
  readonly #byPrimaryKey: string;

  constructor(
    readonly name: 'tercet_outbox' | 'tercet_inbox',
    readonly store: BusStore,
  ) {
    this.#byPrimaryKey = store.dialect.lockOnlyBy('PRIMARY');
  }

  /** The rows that are due or soon will be, oldest first. */
  async scan(sql: SqlRunner, scan: Scan): Promise<Candidate[]> {
    const rows = await this.#findRows(sql, scan);
    const heads = await this.#headsOf(
      sql,
      rows.filter((row) => row.lane !== null && Number(row.due_in_ms) <= 0),
    );
    return rows.map((row) => ({
      seq: Number(row.seq),
      topic: String(row.topic),
      orderingKey: row.lane as string | null,
      head: Number(row.lane === null ? row.seq : (heads.get(strandName(row)) ?? NO_ROW)),
      size: Number(row.size),
      dueInMs: Number(row.due_in_ms),
    }));
  }

  /** By topic, the rows that are due or wait behind their key's head, and how long the oldest has been ready. */
  async backlog(sql: SqlRunner): Promise<{ topic: string; depth: number; ageMs: number }[]> {
    const { nowMs } = this.store.dialect;
    const { rows } = await sql.query(
      `SELECT topic, COUNT(*) AS depth, ${nowMs} - MIN(ready_ms) AS age_ms FROM ${this.name}${this.byIndex('due')} WHERE service = ? AND state IN ('new', 'retry') AND (due_ms <= ${nowMs} OR due_ms = ${PARKED_MS}) GROUP BY topic`,
      [this.store.service],
    );
    return rows.map((row) => ({
      topic: String(row.topic),
      depth: Number(row.depth),
      ageMs: Math.max(Number(row.age_ms), 0),
    }));
  }

  /** For each of these heads, read with its `lane` and `strand`, how many rows wait behind it. */
  async countBehind(heads: readonly Row[]): Promise<number[]> {
    const keys = [...new Set(heads.flatMap(({ lane }) => (lane === null ? [] : [lane as string])))];
    const groups: Row[] = [];
    for (const some of batches(keys, { maxCount: PAGE_ROWS })) {
      const keyed = `SELECT lane, ${this.strandOf('n')} AS strand FROM ${this.name} n${this.byIndex('lane')} WHERE lane IN ${marks(some)} LIMIT ${BEHIND_COUNTED_MAX}`;
      const select = `SELECT lane, strand, COUNT(*) AS found FROM (${keyed}) keyed GROUP BY lane, strand`;
      groups.push(...(await this.store.run((sql) => sql.query(select, some))).rows);
    }
    const byKey = groupBy(groups, ({ lane }) => lane);
    return heads.map((head) => {
      const isWithIt = (group: Row): boolean =>
        head.strand === null || group.strand === null || strandName(group) === strandName(head);
      const withIt = (byKey.get(head.lane) ?? []).filter(isWithIt);
      return Math.max(withIt.reduce((sum, { found }) => sum + Number(found), 0) - 1, 0);
    });
  }

  /** Parks the followers whose heads it can lock. Says how many it parked, and which it locked but had to leave. */
  async park(sql: SqlRunner, followers: readonly Candidate[]): Promise<{ parked: number; left: number[] }> {
    const locked = await this.lock(sql, [...new Set(followers.flatMap(({ seq, head }) => [seq, head]))], {
      columns: 'claim',
      skipLocked: true,
    });
    const keys = keysBySeq(locked.filter(({ row }) => this.mayBeWritten(row)));
    const holdsHead = ({ head, orderingKey }: Candidate): boolean => keys.get(head) === orderingKey;
    const ours = followers.filter(({ seq, orderingKey }) => keys.get(seq) === orderingKey);
    const parkable = ours.filter(holdsHead);
    const toHeads = this.whenFollowed();
    await this.update(
      sql,
      [...new Set(parkable.map(({ head }) => head))],
      `followed = followed + 1${toHeads ? `, ${toHeads.text}` : ''}`,
      toHeads?.values,
    );
    await this.update(sql, seqsOf(parkable), `due_ms = ${PARKED_MS}`);
    return { parked: parkable.length, left: seqsOf(ours.filter((follower) => !holdsHead(follower))) };
  }

  async putOff(sql: SqlRunner, seqs: readonly number[], delayMs: number): Promise<void> {
    await this.update(sql, seqs, `due_ms = ${this.store.dialect.nowMs} + ?`, [delayMs]);
  }

  /** Locks and reads those that are still as the scan found them, and that nobody else has locked. */
  async lockDue(sql: SqlRunner, state: PendingState, wanted: readonly Candidate[]): Promise<Locked[]> {
    const where = `state = '${state}' AND due_ms <= ${this.store.dialect.nowMs}`;
    const locked = await this.lock(sql, seqsOf(wanted), { columns: this.claimedColumns(), where, skipLocked: true });
    const keys = keysBySeq(wanted);
    return locked.filter(({ seq, orderingKey }) => keys.get(seq) === orderingKey);
  }

  async claim(sql: SqlRunner, locked: readonly Locked[], claim: string, leaseMs: number): Promise<void> {
    await this.update(sql, seqsOf(locked), `claim = ?, due_ms = ${this.store.dialect.nowMs} + ?`, [claim, leaseMs]);
  }

  /**
   * Promotes what comes after locked rows that are about to leave their keys. It must be the transaction's first
   * plain read, or MySQL's snapshot could be older than the locks.
   */
  async promoteAfter(sql: SqlRunner, leaving: readonly Locked[]): Promise<void> {
    const lasts = [...groupBy(leaving, ({ orderingKey }) => orderingKey)]
      .filter(([orderingKey, rows]) => orderingKey !== null && rows.some(({ followed }) => followed))
      .map(([, rows]) => Math.max(...seqsOf(rows)));
    if (lasts.length === 0) return;
    const next = this.keyQuery('n.seq', 't.lane', { after: 't.seq' });
    const { rows } = await sql.query(
      `SELECT (${next}) AS seq FROM ${this.name} t${this.#byPrimaryKey} WHERE seq IN ${marks(lasts)}`,
      lasts,
    );
    await this.promote(sql, rows);
  }

  async renew(sql: SqlRunner, seqs: readonly number[], claim: string, leaseMs: number): Promise<void> {
    await this.update(sql, seqs, `due_ms = ${this.store.dialect.nowMs} + ?`, [leaseMs, claim], 'claim = ?');
  }

  async delete(sql: SqlRunner, seqs: readonly number[]): Promise<void> {
    if (seqs.length === 0) return;
    await sql.query(`${this.store.dialect.deleteByKey(this.name)} WHERE seq IN ${marks(seqs)}`, seqs);
  }

  /** Locks the rows that still exist, and reads them as they are now. `columns` and `where` may speak of `t`. */
  protected async lock(
    sql: SqlRunner,
    seqs: readonly number[],
    { columns, where, skipLocked }: { columns?: string; where?: string; skipLocked?: boolean } = {},
  ): Promise<Locked[]> {
    if (seqs.length === 0) return [];
    const { forUpdate, unlessLocked } = this.store.dialect;
    const { rows } = await sql.query(
      `SELECT seq, lane, followed${columns ? `, ${columns}` : ''} FROM ${this.name} t${this.#byPrimaryKey} WHERE seq IN ${marks(seqs)}${where ? ` AND ${where}` : ''}${skipLocked ? unlessLocked : forUpdate}`,
      seqs,
    );
    return rows.map(toLocked).sort(bySeq);
  }

  /** Resolves to the number of rows that matched. The values are those of `assignments`, then of `where`. */
  protected async update(
    sql: SqlRunner,
    seqs: readonly number[],
    assignments: string,
    values: readonly SqlValue[] = [],
    where?: string,
  ): Promise<number> {
    if (seqs.length === 0) return 0;
    const statement = `UPDATE ${this.name}${this.#byPrimaryKey} SET ${assignments} WHERE ${where ? `${where} AND ` : ''}seq IN ${marks(seqs)}`;
    return (await sql.query(statement, [...values, ...seqs])).affected;
  }

  /** The first rows of an ordering key, as `n`. */
  protected keyQuery(
    columns: string,
    orderingKey: string,
    { after, where, limit = 1 }: { after?: string; where?: string; limit?: number } = {},
  ): string {
    return `SELECT ${columns} FROM ${this.name} n${this.byIndex('lane')} WHERE ${this.store.dialect.indexedEquals('n.lane', orderingKey)}${after ? ` AND n.seq > ${after}` : ''}${where ? ` AND ${where}` : ''} ORDER BY n.lane, n.seq LIMIT ${limit}`;
  }

  protected byIndex(suffix: string): string {
    return this.store.dialect.lockOnlyBy(`${this.name}_${suffix}`);
  }

  /** What a claim reads of its rows. */
  protected abstract claimedColumns(): string;

  /** Applied to a head, besides, when a row is parked behind it. */
  protected whenFollowed(): Assignment | undefined {
    return undefined;
  }

  /** What must hold of a row that is due, besides, for its claim to have lapsed. It follows another condition. */
  protected isUnheld(): string {
    return '';
  }

  /** Whether parking may write to a row, given its `claim`. */
  protected mayBeWritten(_row: Row): boolean {
    return true;
  }

  /** An expression that gives bytes, or null. */
  strandOf(_alias: string): string {
    return NO_STRAND;
  }

  #scanQuery({ state, topics, leftToOthers, withinMs, limit, offset }: Scan, index: string): Assignment {
    const { nowMs } = this.store.dialect;
    const left = leftToOthers?.marks ?? [];
    const unlessLeft =
      left.length > 0
        ? ` AND (claim IS NULL OR claim NOT IN ${marks(left)} OR due_ms <= ${nowMs} - ${leftToOthers?.forMs})`
        : '';
    return {
      text: `SELECT seq, topic, lane, ${this.strandOf('t')} AS strand, size, due_ms - ${nowMs} AS due_in_ms FROM ${this.name} t${this.byIndex(index)} WHERE service = ? AND state = ? AND due_ms <= ${nowMs} + ?${topics ? ` AND topic IN ${marks(topics)}` : ''}${unlessLeft}${this.isUnheld()} ORDER BY due_ms, seq LIMIT ? OFFSET ?`,
      values: [this.store.service, state, withinMs, ...(topics ?? []), ...left, limit, offset],
    };
  }

  async #findRows(sql: SqlRunner, scan: Scan): Promise<readonly Row[]> {
    if (!scan.apart || !scan.topics || !this.hasTopicIndex) {
      const { text, values } = this.#scanQuery(scan, 'due');
      return (await sql.query(text, [...values])).rows;
    }
    const found: Row[] = [];
    for (const topics of batches(scan.topics, { maxCount: TOPICS_PER_SCAN })) {
      const parts = topics.map((topic) => this.#scanQuery({ ...scan, topics: [topic] }, 'topic'));
      const union = parts.map(({ text }, index) => `SELECT * FROM (${text}) p${index}`).join(' UNION ALL ');
      found.push(
        ...(
          await sql.query(
            union,
            parts.flatMap(({ values }) => values),
          )
        ).rows,
      );
    }
    const dueInMs = (row: Row): number => Number(row.due_in_ms);
    found.sort((a, b) => dueInMs(a) - dueInMs(b) || Number(a.seq) - Number(b.seq));
    const due = found.filter((row) => dueInMs(row) <= 0);
    return [...takeTurns(due, ({ topic }) => topic), ...found.slice(due.length)].slice(0, PAGE_ROWS);
  }

  /** Once for each strand, because a look-up passes over the key's deleted rows until the database has cleared them. */
  async #headsOf(sql: SqlRunner, members: readonly Row[]): Promise<Map<string, unknown>> {
    const seqs = [...new Map(members.map((row) => [strandName(row), Number(row.seq)])).values()];
    if (seqs.length === 0) return new Map();
    const strand = this.strandOf('t');
    const where = strand === NO_STRAND ? undefined : `COALESCE(${this.strandOf('n')} = ${strand}, TRUE)`;
    const { rows } = await sql.query(
      `SELECT lane, ${strand} AS strand, (${this.keyQuery('n.seq', 't.lane', { where })}) AS head FROM ${this.name} t${this.#byPrimaryKey} WHERE seq IN ${marks(seqs)}`,
      seqs,
    );
    return new Map(rows.map((row) => [strandName(row), row.head]));
  }

  /** A promoted row gets back its place in the scan, and may have parked rows behind it. */
  protected async promote(sql: SqlRunner, rows: readonly Row[]): Promise<void> {
    const seqs = rows.filter(({ seq }) => seq !== null).map(({ seq }) => Number(seq));
    const unpark = `due_ms = CASE WHEN due_ms = ${PARKED_MS} THEN ready_ms ELSE due_ms END`;
    await this.update(sql, seqs, `followed = followed + 1, ${unpark}`);
  }
}

function strandName({ lane, strand }: Row): string {
  return `${String(lane)} ${strand ? toBase64(strand as Uint8Array) : ''}`;
}

function keysBySeq(rows: readonly (Candidate | Locked)[]): Map<number, string | null> {
  return new Map(rows.map(({ seq, orderingKey }) => [seq, orderingKey]));
}

export function bySeq(a: { readonly seq: number }, b: { readonly seq: number }): number {
  return a.seq - b.seq;
}

export function toLocked(row: Row): Locked {
  return { seq: Number(row.seq), orderingKey: row.lane as string | null, followed: Number(row.followed) > 0, row };
}

export function seqsOf(rows: readonly { readonly seq: number }[]): number[] {
  return rows.map(({ seq }) => seq);
}
