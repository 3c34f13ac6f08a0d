// Whoever holds a key's head also sends the rows behind it, which spares a busy key two transactions a message.
import { firstBatch } from '../../../kit/batches.js';
import { groupBy } from '../../../kit/group-by.js';
import { stampEvent } from '../../../model/message/event.js';
import type { OutgoingMessage, SendResult } from '../../../model/message/transport.js';
import type { SqlRunner } from '../../../sql/runner.js';
import { type ClaimedBatch, BATCH_MAX_BYTES } from '../queue/pump.js';
import { type Locked, PAGE_ROWS, seqsOf } from '../queue/table.js';
import { encodeAwaited } from '../receipt-format.js';
import { readDetails } from './details.js';
import type { OutboxTable } from './table.js';

/** Each message of a run costs a round trip to the broker, for which the rest of its batch waits. */
const RUN_ROWS_MAX = 32;

/** With more busy keys than this, their heads alone make a good batch. */
const RUNS_MAX = 128;

export interface Outgoing {
  readonly seq: number;
  readonly message: OutgoingMessage;
  readonly receipts: boolean;
  readonly sends: number;
  readonly failures: number;
  readonly waitedMs: number;
  /** Its row cannot be read, so it must not be sent. */
  readonly damaged: boolean;
}

/** Messages to send one after another. Only the first is claimed. */
export interface SendRun {
  readonly head: Locked;
  readonly rows: readonly Outgoing[];
  /** How many of them have been sent. */
  sent: number;
  /** Why the next was not. */
  refusal?: Exclude<SendResult, { kind: 'sent' }>;
  /** Set if its head has waited out `subscriberWaitMs`, and nothing else holds up its key. */
  skippable?: boolean;
  /** The message that was sent in place of its head. */
  sentInstead?: Outgoing;
}

export async function readRuns(table: OutboxTable, sql: SqlRunner, { heads }: ClaimedBatch): Promise<SendRun[]> {
  const followed = heads.filter(({ orderingKey, followed }) => orderingKey !== null && followed);
  const followers = followed.length > 0 && followed.length <= RUNS_MAX ? await readFollowers(table, sql, followed) : [];
  const behind = groupBy(followers, ({ orderingKey }) => orderingKey);
  return heads.map((head) => ({
    head,
    rows: [head, ...(behind.get(head.orderingKey) ?? [])].map(toOutgoing),
    sent: 0,
  }));
}

async function readFollowers(table: OutboxTable, sql: SqlRunner, heads: readonly Locked[]): Promise<Locked[]> {
  const limit = Math.min(Math.floor(PAGE_ROWS / heads.length), RUN_ROWS_MAX);
  const behind = await table.findBehind(sql, heads, limit);
  // They are in the order of `seq`, so what fits leaves no gap in any key.
  const fitting = firstBatch(behind, { maxBytes: BATCH_MAX_BYTES }, ({ size }) => size);
  return table.readToSend(sql, seqsOf(fitting));
}

export function toOutgoing({ seq, row }: Locked): Outgoing {
  const { key, requiredSubscribers, receipts, awaited, damaged = row.event === null } = readDetails(row);
  const [id, sends] = [String(row.id), Number(row.sends)];
  const [timeMs, readyMs] = [Number(row.created_ms), Number(row.ready_ms)];
  const stamp = {
    timeMs,
    dueMs: readyMs > timeMs ? readyMs : undefined,
    awaited: sends > 0 ? encodeAwaited(id, awaited) : undefined,
  };
  const bytes = damaged ? new Uint8Array() : stampEvent(row.event as Uint8Array, stamp);
  return {
    seq,
    message: { id, topic: String(row.topic), key, requiredSubscribers, bytes },
    receipts,
    damaged,
    sends,
    failures: Number(row.failures),
    waitedMs: Number(row.waited_ms),
  };
}
