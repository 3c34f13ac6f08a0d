// An operator's searches. Each statement reads a bounded range of an index that the write path already keeps.
import { setImmediate as breathe } from 'node:timers/promises';
import type { CappedCount } from '../../../admin-api/contract.js';
import { batches } from '../../../kit/batches.js';
import { transactionIdPrefix } from '../../../model/ids.js';
import { type Status, STATUSES, type TransactionSummary } from '../../../model/rpc/index.js';
import type { Cursor } from '../../../model/message/call-checks.js';
import type { MessageFilter } from '../../../model/message/calls.js';
import type { MessageState } from '../../../model/message/record.js';
import type { SqlDialect } from '../../../sql/dialect.js';
import {
  COUNT_MAX,
  pageOf,
  type QueueHead,
  type Search,
  type SearchStore,
  type StatusTally,
  type SummaryPage,
} from './port.js';
import type { ListFilter, LogRecord } from '../port.js';
import { count, unindexed } from '../queries.js';
import { SUMMARY_COLUMNS, summaryOfRow, type SummaryRow, UNFINISHED } from '../records.js';
import { binary, texts, type WithStatements } from '../statements.js';

/** A walk along the ids reads this many rows in a statement, which on SQLite is time that writes wait. */
const STRIDE_ROWS = 2_000;
/** The most rows that one search looks at. A status that has fewer is read whole, by its index. */
const SEARCH_ROWS_MAX = 20_000;
/** An id has its caller's time and `created_ms` the log's. A walk allows them to differ by this much. */
const CLOCK_SKEW_MS = 5_000;
/** Short queues are then found several to a statement, and long ones are jumped over. */
const QUEUE_STRIDE_ROWS = 100;
const IDS_PER_STATEMENT = 500;

type Integer = number | string;
type Range = (dialect: SqlDialect) => string;
type Read = (ids: readonly string[], stateMaxBytes?: number) => Promise<LogRecord[]>;

export class SqlSearches implements SearchStore {
  readonly #run: WithStatements;
  readonly #read: Read;

  constructor(withStatements: WithStatements, read: Read) {
    this.#run = withStatements;
    this.#read = read;
  }

