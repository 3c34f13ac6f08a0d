// The log's storage and searches for operators. What ../port.ts says of reads, bounds and errors holds here too.
import type {
  AuditEntry,
  AuditSearch,
  CappedCount,
  SystemPace,
  TransactionSearch,
} from '../../../admin-api/contract.js';
import type { Status, TransactionSummary } from '../../../model/rpc/index.js';
import type { Cursor } from '../../../model/message/call-checks.js';
import type { MessageFilter } from '../../../model/message/calls.js';
import type { MessageState } from '../../../model/message/record.js';
import type { LogRecord } from '../port.js';

/** Counting stops here, so that it takes a few milliseconds however long a backlog is. */
export const COUNT_MAX = 10_000;

/** Far more than any cluster has coordinators times services. */
export const ANNOUNCEMENTS_MAX = 5_000;

/** Among the first `COUNT_MAX` that have a status. */
export interface StatusTally {
  readonly count: number;
  readonly stuck: number;
  readonly oldestId?: string;
}

/** The entry that has been due longest in a queue of work. */
export interface QueueHead {
  readonly queue: string;
  readonly dueMs: number;
  readonly transactionId: string;
}

/** `statuses` is one more filter. The store takes no notice of `text`, `waitingOn` and `cause`. */
export type Search = TransactionSearch & { readonly statuses?: readonly Status[] };

export interface SummaryPage {
  readonly transactions: TransactionSummary[];
  readonly nextCursor?: string;
  readonly total?: CappedCount;
}

export function pageOf(found: TransactionSummary[], limit: number): SummaryPage {
  const nextCursor = found.length > limit ? found[limit - 1]?.transactionId : undefined;
  return { transactions: found.slice(0, limit), nextCursor };
}

/** Reads that take no lock and share no connection with the write path. */
export interface SearchStore {
  /** A cursor is an id. The page may be short and still have one. */
  search(search: Search): Promise<SummaryPage>;
  read(id: string): Promise<LogRecord | undefined>;
  /** As `Log.read`. */
  readSmall(ids: readonly string[], stateMaxBytes: number): Promise<LogRecord[]>;
  /** By id: those that are in phase two or have work in a queue, and these others. `capped` says that there are more. */
  versionsAtWork(others: readonly string[]): Promise<{ versions: Map<string, number>; capped: boolean }>;
  tally(status: Status): Promise<StatusTally>;
  /** Of up to about `limit` queues. */
  queueHeads(limit: number): Promise<QueueHead[]>;
  countDue(queue: string, nowMs: number): Promise<number>;
  countMessages(state: MessageState): Promise<number>;
  /** Among the first `COUNT_MAX`. */
  countDeadMessages(): Promise<{ producer: string; queue: string; count: number }[]>;
  /** How far back one listing of messages may look, in `createdMs`. Undefined if it can look at them all. */
  messageHorizon(filter: MessageFilter, after: Cursor | undefined): Promise<number | undefined>;
}

/** An entry's id begins with its time, as a transaction's does, and serves as a cursor. */
export interface AuditStore {
  add(entry: AuditEntry): Promise<void>;
  /** Makes a search for any of these targets find the entry too. A log that lacks the table for that does nothing. */
  link(auditId: string, subjects: readonly string[]): Promise<void>;
  read(auditId: string): Promise<AuditEntry | undefined>;
  /** Rewrites an entry's outcome. */
  conclude(entry: AuditEntry): Promise<void>;
  /** Newest first. */
  search(search: AuditSearch): Promise<AuditEntry[]>;
  purge(beforeMs: number, limit: number): Promise<number>;
}

export interface Pause {
  readonly actor: string;
  readonly reason?: string;
  readonly atMs: number;
}

/** The streams on one coordinator that make the same offer. */
export interface ConnectedInstances {
  readonly coordinatorId: string;
  /** The coordinator's log version, which the store adds. Absent before the one that brought the switch. */
  readonly program?: number;
  readonly service: string;
  readonly database?: string;
  readonly actions: readonly string[];
  readonly steps: readonly string[];
  /** By target: when a run of those steps last ended. */
  readonly movedMs?: Readonly<Record<string, number>>;
  /** As in their hello. These two say whether they can take a decision's value and a notice. */
  readonly features?: readonly string[];
  readonly hasOutbox?: boolean;
  readonly instances: readonly { readonly instanceId: string; readonly connectedMs: number }[];
}

/** One coordinator's share of a `SystemPace`. Each of the points stands for an equal part of `weight` transactions. */
export interface Pace {
  readonly perSecond: SystemPace['perSecond'];
  readonly settled: { readonly weight: number; readonly pointsMs: readonly number[] };
}

/** The webhook's notices that need no more sending. An id has 32 hex digits, and begins with its time. */
export interface NoticeStore {
  close(id: string): Promise<void>;
  /** Those that are not closed. Undefined on a log that lacks the table, where that cannot be told. */
  findOpen(ids: readonly string[]): Promise<string[] | undefined>;
  purge(beforeMs: number, limit: number): Promise<number>;
}

export interface ServiceStore {
  /** Each says whether it changed anything. */
  pause(service: string, pause: Pause): Promise<boolean>;
  resume(service: string): Promise<boolean>;
  /** `stamp` is what `Log.findDue` gives while these are the pauses. */
  pauses(): Promise<{ stamp: number; pauses: Map<string, Pause> }>;

  /** `offer` is 22 ASCII characters that tell it from its coordinator's others. */
  announce(offer: string, announcement: ConnectedInstances, untilMs: number): Promise<void>;
  /** Removes one of a coordinator's offers, or all. */
  withdraw(coordinatorId: string, offer?: string): Promise<void>;
  /** Says how many of its offers were still there. */
  prolong(coordinatorId: string, untilMs: number): Promise<number>;
  announcements(nowMs: number, limit: number): Promise<ConnectedInstances[]>;
  /** Always a write. It is kept among the offers, under an id that is no coordinator's. */
  beat(pulseId: string, pace: Pace | undefined, untilMs: number): Promise<void>;
  /** Those of the others. */
  paces(pulseId: string, nowMs: number): Promise<Pace[]>;
  /** Removes the offers of some coordinators that were last heard of before `beforeMs`. */
  purge(beforeMs: number, limit: number): Promise<number>;
}

export interface OperatorStores {
  readonly searches: SearchStore;
  readonly audit: AuditStore;
  readonly services: ServiceStore;
  readonly notices: NoticeStore;
  inspect(): Promise<{ store: string; schema: { version: number; latest: number }; durabilityWarnings: string[] }>;
}
