// The log's storage and searches for operators. What ../port.ts says of reads, bounds and errors holds here too.
import type { AuditEntry, AuditSearch, TransactionSearch } from '../../../admin-api/contract.js';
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

/** Reads that take no lock and share no connection with the write path. */
export interface SearchStore {
  /** A cursor is an id. The page may be short and still have one. */
  search(search: TransactionSearch): Promise<{ transactions: TransactionSummary[]; nextCursor?: string }>;
  read(id: string): Promise<LogRecord | undefined>;
  tally(status: Status): Promise<StatusTally>;
  /** Of up to about `limit` queues. */
  queueHeads(limit: number): Promise<QueueHead[]>;
  countDue(queue: string, nowMs: number): Promise<number>;
  countMessages(state: MessageState): Promise<number>;
  /** How far back one listing of messages may look, in `createdMs`. Undefined if it can look at them all. */
  messageHorizon(filter: MessageFilter, after: Cursor | undefined): Promise<number | undefined>;
}

/** An entry's id begins with its time, as a transaction's does, and serves as a cursor. */
export interface AuditStore {
  add(entry: AuditEntry): Promise<void>;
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
  /** Removes the offers of some coordinators that were last heard of before `beforeMs`. */
  purge(beforeMs: number, limit: number): Promise<number>;
}

export interface OperatorStores {
  readonly searches: SearchStore;
  readonly audit: AuditStore;
  readonly services: ServiceStore;
  inspect(): Promise<{ store: string; schema: { version: number; latest: number }; durabilityWarnings: string[] }>;
}
