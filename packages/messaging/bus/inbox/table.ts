/*
 * What the inbox adds to a queue.
 *
 * All publishers that use one key share an ordering key, because older releases store them so and take only
 * its head. Here a message waits only for the earlier ones of its own publisher, and for those that name none.
 *
 * A subscriber's transaction ends by writing its message's row. Above READ COMMITTED, PostgreSQL refuses that if
 * anything has written the row since the transaction began. Such a run is therefore shielded: its claim gets a mark
 * that keeps writers off, the rows behind it are promoted beforehand, and its lease is renewed in `tercet_outbox_key`,
 * whose purge clears it away.
 */
import { groupBy } from '../../../kit/group-by.js';
import type { Parked } from '../../../service/extension.js';
import type { SqlRunner } from '../../../sql/runner.js';
import { type Page, type PageOptions, readPage } from '../paging.js';
import { type Candidate, type Locked, PAGE_ROWS, QueueTable, type Row, type Scan, seqsOf } from '../queue/table.js';
import { digestOf, marks, packJson } from '../sql.js';
import type { BusStore } from '../store.js';
import { InboxRecords } from './records.js';
import { type History, NO_HISTORY, PUBLISHER_END, PUBLISHER_START, withHistory } from './stored.js';
import { topicIndexStatement } from './topic-index.js';

/** These take the place of a claim's first character, which is otherwise a hex digit. */
const SHIELDED = 'S';
const LEFT = 'L';
const CLAIM_CHARS = 16;
/** The marks of a message that waits for a limit, and of one whose wait is over. To an older release they are just left. */
const IN_LINE = `${LEFT}.`;
const RECALLED = `${LEFT}!`;

const PENDING = "state IN ('new', 'retry')";
const UNFINISHED = "state IN ('new', 'retry', 'dead')";

const LISTED_COLUMNS = 'topic, error, failures, details, event';

/** A finished message's retention counts from its `due_ms`. */
const NEVER_PURGED_MS = Number.MAX_SAFE_INTEGER;

/** How a run that did not commit leaves its message. */
export interface Setback {
  readonly state: 'retry' | 'dead';
  readonly error: string;
  readonly failures: number;
  readonly delayMs: number;
  readonly history: History;
  /** From `markOfLack`, if it is left to other instances. */
  readonly mark?: string;
}

/** Stands in the claim of a message that an instance could not read, and says what that instance lacked. */
export function markOfLack(lacks: string): string {
  return (LEFT + digestOf(lacks)).slice(0, CLAIM_CHARS);
}

/** Whether whoever claimed a row that is due again was never heard from. */
export function hasLapsed({ claim }: Row): boolean {
  return typeof claim === 'string' && !claim.startsWith(LEFT);
}

export function wasRecalled({ claim }: Row): boolean {
  return claim === RECALLED;
}

export class InboxTable extends QueueTable {
  readonly records: InboxRecords;
  #hasAskedForIndex = false;

  constructor(store: BusStore) {
    super('tercet_inbox', store);
    this.records = new InboxRecords(store);
  }

  override scan(sql: SqlRunner, scan: Scan): Promise<Candidate[]> {
    if (scan.apart && !this.hasTopicIndex && !this.#hasAskedForIndex) {
      this.#hasAskedForIndex = true;
      this.store.environment.logger.info(
        { statement: topicIndexStatement(this.store.dialect.name) },
        "the inbox lacks an index, without which one topic's backlog slows the others: run the statement and restart",
      );
    }
    return super.scan(sql, scan);
  }

  /** The row as it is now, with the database's time, if the claim still holds it. */
  async lockClaimed(sql: SqlRunner, seq: number, claim: string): Promise<Locked | undefined> {
    const [locked] = await this.lock(sql, [seq], { columns: `claim, details, ${this.store.dialect.nowMs} AS now_ms` });
    return locked && [claim, shielded(claim)].includes(String(locked.row.claim)) ? locked : undefined;
  }

