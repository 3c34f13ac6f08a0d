// The inbox stores first and handles later, so a slow or failing subscriber never holds up the broker.
import { batches } from '../../../kit/batches.js';
import { toBase64 } from '../../../kit/bytes.js';
import { messageOf } from '../../../kit/errors.js';
import { type DecodedEvent, isForeign } from '../../../model/message/event.js';
import { checkTopic } from '../../../model/message/names.js';
import type { IncomingMessage } from '../../../model/message/transport.js';
import type { SqlRunner } from '../../../sql/runner.js';
import { asksForReport, isResendForOthers } from '../receipt-format.js';
import { digestOf, packJson } from '../sql.js';
import { revive } from './dead.js';
import type { InboxRecords, KnownRecord, NewRecord } from './records.js';
import { decodeIncoming, INCOMING_MAX_BYTES, packKeyed } from './stored.js';
import type { InboxTable } from './table.js';

/** Keeps a statement well within every database's limit on values. */
const INSERT_ROWS_MAX = 500;

/** See `BusOptions.lateEvents`. */
export type LateEvents = 'dead' | 'run';

interface Arrival extends Omit<NewRecord, 'key' | 'tooOld'> {
  /** Absent if it cannot be decoded. */
  readonly event?: DecodedEvent;
}

/** Stores the messages that are new. Resolves to the duplicates of those that have been handled, and how many it revived. */
export async function storeIncoming(
  table: InboxTable,
  batch: readonly IncomingMessage[],
  lateEvents: LateEvents,
): Promise<{ handled: DecodedEvent[]; revived: number }> {
  const { store, records } = table;
  const arrivals = new Map<string, Arrival>();
  for (const incoming of batch) {
    const arrival = toArrival(store.service, incoming, lateEvents);
    const first = arrivals.get(arrival.digest);
    if (!first || resentOf(arrival) > resentOf(first)) arrivals.set(arrival.digest, arrival);
  }
  const handled: DecodedEvent[] = [];
  let revived = 0;
  const limit = { maxCount: INSERT_ROWS_MAX, maxBytes: INCOMING_MAX_BYTES };
  for (const part of batches([...arrivals.values()], limit, ({ size }) => size)) {
    const known = await store.run((sql) => insertNew(records, sql, part));
    for (const arrival of part) {
      const { digest, topic, event, error } = arrival;
      const record = known.get(digest);
      if (event && record?.state === 'done') handled.push(event);
      if (record?.state === 'dead' && resentOf(arrival) > 0 && (await revive(table, record.seq, resentOf(arrival))))
        revived++;
      if (!event && !record) store.environment.logger.error({ topic, error }, 'a message is dead');
    }
  }
  return { handled, revived };
}

function resentOf({ event }: Arrival): number {
  return Number(event?.resent) || 0;
}

/** Resolves to the records of those that were there before. */
async function insertNew(
  records: InboxRecords,
  sql: SqlRunner,
  arrivals: readonly Arrival[],
): Promise<Map<string, KnownRecord>> {
  const { service } = records.store;
  const digests = arrivals.map(({ digest }) => digest);
  const found = await records.find(sql, digests);
  const known = new Map(found.map((record) => [record.digest, record]));
  // While a publisher goes on resending a message, the record that tells the copies must not be purged.
  const resent = new Set(arrivals.filter(({ event }) => event && asksForReport(event)).map(({ digest }) => digest));
  const finished = found.filter(({ digest, state }) => resent.has(digest) && (state === 'done' || state === 'dropped'));
  await records.restartRetention(sql, finished);
  const unknown = arrivals.filter(({ digest }) => !known.has(digest));
  if (unknown.length === 0) return known;

  // Read second: a purge that hid a row from the read above has by now raised the horizon.
  const purgedMs = await records.readHorizons(sql);
  const isTooOld = ({ topic, eventMs }: Arrival): boolean =>
    eventMs !== null && eventMs <= (purgedMs.get(topic) ?? -Infinity);
  const fresh = unknown
    .filter((arrival) => !(arrival.event && isTooOld(arrival) && isResendForOthers(arrival.event, service)))
    .map((arrival) => ({ ...arrival, key: arrival.event?.key, tooOld: isTooOld(arrival) }));
  await records.insert(sql, fresh);
  return known;
}

function toArrival(service: string, incoming: IncomingMessage, lateEvents: LateEvents): Arrival {
  const { bytes: whole, topic, contentType, key, attributes, sentMs } = incoming;
  const bytes = whole.subarray(0, INCOMING_MAX_BYTES);
  const cutFromBytes = whole.length > bytes.length ? whole.length : undefined;
  const fields = { topic, contentType, key, attributes, cutFromBytes };
  const details = packJson(fields);
  const stored = { details, bytes, size: bytes.length + details.length };
  let safeTopic = '';
  try {
    checkTopic(topic);
    safeTopic = topic;
    const event = decodeIncoming(fields, bytes);
    const goesByBroker = lateEvents === 'run' && isForeign(event.source);
    const eventMs = (goesByBroker ? sentMs : (event.dueMs ?? event.timeMs)) ?? null;
    const keyed = event.key !== undefined && { details: packKeyed(fields, event.source) };
    return { ...stored, ...keyed, topic, event, eventMs, digest: digestOf(service, event.source, event.id) };
  } catch (error) {
    // With no id to go by, the same bytes are the same message.
    const content = [details, bytes].map(toBase64).join();
    return { ...stored, topic: safeTopic, eventMs: null, error: messageOf(error), digest: digestOf(service, content) };
  }
}