  async search(search: Search): Promise<SummaryPage> {
    if (statusesOf(search).length === 0) return { transactions: [], total: { count: 0, capped: false } };
    const range = await this.#rangeOf(search);
    const page = await (range ? this.#among(search, range) : this.#walk(search));
    return search.total ? { ...page, total: await this.#total({ ...search, cursor: undefined }, range) } : page;
  }

  /** A search whose page is short only if there are no more, since the `list` request has no cursor to say so. */
  async list({ status, stuckOnly, before, limit }: ListFilter): Promise<TransactionSummary[]> {
    const unfinished = UNFINISHED.filter((each) => status === undefined || each === status);
    const isAmongUnfinished = status === undefined ? stuckOnly : unfinished.length > 0;
    if (count(limit) === 0 || (stuckOnly && !isAmongUnfinished)) return [];

    const search = { status, stuck: stuckOnly, limit: count(limit) };
    let page = await this.search({ ...search, cursor: before });
    const found = page.transactions;
    while (page.nextCursor !== undefined && found.length < search.limit) {
      const rest = { ...search, cursor: page.nextCursor, limit: search.limit - found.length };
      // However long a backlog is, it is shorter than the log that a walk would have to pass.
      page = isAmongUnfinished
        ? await this.#among(rest, (dialect) => withStatus(dialect, unfinished))
        : await this.#walk(rest);
      found.push(...page.transactions);
    }
    return found;
  }

  async read(id: string): Promise<LogRecord | undefined> {
    await breathe();
    return (await this.#read([id]))[0];
  }

  async readSmall(ids: readonly string[], stateMaxBytes: number): Promise<LogRecord[]> {
    await breathe();
    return this.#read(ids, stateMaxBytes);
  }

  async versionsAtWork(others: readonly string[]): ReturnType<SearchStore['versionsAtWork']> {
    const versions = new Map<string, number>();
    const add = async (range: Range): Promise<number> => {
      const rows = await this.#query<{ id: string; version: Integer }>(
        (dialect) => `SELECT id, version FROM ${range(dialect)} LIMIT ${SEARCH_ROWS_MAX}`,
      );
      for (const { id, version } of rows) versions.set(id, Number(version));
      return rows.length;
    };
    const counts = [
      await add((dialect) => withStatus(dialect, ['confirming'])),
      await add((dialect) => withStatus(dialect, ['cancelling'])),
    ];
    const queued = await this.#query<{ transaction_id: string }>(
      () => `SELECT transaction_id FROM tercet_work ORDER BY transaction_id DESC LIMIT ${SEARCH_ROWS_MAX}`,
    );
    const rest = new Set([...queued.map((row) => row.transaction_id), ...others].filter((id) => !versions.has(id)));
    for (const ids of batches([...rest], { maxCount: IDS_PER_STATEMENT })) {
      await add((dialect) => `tercet_transaction WHERE id IN (${texts(dialect, ids)})`);
    }
    return { versions, capped: [...counts, queued.length].includes(SEARCH_ROWS_MAX) };
  }

  /** What is flagged stuck is due last, so it is counted first. */
  async tally(status: Status): Promise<StatusTally> {
    const tallyOf = async (range: string): Promise<StatusTally> => {
      const [row] = await this.#query<{ found: Integer; stuck: Integer | null; oldest: string | null }>(
        (dialect) =>
          `SELECT COUNT(*) AS found, SUM(stuck) AS stuck, MIN(id) AS oldest
          FROM (SELECT id, stuck FROM ${withStatus(dialect, [status])} ${range}) AS counted`,
      );
      return { count: Number(row?.found), stuck: Number(row?.stuck), oldestId: row?.oldest ?? undefined };
    };
    const tally = await tallyOf(`ORDER BY due_ms DESC LIMIT ${COUNT_MAX}`);
    if (tally.count < COUNT_MAX) return tally;
    // The oldest of the rest is among those that are due first, or else those that were flagged first.
    const first = await tallyOf(`ORDER BY due_ms LIMIT ${STRIDE_ROWS}`);
    const flagged = await tallyOf(`AND due_ms = ${Number.MAX_SAFE_INTEGER} LIMIT ${STRIDE_ROWS}`);
    return { ...tally, oldestId: [tally, first, flagged].flatMap(({ oldestId }) => oldestId ?? []).sort()[0] };
  }