  /** Reads its `details`, whoever holds it. */
  async lockHistory(sql: SqlRunner, seq: number): Promise<Locked | undefined> {
    return (await this.lock(sql, [seq], { columns: 'details' }))[0];
  }

  async shield(sql: SqlRunner, locked: Locked, claim: string, leaseMs: number): Promise<void> {
    if (locked.followed) await this.#promoteBehind(sql, locked);
    const mark = `claim = ?, followed = 0, due_ms = ${this.store.dialect.nowMs} + ?`;
    await this.update(sql, [locked.seq], mark, [shielded(claim), leaseMs]);
  }

  /** At SERIALIZABLE a scan of a small table counts as reading all of it, and subscribers would abort each other. */
  async avoidScans(shieldedRun: SqlRunner): Promise<void> {
    await shieldedRun.query('SET LOCAL enable_seqscan = off');
  }

  override async renew(sql: SqlRunner, seqs: readonly number[], claim: string, leaseMs: number): Promise<void> {
    await super.renew(sql, seqs, claim, leaseMs);
    if (this.store.dialect.name !== 'postgres') return;
    const { nowMs } = this.store.dialect;
    await sql.query(
      `INSERT INTO tercet_outbox_key (lane, used_ms) VALUES (?, ${nowMs} + ?) ${this.store.dialect.onExisting('lane')} used_ms = ${nowMs} + ?`,
      [shielded(claim), leaseMs, leaseMs],
    );
  }

  async amendHistory(sql: SqlRunner, { seq, row }: Locked, change: History): Promise<void> {
    await this.update(sql, [seq], 'details = ?', [withHistory(row, change)]);
  }

  /** A dead message keeps its place, so that the later ones of its key wait. */
  async recordSetback(sql: SqlRunner, { seq, row }: Locked, setback: Setback): Promise<void> {
    const { state, error, failures, delayMs, history, mark = null } = setback;
    const record = `state = ?, claim = ?, failures = ?, error = ?, details = ?, due_ms = ${this.store.dialect.nowMs} + ?`;
    await this.update(sql, [seq], record, [state, mark, failures, packJson(error), withHistory(row, history), delayMs]);
  }

  /** They are due from now, which is when `unhandledWaitMs` begins. */
  async giveBack(sql: SqlRunner, seqs: readonly number[], claim: string, reason?: string): Promise<void> {
    const release = `state = 'retry', claim = NULL, error = COALESCE(?, error), due_ms = ${this.store.dialect.nowMs}`;
    const values = [reason === undefined ? null : packJson(reason), claim, shielded(claim)];
    await this.update(sql, seqs, release, values, 'claim IN (?, ?)');
  }

  async parkInLine(sql: SqlRunner, seqs: readonly number[], claim: string, { line, delayMs }: Parked): Promise<void> {
    const park = `state = 'retry', claim = ?, due_ms = ${this.store.dialect.nowMs} + ?`;
    await this.update(sql, seqs, park, [markOfLine(line), delayMs, claim], 'claim = ?');
  }

  /** Makes due the first of a line, and says how many it found. */
  async recallLine(sql: SqlRunner, topic: string, line: string, count: number): Promise<number> {
    const { rows } = await sql.query(
      `SELECT seq FROM tercet_inbox${this.byIndex(this.hasTopicIndex ? 'topic' : 'due')} WHERE service = ? AND state = 'retry' AND topic = ? AND claim = ? ORDER BY due_ms, seq LIMIT ?`,
      [this.store.service, topic, markOfLine(line), count],
    );
    const seqs = rows.map(({ seq }) => Number(seq));
    await this.update(
      sql,
      seqs,
      `claim = ?, due_ms = ${this.store.dialect.nowMs}`,
      [RECALLED, markOfLine(line)],
      'claim = ?',
    );
    return seqs.length;
  }

