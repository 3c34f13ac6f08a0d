import { invalid } from '../../../kit/checks.js';
import { TercetError } from '../../../kit/errors.js';
import type { DecodedEvent } from '../../../model/message/event.js';
import type { SqlRunner } from '../../../sql/runner.js';
import type { Page, PageOptions } from '../paging.js';
import type { Locked, Row } from '../queue/table.js';
import { asksForReport } from '../receipt-format.js';
import { unpackJson } from '../sql.js';
import { decodeStored, detailsOf, historyOf } from './stored.js';
import type { InboxTable } from './table.js';

const REF = /^[1-9]\d{0,14}$/;

const DROPPED_AT_ONCE = 50;

/** A message that the inbox has given up on. Its key's later messages wait until it is resent or discarded. */
export interface DeadMessage {
  /** Names it to `resend` and `discard`. */
  readonly ref: string;
  readonly topic: string;
  /** These three are `undefined` if its envelope cannot be read. */
  readonly id: string | undefined;
  readonly source: string | undefined;
  readonly key: string | undefined;
  /** The last failure's message. */
  readonly error: string;
  readonly failures: number;
  readonly diedAt: Date;
  /** As it arrived. */
  readonly bytes: Uint8Array;
}

/** A message that will be tried again: its subscriber has failed or thrown `RetryLater`, or an instance has had to leave it to the others. */
export interface FailingMessage extends Omit<DeadMessage, 'diedAt'> {
  /** Its first failure since it arrived or was resent. If it has had none, its arrival. */
  readonly failingSince: Date;
}

/** A message that waits for a place within its subscriber's `concurrency` or `rate`. */
export interface WaitingMessage extends Pick<DeadMessage, 'topic' | 'id' | 'source' | 'key'> {
  readonly arrivedAt: Date;
}

export async function listWaiting(table: InboxTable, options: PageOptions): Promise<Page<WaitingMessage>> {
  const { items, next } = await table.listWaiting(options);
  return { items: items.map((row) => ({ ...identify(row), arrivedAt: new Date(Number(row.ready_ms)) })), next };
}

export async function listDead(table: InboxTable, options: PageOptions): Promise<Page<DeadMessage>> {
  const { items, next } = await table.listDead(options);
  return { items: items.map((row) => ({ ...describe(row), diedAt: new Date(Number(row.due_ms)) })), next };
}

export async function listFailing(table: InboxTable, options: PageOptions): Promise<Page<FailingMessage>> {
  const { items, next } = await table.listFailing(options);
  const sinceOf = (row: Row): Date => new Date(historyOf(row).failingSinceMs ?? Number(row.ready_ms));
  return { items: items.map((row) => ({ ...describe(row), failingSince: sinceOf(row) })), next };
}

/** Gives a dead or failing message a fresh start, or drops it. Either lets its key go on. */
export async function repair(table: InboxTable, ref: string, action: 'resend' | 'discard'): Promise<void> {
  if (typeof ref !== 'string' || !REF.test(ref))
    throw invalid('The ref', ref, 'the `ref` of a dead or failing message');
  const { store } = table;
  await store.run(async (sql) => {
    const message = await table.lockUnfinished(sql, Number(ref));
    if (!message || message.row.error === null) {
      const text = `${store.service} has no dead message ${ref}, nor a failing one. List them with bus.dead() and bus.failing().`;
      throw new TercetError('NOT_FOUND', text);
    }
    if (action === 'discard') return drop(table, sql, message);
    if (message.row.topic === '') {
      throw new TercetError('INVALID_ARGUMENT', `No subscriber can have the topic of dead message ${ref}. Discard it.`);
    }
    await table.startAfresh(sql, message);
  });
}

/** Runs a dead message again, once for each time that the message service has been asked to resend it. */
export function revive(table: InboxTable, seq: number, resent: number): Promise<boolean> {
  return table.store.run(async (sql) => {
    const message = await table.lockUnfinished(sql, seq);
    // Whether one that is too old is a duplicate must be judged here.
    if (message?.row.state !== 'dead' || Number(message.row.too_old) > 0) return false;
    const isNews = resent > (historyOf(message.row).resent ?? Number(envelopeOf(message.row)?.resent ?? 0));
    if (isNews) await table.startAfresh(sql, message, { resent });
    return isNews;
  });
}

/** Drops all of a topic's messages that have not been handled, and says how many. */
export async function dropTopic(table: InboxTable, topic: string): Promise<number> {
  for (let total = 0; ;) {
    const seqs = await table.store.run((sql) => table.findUnfinished(sql, topic, DROPPED_AT_ONCE));
    if (seqs.length === 0) return total;
    total += await table.store.run(async (sql) => {
      let dropped = 0;
      for (const seq of seqs.sort((a, b) => a - b)) {
        const message = await table.lockUnfinished(sql, seq);
        if (!message) continue;
        await drop(table, sql, message);
        dropped++;
      }
      return dropped;
    });
  }
}

async function drop(table: InboxTable, sql: SqlRunner, message: Locked): Promise<void> {
  await table.markDropped(sql, message);
  const event = envelopeOf(message.row);
  // Its publisher gets no receipt, and so may send it again at any time.
  if (event && asksForReport(event)) await table.keepForEver(sql, message);
}

function envelopeOf(row: Row): DecodedEvent | undefined {
  try {
    return decodeStored(row);
  } catch {
    // Its error says why.
    return undefined;
  }
}

function identify(row: Row): Omit<WaitingMessage, 'arrivedAt'> {
  const event = envelopeOf(row);
  return { topic: detailsOf(row)?.topic ?? String(row.topic), id: event?.id, source: event?.source, key: event?.key };
}

function describe(row: Row): Omit<DeadMessage, 'diedAt'> {
  return {
    ref: String(row.seq),
    ...identify(row),
    error: unpackJson(row.error),
    failures: Number(row.failures),
    bytes: row.event as Uint8Array,
  };
}