  async queueHeads(limit: number): Promise<QueueHead[]> {
    const heads: QueueHead[] = [];
    while (heads.length < limit) {
      const rows = await this.#query<{ queue: string | Buffer; due_ms: Integer; transaction_id: string }>(
        (dialect) =>
          `SELECT queue, due_ms, transaction_id FROM tercet_work ${dialect.useIndex('tercet_by_queue')}
          WHERE queue > ${dialect.text(heads.at(-1)?.queue ?? '')} ORDER BY queue, due_ms LIMIT ${QUEUE_STRIDE_ROWS}`,
      );
      for (const row of rows) {
        const queue = String(row.queue);
        if (queue === heads.at(-1)?.queue) continue;
        heads.push({ queue, dueMs: Number(row.due_ms), transactionId: row.transaction_id });
      }
      if (rows.length < QUEUE_STRIDE_ROWS) break;
    }
    return heads;
  }

  countDue(queue: string, nowMs: number): Promise<number> {
    return this.#count(
      (dialect) =>
        `tercet_work ${dialect.useIndex('tercet_by_queue')} WHERE queue = ${dialect.text(queue)} AND due_ms <= ${nowMs}`,
    );
  }

  countMessages(state: MessageState): Promise<number> {
    return this.#count(
      (dialect) => `tercet_message ${dialect.useIndex('tercet_message_by_state')} WHERE state = ${dialect.text(state)}`,
    );
  }

  async countDeadMessages(): ReturnType<SearchStore['countDeadMessages']> {
    const rows = await this.#query<{ producer: string | Buffer; queue: string; found: Integer }>(
      (dialect) =>
        `SELECT producer, queue, COUNT(*) AS found FROM (
          SELECT producer, queue FROM tercet_message ${dialect.useIndex('tercet_message_by_state')}
          WHERE state = 'dead' LIMIT ${COUNT_MAX}
        ) AS counted GROUP BY producer, queue`,
    );
    return rows.map(({ producer, queue, found }) => ({ producer: String(producer), queue, count: Number(found) }));
  }

  async messageHorizon(filter: MessageFilter, after: Cursor | undefined): Promise<number | undefined> {
    const { state, businessKey, createdFromMs = 0, createdBeforeMs = Number.MAX_SAFE_INTEGER } = filter;
    const [row] = await this.#query<{ created_ms: Integer }>((dialect) => {
      const [index, condition] =
        businessKey !== undefined
          ? ['key', `business_key = ${binary(dialect, businessKey)}`]
          : state
            ? ['state', `state = ${dialect.text(state)}`]
            : ['time', '1 = 1'];
      return `SELECT created_ms FROM tercet_message ${dialect.useIndex(`tercet_message_by_${index}`)}
        WHERE ${condition} AND created_ms >= ${createdFromMs}
          AND created_ms < ${Math.min(createdBeforeMs, after?.createdMs ?? Infinity)}
        ORDER BY created_ms DESC LIMIT 1 OFFSET ${COUNT_MAX}`;
    });
    return row && Number(row.created_ms);
  }

  /** The range of an index that holds all the matches, if there is a small one. */
  async #rangeOf(search: Search): Promise<Range | undefined> {
    const { transactionId, key } = search;
    if (transactionId !== undefined) return (dialect) => `tercet_transaction WHERE id = ${dialect.text(transactionId)}`;
    if (key !== undefined) {
      // A held key is the key, a NUL and the service, so one range has that of every service.
      return (dialect) =>
        `tercet_transaction ${dialect.useIndex('tercet_by_key')}
        WHERE held_key >= ${binary(dialect, `${key}\0`)} AND held_key < ${binary(dialect, `${key}\x01`)}`;
    }
    const statuses = statusesOf(search);
    if (statuses.length === STATUSES.length) return undefined;
    const range: Range = (dialect) => withStatus(dialect, statuses);
    return (await this.#count(range, SEARCH_ROWS_MAX)) < SEARCH_ROWS_MAX ? range : undefined;
  }

  async #total(search: Search, range: Range | undefined): Promise<CappedCount> {
    const countIn = (part: Range): Promise<number> =>
      this.#count((dialect) => `${part(dialect)} AND ${unindexed(conditionOf(dialect, search))}`, SEARCH_ROWS_MAX);
    if (range) return { count: await countIn(range), capped: false };
    let count = 0;
    for await (const stride of this.#strides(search, COUNT_MAX)) {
      count += await countIn(stride.range);
      if (stride.endId === undefined) return { count, capped: false };
    }
    return { count, capped: true };
  }

  /** Reads a whole range. */
  async #among(search: Search, range: Range): Promise<SummaryPage> {
    return pageOf(await this.#matches(search, range, 'substr(id, 1)', search.limit + 1), search.limit);
  }

  /** Goes on until the page is full or it has looked at enough. */
  async #walk(search: Search): Promise<SummaryPage> {
    const { limit } = search;
    const found: TransactionSummary[] = [];
    let nextCursor: string | undefined;
    for await (const { range, endId } of this.#strides(search, SEARCH_ROWS_MAX)) {
      found.push(...(await this.#matches(search, range, 'id', limit + 1 - found.length)));
      if (found.length > limit) return pageOf(found, limit);
      nextCursor = endId;
    }
    return { transactions: found, nextCursor };
  }

  /** Back along the ids of a search's period. The last stride of all has no `endId`. */
  async *#strides(
    { fromMs = 0, toMs, cursor }: Search,
    rowsMax: number,
  ): AsyncGenerator<{ range: Range; endId?: string }> {
    const floor = transactionIdPrefix(fromMs - CLOCK_SKEW_MS);
    // Every id sorts before "g".
    const ceilings = [cursor ?? 'g', toMs === undefined ? 'g' : transactionIdPrefix(toMs + CLOCK_SKEW_MS)];
    let before = ceilings.sort()[0];
    for (let rows = 0; before !== undefined && rows < rowsMax; rows += STRIDE_ROWS) {
      const ceiling = before;
      const from = (least: string) => (dialect: SqlDialect) =>
        `tercet_transaction ${dialect.useIndex('PRIMARY')}
        WHERE id >= ${dialect.text(least)} AND id < ${dialect.text(ceiling)}`;
      const [end] = await this.#query<{ id: string }>(
        (dialect) => `SELECT id FROM ${from(floor)(dialect)} ORDER BY id DESC LIMIT 1 OFFSET ${STRIDE_ROWS - 1}`,
      );
      before = end?.id;
      yield { range: from(before ?? floor), endId: before };
    }
  }

  /** Ordering by an expression keeps a planner on the range's own index. */
  async #matches(search: Search, range: Range, order: string, limit: number): Promise<TransactionSummary[]> {
    const rows = await this.#query<SummaryRow>(
      (dialect) =>
        `SELECT ${SUMMARY_COLUMNS} FROM ${range(dialect)} AND ${unindexed(conditionOf(dialect, search))}
        ORDER BY ${order} DESC LIMIT ${limit}`,
    );
    return rows.map(summaryOfRow);
  }

  async #count(range: Range, limit = COUNT_MAX): Promise<number> {
    const [row] = await this.#query<{ found: Integer }>(
      (dialect) => `SELECT COUNT(*) AS found FROM (SELECT 1 AS one FROM ${range(dialect)} LIMIT ${limit}) AS counted`,
    );
    return Number(row?.found);
  }

  async #query<Row>(statement: (dialect: SqlDialect) => string): Promise<Row[]> {
    // SQLite runs on this thread, so writes get a turn before each statement.
    await breathe();
    return this.#run('operators', (sql) => sql.query<Row>(statement(sql.dialect)));
  }
}