  /** Makes it due, as if it had never run. */
  async startAfresh(sql: SqlRunner, { seq, row }: Locked, noted?: History): Promise<void> {
    const reset = `state = 'retry', claim = NULL, failures = 0, error = NULL, too_old = 0, details = ?, due_ms = ${this.store.dialect.nowMs}`;
    await this.update(sql, [seq], reset, [withHistory(row, { ...NO_HISTORY, ...noted })]);
  }

  /** Makes dead some of the messages of other topics that have been due for `waitMs`, and resolves to them. */
  async killUnhandled(
    sql: SqlRunner,
    topics: readonly string[],
    waitMs: number,
    explain: (topic: string) => string,
  ): Promise<Locked[]> {
    const { nowMs } = this.store.dialect;
    const overdue = `state = 'retry' AND due_ms <= ${nowMs} - ${waitMs}`;
    const { rows } = await sql.query(
      `SELECT seq FROM tercet_inbox${this.byIndex('due')} WHERE service = ? AND ${overdue} AND topic NOT IN ${marks(topics)}${this.isUnheld()} ORDER BY due_ms, seq LIMIT ${PAGE_ROWS}`,
      [this.store.service, ...topics],
    );
    const seqs = rows.map(({ seq }) => Number(seq));
    const locked = await this.lock(sql, seqs, { columns: 'topic', where: overdue, skipLocked: true });
    const kill = `state = 'dead', claim = NULL, error = ?, due_ms = ${nowMs}`;
    for (const [topic, ofTopic] of groupBy(locked, ({ row }) => String(row.topic))) {
      await this.update(sql, seqsOf(ofTopic), kill, [packJson(explain(topic))]);
    }
    return locked;
  }

  /** Some of a topic's messages that are neither handled nor dropped. */
  async findUnfinished(sql: SqlRunner, topic: string, limit: number): Promise<number[]> {
    const { rows } = await sql.query(
      `SELECT seq FROM tercet_inbox${this.byIndex('due')} WHERE service = ? AND ${UNFINISHED} AND topic = ? LIMIT ?`,
      [this.store.service, topic, limit],
    );
    return rows.map(({ seq }) => Number(seq));
  }

  /** Locks one of this service's messages and reads all of it, unless it has been handled or dropped. */
  async lockUnfinished(sql: SqlRunner, seq: number): Promise<Locked | undefined> {
    const columns = 'service, topic, state, error, too_old, details, event';
    const [locked] = await this.lock(sql, [seq], { columns, where: UNFINISHED });
    return locked?.row.service === this.store.service ? locked : undefined;
  }

  /** The conditional write that makes a message take effect once. Says whether it was still to be handled. */
  markDone(sql: SqlRunner, message: Locked): Promise<boolean> {
    return this.#finish(sql, message, 'done', PENDING);
  }

  async markDropped(sql: SqlRunner, locked: Locked): Promise<void> {
    await this.#finish(sql, locked, 'dropped', UNFINISHED);
  }

  async keepForEver(sql: SqlRunner, dropped: Locked): Promise<void> {
    await this.update(sql, [dropped.seq], 'due_ms = ?', [NEVER_PURGED_MS]);
  }

  listDead(options: PageOptions): Promise<Page<Row>> {
    const listing = { table: this.name, columns: LISTED_COLUMNS, timeColumn: 'due_ms', filter: { state: 'dead' } };
    return readPage(this.store, listing, options);
  }

  listFailing(options: PageOptions): Promise<Page<Row>> {
    const listing = { table: this.name, columns: LISTED_COLUMNS, timeColumn: 'ready_ms', filter: { state: 'retry' } };
    return readPage(this.store, { ...listing, where: 'error IS NOT NULL' }, options);
  }

  listWaiting(options: PageOptions): Promise<Page<Row>> {
    const listing = { table: this.name, columns: LISTED_COLUMNS, timeColumn: 'ready_ms', filter: { state: 'retry' } };
    return readPage(this.store, { ...listing, where: `claim LIKE '${IN_LINE}%'` }, options);
  }

