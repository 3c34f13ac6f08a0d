import { shorten } from '../../../kit/checks.js';
import { messageOf } from '../../../kit/errors.js';
import { groupBy } from '../../../kit/group-by.js';
import { backoffMs } from '../../../kit/retry.js';
import type { SqlRunner } from '../../../sql/runner.js';
import { seqsOf } from '../queue/table.js';
import type { BusSettings } from '../settings.js';
import { archiveCompleted } from './receipts.js';
import type { Outgoing, SendRun } from './runs.js';
import type { OutboxTable, SendFailure } from './table.js';

/** Short, because a broker that is back, or a first subscriber, should not have long to wait. */
const SEND_RETRY_CAP_MS = 5_000;

/** A message that nobody subscribes to is retried after at most this share of its age, so old ones cost little. */
const UNSUBSCRIBED_PAUSE_SHARE = 0.1;
const UNSUBSCRIBED_RETRY_CAP_MS = 300_000;

/**
 * Records what became of a batch. What was sent counts even if the claim has lapsed; the rest is then left to
 * whoever holds it now.
 */
export async function settle(
  table: OutboxTable,
  sql: SqlRunner,
  settings: BusSettings,
  claim: string,
  runs: readonly SendRun[],
): Promise<void> {
  const { random } = table.store.environment;
  const sent = runs.flatMap(({ rows, sent, sentInstead }) => (sentInstead ? [sentInstead] : rows.slice(0, sent)));
  const unsent = runs.filter(({ sent }) => sent === 0);
  const skippableHeads = unsent
    .filter(({ skippable, head }) => skippable && head.orderingKey !== null)
    .map(({ head }) => head);

  const leaving = new Set(seqsOf(sent.filter(({ message }) => message.key !== undefined)));
  const locked = await table.lockToSettle(sql, [...leaving, ...seqsOf(skippableHeads)]);
  await table.promoteAfter(
    sql,
    locked.filter(({ seq }) => leaving.has(seq)),
  );
  await table.delete(sql, seqsOf(sent.filter(({ receipts }) => !receipts)));

  const awaiting: Outgoing[] = sent.filter(({ receipts }) => receipts);
  const schedule = { baseMs: settings.resendBaseMs, capMs: settings.resendCapMs };
  for (const [sends, rows] of groupBy(awaiting, ({ sends }) => sends + 1)) {
    await table.awaitReceipts(sql, seqsOf(rows), backoffMs(schedule, sends, random));
  }
  // A receipt can arrive before its send is recorded.
  await archiveCompleted(table, sql, seqsOf(awaiting));

  // What was parked during the claim has not been looked at, and after one message was sent instead there may be another.
  const followed = new Map(locked.map(({ seq, row }) => [seq, Number(row.followed)]));
  const hasNews = ({ head, sentInstead, skippable }: SendRun): boolean =>
    sentInstead !== undefined || (skippable === true && (followed.get(head.seq) ?? 0) > Number(head.row.followed));
  const capOf = (run: SendRun): number => (hasNews(run) ? 0 : retryCapMs(settings, run));
  const kindOf = (run: SendRun): string =>
    `${run.rows[0]!.failures} ${run.refusal?.kind} ${run.skippable} ${capOf(run)}`;
  for (const alike of groupBy(unsent, kindOf).values()) {
    const run = alike[0]!;
    const seqs = alike.map(({ head }) => head.seq);
    const pauseMs = backoffMs({ baseMs: settings.retryBaseMs, capMs: capOf(run) }, run.rows[0]!.failures + 1, random);
    await table.retryLater(sql, seqs, { claim, failure: failureOf(run), pauseMs });
  }
}

function failureOf({ skippable, sentInstead, refusal }: SendRun): SendFailure {
  return skippable || sentInstead ? { kind: 'skippable' } : { kind: 'refused', reason: describeRefusal(refusal) };
}

function retryCapMs(settings: BusSettings, { skippable, rows }: SendRun): number {
  // In doublings, so that a batch needs few statements.
  const doublings = Math.floor(Math.log2((rows[0]!.waitedMs * UNSUBSCRIBED_PAUSE_SHARE) / SEND_RETRY_CAP_MS));
  if (skippable && doublings > 0) return Math.min(SEND_RETRY_CAP_MS * 2 ** doublings, UNSUBSCRIBED_RETRY_CAP_MS);
  return Math.min(settings.retryCapMs, SEND_RETRY_CAP_MS);
}

export function describeRefusal(refusal: SendRun['refusal']): string {
  if (refusal?.kind === 'failed') return shorten(messageOf(refusal.error));
  return refusal ? 'No service subscribes to the topic.' : 'The bus stopped before it was sent.';
}
