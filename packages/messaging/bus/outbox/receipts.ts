import { groupBy } from '../../../kit/group-by.js';
import type { SqlRunner } from '../../../sql/runner.js';
import { LIST_MAX, type Locked, seqsOf } from '../queue/table.js';
import type { Receipt } from '../../../model/message/receipt.js';
import { readDetails } from './details.js';
import type { OutboxTable } from './table.js';

/** Notes who has completed what. A receipt for a message that is no longer pending is ignored. */
export async function recordReceipts(table: OutboxTable, receipts: readonly Receipt[]): Promise<void> {
  for (let start = 0; start < receipts.length; start += LIST_MAX) {
    await table.store.run((sql) => record(table, sql, receipts.slice(start, start + LIST_MAX)));
  }
}

async function record(table: OutboxTable, sql: SqlRunner, receipts: readonly Receipt[]): Promise<void> {
  const byId = groupBy(receipts, ({ id }) => id);
  const seqs = await table.findByIds(sql, [...byId.keys()]);
  const found = await table.lockToAddReceipts(sql, seqs);
  const locked = found.filter(({ row }) => !readDetails(row).damaged);
  const reportersOf = ({ row }: Locked): string => {
    const { requiredSubscribers: required, reporters } = readDetails(row);
    const fresh = (byId.get(String(row.id)) ?? []).map(({ service }) => service);
    // Only those that count are kept, which bounds the list.
    const counted = fresh.filter((service) => required.length === 0 || required.includes(service));
    return JSON.stringify([...new Set([...reporters, ...counted])]);
  };
  for (const [reporters, rows] of groupBy(locked, reportersOf)) {
    await table.setReporters(sql, seqsOf(rows), JSON.parse(reporters) as string[]);
  }
  await archiveCompleted(table, sql, seqsOf(locked));
}

/** Moves to the history those of these rows that have been sent, and so hold up no key, and have all their receipts. */
export async function archiveCompleted(table: OutboxTable, sql: SqlRunner, seqs: readonly number[]): Promise<void> {
  const locked = await table.lockToArchive(sql, seqs);
  await table.moveToHistory(sql, seqsOf(locked.filter(isComplete)));
}

function isComplete({ row }: Locked): boolean {
  const { reporters, awaited } = readDetails(row);
  return reporters.length > 0 && awaited.length === 0;
}
