// A message that waits for a limit stays among the retries, and so at the head of its key, with a mark for its claim.
import { groupBy } from '../../../kit/group-by.js';
import type { Parked } from '../../../service/extension.js';
import type { SqlRunner } from '../../../sql/runner.js';
import { type Locked, seqsOf } from '../queue/table.js';
import { historyOf } from './stored.js';
import { hasLapsed, type InboxTable, wasRecalled } from './table.js';

export interface Turned extends Parked {
  readonly head: Locked;
}

export async function parkAll(table: InboxTable, sql: SqlRunner, claim: string, all: readonly Turned[]): Promise<void> {
  for (const { head } of all.filter(({ head }) => hasLapsed(head.row) && historyOf(head.row).loneRuns === undefined)) {
    // The mark replaces the lapsed claim, which is all that made it a suspect.
    const locked = await table.lockClaimed(sql, head.seq, claim);
    if (locked) await table.amendHistory(sql, locked, { loneRuns: 0 });
  }
  for (const [, alike] of groupBy(all, ({ line, head }) => `${line} ${wasRecalled(head.row)}`)) {
    await table.parkInLine(sql, seqsOf(alike.map(({ head }) => head)), claim, alike[0]!);
  }
}