  protected override claimedColumns(): string {
    return 'topic, details, event, failures, too_old, claim';
  }

  protected override isUnheld(): string {
    if (this.store.dialect.name !== 'postgres') return '';
    return ` AND (claim IS NULL OR NOT EXISTS (SELECT 1 FROM tercet_outbox_key k WHERE k.lane = claim AND k.used_ms > ${this.store.dialect.nowMs}))`;
  }

  protected override mayBeWritten({ claim }: Row): boolean {
    return !String(claim).startsWith(SHIELDED);
  }

  override strandOf(alias: string): string {
    const start = this.store.dialect.bytes(Buffer.from(PUBLISHER_START));
    return `CASE WHEN SUBSTR(${alias}.details, 1, ${PUBLISHER_START.length}) = ${start} THEN SUBSTR(${alias}.details, 1, ${PUBLISHER_END}) END`;
  }

  /**
   * Only what tells a duplicate is kept, and not for less time than the event's own age allows, so that one with a
   * wrong clock cannot push the horizon into the future.
   */
  async #finish(sql: SqlRunner, message: Locked, state: 'done' | 'dropped', condition: string): Promise<boolean> {
    const { nowMs } = this.store.dialect;
    const done = `state = '${state}', lane = NULL, claim = NULL, error = NULL, details = NULL, event = NULL, due_ms = CASE WHEN event_ms > ${nowMs} THEN event_ms ELSE ${nowMs} END`;
    if (await this.update(sql, [message.seq], done, [], `${condition} AND followed = 0`)) return true;
    if (message.orderingKey === null || !(await this.update(sql, [message.seq], done, [], condition))) return false;
    await this.#promoteBehind(sql, message);
    return true;
  }

  /**
   * Promotes the next row of the key, which passes on the duty to whatever an older release has parked, and the next
   * of the same publisher, or of each if the row names none. It reads with locks, since the snapshot may be old.
   */
  async #promoteBehind(sql: SqlRunner, { seq, orderingKey, row }: Locked): Promise<void> {
    const strand = this.strandOf('n');
    const unshielded = `(n.claim IS NULL OR n.claim NOT LIKE '${SHIELDED}%')`;
    const next = async (condition: string, ...values: Uint8Array[]): Promise<readonly Row[]> => {
      const query = this.keyQuery(`n.seq, ${strand} AS strand`, '?', { after: '?', where: unshielded + condition });
      return (await sql.query(query + this.store.dialect.forUpdate, [orderingKey, seq, ...values])).rows;
    };
    // No lock: a row that this misses is still reached by the duty that is passed on.
    const firstOfEach = async (): Promise<readonly Row[]> => {
      const behind = `${this.store.dialect.indexedEquals('n.lane', '?')} AND n.seq > ? AND ${unshielded}`;
      const query = `SELECT ${strand} AS strand, MIN(n.seq) AS seq FROM tercet_inbox n${this.byIndex('lane')} WHERE ${behind} GROUP BY 1 ORDER BY 2 LIMIT ${PAGE_ROWS}`;
      return (await sql.query(query, [orderingKey, seq])).rows;
    };
    const rows = await next('');
    const own = ((row.details as Uint8Array | null) ?? new Uint8Array()).subarray(0, PUBLISHER_END);
    const isOfAnother = rows.some((first) => first.strand !== null && Buffer.compare(first.strand as Uint8Array, own));
    if (!isOfAnother) return this.promote(sql, rows);
    const namesPublisher = Buffer.from(own).toString('latin1').startsWith(PUBLISHER_START);
    await this.promote(sql, [...rows, ...(await (namesPublisher ? next(` AND ${strand} = ?`, own) : firstOfEach()))]);
  }
}

function markOfLine(line: string): string {
  return (IN_LINE + line).slice(0, CLAIM_CHARS);
}

function shielded(claim: string): string {
  return SHIELDED + claim.slice(1);
}
