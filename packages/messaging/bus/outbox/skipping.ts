/*
 * A message that nobody subscribes to stays at the head of its key, but after `subscriberWaitMs` it may be skipped.
 * Whoever holds it then offers the first message of each of the key's topics, oldest first, until one is accepted.
 * So a message skips only topics that have just been found to have no subscriber.
 */
import { batches } from '../../../kit/batches.js';
import { groupBy } from '../../../kit/group-by.js';
import type { SqlRunner } from '../../../sql/runner.js';
import { BATCH_MAX_BYTES } from '../queue/pump.js';
import { LIST_MAX, seqsOf } from '../queue/table.js';
import type { BusSettings } from '../settings.js';
import { type Outgoing, type SendRun, toOutgoing } from './runs.js';
import type { OutboxTable } from './table.js';

/** Each of a key's topics costs a round trip to the broker at every retry. Any further ones wait. */
const TOPICS_MAX = 32;

/** The first message of each topic under a run's key. */
interface Firsts {
  readonly run: SendRun;
  readonly seqs: readonly number[];
  /** No less than their bytes. */
  readonly size: number;
}

/** Offers a wave of messages, no two of one key, and gives the refusal of each that was not sent. */
type Offer = (wave: readonly Outgoing[]) => Promise<SendRun['refusal'][]>;

/** Sends at most one message of each refused run whose head may be skipped, and notes the outcome in the run. */
export async function skipUnsubscribed(
  table: OutboxTable,
  { subscriberWaitMs }: BusSettings,
  runs: readonly SendRun[],
  offer: Offer,
): Promise<void> {
  const maySkip = ({ waitedMs }: Outgoing, refusal: SendRun['refusal']): boolean =>
    refusal?.kind === 'noSubscriber' && waitedMs >= subscriberWaitMs;
  for (const run of runs) run.skippable = run.sent === 0 && maySkip(run.rows[0]!, run.refusal);
  const followed = runs.filter(({ skippable, head }) => skippable && head.orderingKey !== null && head.followed);
  if (followed.length === 0) return;

  const firsts = await table.store.run((sql) => findFirsts(table, sql, followed));
  const limit = { maxCount: Math.floor(LIST_MAX / TOPICS_MAX), maxBytes: BATCH_MAX_BYTES };
  for (const part of batches(firsts, limit, ({ size }) => size)) {
    const wanted = part.flatMap(({ seqs }) => seqs);
    const rows = await table.store.run((sql) => table.readToSend(sql, wanted));
    const byKey = groupBy(rows, ({ orderingKey }) => orderingKey);
    // The head is offered again, since a subscriber may have come during the reads. If a row has left its key,
    // another instance has been at work, and the rest may no longer be first.
    let open = part
      .map(({ run, seqs }) => ({ run, seqs, line: (byKey.get(run.head.orderingKey) ?? []).map(toOutgoing) }))
      .filter(({ seqs, line }) => line.length === seqs.length);
    for (let turn = 0; open.length > 0; turn++) {
      const refusals = await offer(open.map(({ line }) => line[turn]!));
      for (const [index, { run, line }] of open.entries()) {
        const refusal = refusals[index];
        run.skippable = maySkip(line[turn]!, refusal);
        run.refusal = refusal;
        if (!refusal && turn === 0) run.sent = 1;
        else if (!refusal) run.sentInstead = line[turn];
      }
      open = open.filter(({ run, line }) => run.skippable && turn + 1 < line.length);
    }
  }
}

/** Leaves out the keys that hold only one topic. */
async function findFirsts(table: OutboxTable, sql: SqlRunner, runs: readonly SendRun[]): Promise<Firsts[]> {
  const heads = runs.map(({ head }) => head);
  const rows = await table.findFirstOfEachTopic(sql, heads);
  const byKey = groupBy(rows, ({ orderingKey }) => orderingKey);
  return runs
    .map((run) => {
      const firsts = (byKey.get(run.head.orderingKey) ?? []).slice(0, TOPICS_MAX);
      const size = firsts.reduce((sum, row) => sum + row.size, 0);
      return { run, size, seqs: seqsOf(firsts) };
    })
    .filter(({ run, seqs }) => seqs.length > 1 && seqs[0] === run.head.seq);
}
