import { checkInteger, invalid } from '../../kit/checks.js';
import { PAGE_MAX } from '../../model/limits.js';
import { checkTopic } from '../../model/message/names.js';
import { checkOptionNames } from '../../service/extension.js';
import type { SqlValue } from '../../sql/runner.js';
import type { Row } from './queue/table.js';
import type { BusStore } from './store.js';

const DEFAULT_LIMIT = 100;
const CURSOR = /^(\d{1,16})-(\d{1,16})$/;

/** Which part of a listing to return. */
export interface PageOptions {
  topic?: string;
  /** The `next` of the page before. */
  after?: string;
  /** Default 100, and at most 1,000. */
  limit?: number;
}

/** Part of a listing. Pass its `next` as `after` to get the following part. */
export interface Page<Item> {
  /** Oldest first. */
  readonly items: Item[];
  /** Present if there may be more. */
  readonly next: string | undefined;
}

interface Listing {
  readonly table: string;
  readonly columns: string;
  readonly timeColumn: string;
  /** Columns and the values that they must have, where given. */
  readonly filter: Record<string, SqlValue | undefined>;
  /** A further condition. */
  readonly where?: string;
}

export function checkPageOptions(what: string, options: PageOptions, further: readonly string[] = []): void {
  checkOptionNames(what, options, ['topic', 'after', 'limit', ...further]);
  const { topic, after, limit } = options;
  if (topic !== undefined) checkTopic(topic);
  if (limit !== undefined) checkInteger('limit', limit, 1, PAGE_MAX);
  if (after !== undefined && !CURSOR.test(after)) throw invalid('after', after, 'the `next` of an earlier page');
}

export async function readPage(
  store: BusStore,
  { table, columns, timeColumn: time, filter, where }: Listing,
  { topic, after = '0-0', limit = DEFAULT_LIMIT }: PageOptions,
): Promise<Page<Row>> {
  const [afterMs = 0, afterSeq = 0] = after.split('-').map(Number);
  const given = Object.entries({ service: store.service, topic, ...filter }).flatMap(([column, value]) =>
    value === undefined ? [] : { column, value },
  );
  const { rows } = await store.run((sql) =>
    sql.query(
      `SELECT seq, ${time}, ${columns} FROM ${table} WHERE ${given.map(({ column }) => `${column} = ?`).join(' AND ')}${where ? ` AND ${where}` : ''} AND ${time} >= ? AND (${time} > ? OR seq > ?) ORDER BY ${time}, seq LIMIT ?`,
      [...given.map(({ value }) => value), afterMs, afterMs, afterSeq, limit],
    ),
  );
  const last = rows[limit - 1];
  return { items: [...rows], next: last && `${Number(last[time])}-${Number(last.seq)}` };
}
