// The log's storage for messages. What ../port.ts says of reads, bounds and errors holds here too.
import { quote } from '../../../kit/checks.js';
import { TercetError } from '../../../kit/errors.js';
import type { Cursor } from '../../../model/message/call-checks.js';
import type { QueuedDelivery, MessageFilter, QueuedEvent } from '../../../model/message/calls.js';
import type { LetterOrder, LetterReport } from '../../../model/message/letters.js';
import type { MessageRecord } from '../../../model/message/record.js';
import type { AllowList } from '../../common/access.js';

export interface QueueLease {
  readonly consumerId: string;
  readonly untilMs: number;
}

/** Each subscribing service has one queue, for all its topics. */
export interface QueueStore {
  subscribe(service: string, topics: readonly string[]): Promise<void>;
  unsubscribe(service: string, topic: string): Promise<void>;
  /** The services that subscribe to each topic that has any. */
  subscribers(topics: readonly string[]): Promise<Map<string, string[]>>;

  /** Adds entries in order, behind all that were added before the call began. After an error, some may be there. */
  append(entries: readonly { readonly service: string; readonly event: QueuedEvent }[]): Promise<void>;
  /** Which of these services' queues are not empty. */
  findWaiting(services: readonly string[]): Promise<string[]>;
  /** One portion from the front of the queue, which stays there. Entries of other topics than `topics` are passed over. */
  head(service: string, topics?: AllowList): Promise<QueuedDelivery[]>;
  /** A receipt is never used again, so this is harmless to repeat. */
  remove(service: string, receipts: readonly string[]): Promise<void>;
  /** Removes up to `limit` entries of a topic, and says how many it found. */
  drop(service: string, topic: string, limit: number): Promise<number>;

  /**
   * The copies of these stored messages of one topic, among the first `limit` of the queue. `isWhole` says that it has no more,
   * and `isLeased` that a consumer may be taking some.
   */
  search(
    copies: { service: string; topic: string; ids: readonly string[] },
    limit: number,
    nowMs: number,
  ): Promise<{ found: { receipt: string; id: string }[]; isWhole: boolean; isLeased: boolean }>;

  /** Gives the queue's lease to `wanted` if it is free at `nowMs` or already that consumer's. Returns the one in force. */
  lease(service: string, wanted: QueueLease, nowMs: number): Promise<QueueLease | undefined>;
  /** Frees the lease, if this consumer holds it. */
  release(service: string, consumerId: string): Promise<void>;
}

/** Makes `record.version`, on condition that the log holds the one before it or, for version 1, no such id. */
export interface RecordWrite {
  readonly record: MessageRecord;
  /** Groups the records that one timer or one query looks for. Printable ASCII, up to 255 characters. */
  readonly dueIndex: string;
  /** Given with version 1. It never changes, and nor does the record's head. */
  readonly body?: Uint8Array;
}

export interface DueEntry {
  readonly id: string;
  readonly dueMs: number;
  readonly bodyBytes: number;
}

/** The message service's records. Each method takes at most one portion of ids or writes. */
export interface RecordStore {
  /** Leaves out the ids that it does not hold. */
  read(ids: readonly string[]): Promise<MessageRecord[]>;
  readBodies(ids: readonly string[]): Promise<Map<string, Uint8Array>>;
  /** As `Log.write`: returns the ids of the writes that were made, and the caller reads the others again. */
  write(writes: readonly RecordWrite[]): Promise<Set<string>>;
  delete(id: string): Promise<void>;
  /** Deletes it only if it is still at this version, and says whether it did. */
  deleteVersion(record: Pick<MessageRecord, 'id' | 'version'>): Promise<boolean>;

  /** The first `limit` records of an index by `dueMs`, due or not. */
  earliest(dueIndex: string, limit: number): Promise<DueEntry[]>;
  /** The earliest `dueMs` of each of any number of indexes, if it is not empty. */
  firstDue(dueIndexes: readonly string[]): Promise<Map<string, number>>;
  /** In descending order of `createdMs`, and then of id. */
  list(filter: MessageFilter, after: Cursor | undefined, limit: number): Promise<MessageRecord[]>;
  /** Deletes up to `limit` of an index's records whose `dueMs` is before `beforeMs`. Says how many. */
  purge(dueIndex: string, beforeMs: number, limit: number): Promise<number>;
}

export function messageNotFound(id: string): TercetError {
  const message = `The log holds no message ${quote(id)}. It was never stored, or has been deleted or purged.`;
  return new TercetError('NOT_FOUND', message);
}

/** The instances of a service on one database share an inbox and an outbox. */
export interface LetterSource {
  readonly service: string;
  readonly database: string;
}

export type StoredReport = LetterSource & LetterReport;

/** Its id begins with its time, as a transaction's does. */
export type StoredOrder = LetterSource & LetterOrder;

/** On a log that lacks its tables, a listing is empty and all else is refused. */
export interface LetterStore {
  isAvailable(): Promise<boolean>;
  find(source: LetterSource): Promise<{ digest: string; heardMs: number } | undefined>;
  /** Replaces its source's report. An empty one removes it. */
  put(report: StoredReport, digest: string, nowMs: number): Promise<void>;
  reports(): Promise<StoredReport[]>;
  addOrder(order: StoredOrder): Promise<void>;
  /** The oldest of one source's, or all. */
  orders(source?: LetterSource): Promise<StoredOrder[]>;
  removeOrders(source: LetterSource, orderIds: readonly string[]): Promise<void>;
  purge(beforeMs: number): Promise<number>;
}

export interface MessageStores {
  readonly queues: QueueStore;
  readonly records: RecordStore;
  readonly letters: LetterStore;
}