function withStatus(dialect: SqlDialect, statuses: readonly Status[]): string {
  return `tercet_transaction ${dialect.useIndex('tercet_by_status')} WHERE status IN (${texts(dialect, statuses)})`;
}

function statusesOf({ status, statuses = STATUSES, stuck }: Search): Status[] {
  return statuses.filter((each) => (status ?? each) === each && (!stuck || UNFINISHED.includes(each)));
}

function conditionOf(dialect: SqlDialect, search: Search): string {
  const { key, service, stuck, kind, fromMs, toMs, cursor } = search;
  // Naming the statuses leaves out ghosts.
  const all = [`status IN (${texts(dialect, statusesOf(search))})`];
  if (stuck) all.push('stuck = 1');
  if (kind !== undefined) all.push(`kind = ${dialect.text(kind)}`);
  if (key !== undefined) all.push(`given_key = ${binary(dialect, key)}`);
  // MySQL's comparison ignores spaces at the end.
  if (service !== undefined) all.push(`service = ${dialect.text(service)} AND length(service) = ${service.length}`);
  if (fromMs !== undefined) all.push(`created_ms >= ${fromMs}`);
  if (toMs !== undefined) all.push(`created_ms < ${toMs}`);
  if (cursor !== undefined) all.push(`id < ${dialect.text(cursor)}`);
  return all.join(' AND ');
}
