// No index knows a part of a key or an argument, so this reads transactions, newest first, for as long as it may.
import type { TransactionPage } from '../../admin-api/contract.js';
import { invalid } from '../../kit/checks.js';
import type { Clock } from '../../kit/environment.js';
import { isTransactionId } from '../../model/ids.js';
import type { TransactionSummary } from '../../model/rpc/index.js';
import type { Transaction } from '../../model/transaction/model.js';
import type { Search, SearchStore, SummaryPage } from '../store/operator/port.js';
import { FINISHED, UNFINISHED } from '../store/records.js';
import { readableText } from './payloads.js';
import { readEach } from './reading.js';

/** After either of these it gives a cursor. */
const LOOKED_MAX = 20_000;
const LOOKING_MAX_MS = 250;

const CANDIDATES_AT_ONCE = 2_000;

/** The part of the log that it is in, and the last id that it looked at there. */
const CURSOR = /^(unfinished|finished):([0-9a-f]{36})?$/;

interface Sources {
  readonly searches: SearchStore;
  readonly find: (search: Search) => Promise<SummaryPage>;
  readonly clock: Clock;
}

type Found = SummaryPage & Pick<TransactionPage, 'looked'>;

export async function searchText(
  { text, cursor, limit, ...filters }: Search & { text: string },
  { searches, find, clock }: Sources,
  readsArguments: boolean,
): Promise<Found> {
  const [, part, lastId] = CURSOR.exec(cursor ?? 'unfinished:') ?? [];
  if (part === undefined) throw invalid('The cursor', cursor, "the previous page's nextCursor");
  const needle = text.toLowerCase();
  const endMs = clock.monotonicMs() + LOOKING_MAX_MS;

  // The indexes find a whole key or id however old it is.
  const wholes = [{ key: text }, ...(isTransactionId(needle) ? [{ transactionId: needle }] : [])];
  const exact = new Map<string, TransactionSummary>();
  for (const whole of (filters.key ?? filters.transactionId) === undefined ? wholes : []) {
    for (const row of (await find({ ...filters, ...whole, limit })).transactions) exact.set(row.transactionId, row);
  }
  const found = cursor === undefined ? [...exact.values()] : [];
  const looked: NonNullable<Found['looked']> = { count: 0, unfinished: part === 'finished' };
  const stopAt = (nextCursor: string | undefined): Found => {
    const transactions = found.sort((a, b) => Number(isFinished(a)) - Number(isFinished(b)));
    return { transactions, looked, nextCursor };
  };

  let [place, before] = [part, lastId];
  for (;;) {
    const statuses = place === 'finished' ? FINISHED : UNFINISHED;
    const page = await find({ ...filters, total: false, statuses, cursor: before, limit: CANDIDATES_AT_ONCE });
    const rows = new Map(page.transactions.map((row) => [row.transactionId, row]));
    for await (const { transaction } of readEach(searches, [...rows.keys()])) {
      const isSpent = looked.count >= LOOKED_MAX || (looked.count > 0 && clock.monotonicMs() >= endMs);
      if (found.length >= limit || isSpent) return stopAt(`${place}:${before ?? ''}`);
      const row = rows.get((before = transaction.id)) as TransactionSummary;
      if (!exact.has(before) && holds(transaction, needle, readsArguments)) found.push(row);
      looked.count++;
      if (place === 'finished') looked.backToMs = row.createdMs;
    }
    if (page.nextCursor === undefined && place === 'finished') return stopAt(undefined);
    [place, before] = page.nextCursor === undefined ? ['finished', undefined] : [place, page.nextCursor];
    looked.unfinished = place === 'finished';
    if (clock.monotonicMs() >= endMs) return stopAt(`${place}:${before ?? ''}`);
  }
}

function holds({ id, key = '', saga, branches }: Transaction, needle: string, readsArguments: boolean): boolean {
  const has = (text: string | undefined): boolean => text?.toLowerCase().includes(needle) ?? false;
  if (has(id) || has(key)) return true;
  return (
    readsArguments &&
    [saga?.input ?? '', ...branches.map(({ payload }) => payload)].some((each) => has(readableText(each)))
  );
}

function isFinished({ status }: TransactionSummary): boolean {
  return FINISHED.includes(status);
}
