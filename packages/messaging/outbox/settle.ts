import { shorten } from '../../core/checks.js';
import { messageOf } from '../../core/errors.js';
import { backoffMs } from '../../core/retry.js';
import type { SqlRunner } from '../../runtime/database/port.js';
import { type QueueTable, seqsOf } from '../queue/table.js';
import type { BusSettings } from '../settings.js';
import { groupBy, packJson } from '../sql.js';
import { archiveCompleted } from './receipts.js';
import type { Outgoing, Run } from './runs.js';

/** Short, because a broker that is back, or a first subscriber, should not have long to wait. */
const SEND_RETRY_CAP_MS = 5_000;

/**
 * Records what became of a batch. What was sent counts even if the claim has lapsed; the rest is then left to
 * whoever holds it now.
 */
export async function settle(
  table: QueueTable,
  sql: SqlRunner,
  settings: BusSettings,
  claim: string,
  runs: readonly Run[],
): Promise<void> {
  const { nowMs } = table.store.sql;
  const { random } = table.store.environment;
  const sent = runs.flatMap(({ rows, sent }) => rows.slice(0, sent));
  const unsent = runs.filter(({ sent }) => sent === 0).map(({ rows, refusal }) => ({ ...rows[0]!, refusal }));
  const stepsAside = (head: (typeof unsent)[number]): boolean =>
    head.mustStepAside ||
    (head.mayStepAside && head.refusal?.kind === 'noSubscriber' && head.waitedMs >= settings.subscriberWaitMs);
  const aside = new Set(seqsOf(unsent.filter(stepsAside)));

  const inLanes = sent.filter(({ message }) => message.key !== undefined);
  const locked = await table.lock(sql, [...seqsOf(inLanes), ...aside], { columns: 'claim' });
  const leaving = locked.filter(({ seq, row }) => !aside.has(seq) || row.claim === claim);
  await table.promoteAfter(sql, leaving);
  const stepAside = `lane = topic_lane, followed = 0, state = 'retry', claim = NULL, due_ms = ${nowMs}`;
  await table.update(sql, [...aside], stepAside, [claim], 'claim = ?');
  await table.delete(sql, seqsOf(sent.filter(({ receipts }) => !receipts)));

  const awaiting: Outgoing[] = sent.filter(({ receipts }) => receipts);
  const schedule = { baseMs: settings.resendBaseMs, capMs: settings.resendCapMs };
  for (const [sends, rows] of groupBy(awaiting, ({ sends }) => sends + 1)) {
    const wait = `lane = NULL, state = 'retry', claim = NULL, sends = sends + 1, failures = 0, error = NULL, due_ms = ${nowMs} + ?`;
    await table.update(sql, seqsOf(rows), wait, [backoffMs(schedule, sends, random)]);
  }
  // A receipt can arrive before its send is recorded.
  await archiveCompleted(table, sql, seqsOf(awaiting));

  const refused = unsent.filter(({ seq }) => !aside.has(seq));
  const backoff = { baseMs: settings.retryBaseMs, capMs: Math.min(settings.retryCapMs, SEND_RETRY_CAP_MS) };
  for (const rows of groupBy(refused, ({ failures, refusal }) => `${failures} ${refusal?.kind}`).values()) {
    const { failures, refusal } = rows[0]!;
    const putOff = `state = 'retry', claim = NULL, failures = failures + 1, error = ?, due_ms = ${nowMs} + ?`;
    const values = [packJson(describeRefusal(refusal)), backoffMs(backoff, failures + 1, random), claim];
    await table.update(sql, seqsOf(rows), putOff, values, 'claim = ?');
  }
}

export function describeRefusal(refusal: Run['refusal']): string {
  if (refusal?.kind === 'failed') return shorten(messageOf(refusal.error));
  return refusal ? 'No service subscribes to the topic.' : 'The bus stopped before it was sent.';
}
