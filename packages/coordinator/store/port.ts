import type { Status, TransactionSummary } from '../../model/rpc/index.js';
import type { Chain } from './chains.js';

/** A transaction as stored. `state` is the truth; the other fields are copies of its parts, for finding it. */
export interface LogRecord {
  readonly id: string;
  /** 1 when created, and one more with each write. */
  readonly version: number;
  /** JSON, opaque to the log, or the head of a chain. */
  readonly state: string;
  /** With a head: the chain's deltas, in order, without those that the reader said it knew. Absent if some are lost. */
  readonly deltas?: readonly string[];
}

/** What a reader already has, by id. */
export interface KnownStates {
  get(id: string): { readonly version: number; readonly chain?: Chain } | undefined;
}

/** Says that a transaction has unclaimed work in a queue. */
export interface QueueEntry {
  /** Printable ASCII, up to 255 characters, case-sensitive. */
  readonly queue: string;
  readonly dueMs: number;
}

/** Makes `version` of a record, on condition that the log holds the one before it or, for version 1, no such id. */
export interface LogWrite extends Omit<LogRecord, 'deltas'> {
  /** This version's delta, if `state` is a head. Only a switched log takes one. */
  readonly delta?: string;
  /** Deletes the deltas of all earlier versions. Both are part of the same commit, and only if this write is made. */
  readonly dropsDeltas?: boolean;
  readonly status: Status;
  readonly stuck: boolean;
  /** When an unfinished transaction next needs looking at, or when a finished one finished. */
  readonly dueMs: number;
  /** Given with version 1 and never changed. With a `key`, it is also a condition that nothing else holds the key. */
  readonly origin?: {
    readonly kind: string;
    readonly service: string;
    readonly key?: string;
    readonly createdMs: number;
    /** The key's holder, which loses it in the same commit, and only if this write is made. A free key is taken too. */
    readonly takesKeyFrom?: string;
  };
  /** If given, replaces all the transaction's queue entries in the same commit, and only if this write is made. */
  readonly queues?: readonly QueueEntry[];
}

export interface QueuedWork {
  readonly queue: string;
  readonly transactionId: string;
}

export interface DueScan {
  readonly nowMs: number;
  readonly ids: string[];
  /** Differs for each set of paused services. Absent if there are none. */
  readonly pausesStamp?: number;
}

/** Taking from both ends in turn keeps a backlog from starving fresh work, and the reverse. */
export type ScanOrder = 'oldest' | 'newest';

export interface ListFilter {
  readonly status?: Status;
  /** Only an unfinished transaction counts as stuck. */
  readonly stuckOnly?: boolean;
  readonly before?: string;
  readonly limit: number;
}

/**
 * The transactions' storage. Any number of coordinators share one. A read sees every write that was acknowledged,
 * to any of them, before the read began.
 *
 * Every method ends within a bound. When the database cannot be reached it throws a `TercetError` with the code
 * `UNAVAILABLE`; any other error is taken to be caused by the input. After an error, a write may or may not be made.
 */
export interface Log {
  /**
   * Connects and migrates or, with `createSchema: false`, refuses a log that needs it. `warnings` name settings under
   * which an acknowledged commit can be lost.
   */
  open(options?: { createSchema?: boolean }): Promise<{ logId: string; warnings: string[] }>;
  /** Operations that have not ended fail as `UNAVAILABLE`: wait for them first to drain. */
  close(): Promise<void>;

  /**
   * Whether the log is known to have been switched to its second format, which shuts out the coordinators of the first
   * release. It never turns false again, and turns true by the first `findDue` or `checkSwitched` after the switch.
   */
  readonly switched: boolean;
  checkSwitched(): Promise<boolean>;

  /** Once it is switched, a state of more than this is cheaper to keep as a chain than in its row. */
  readonly wholeMaxChars: number;

  /** The database's clock, in UTC milliseconds. */
  now(): Promise<number>;

  /**
   * Leaves out the ids that it does not hold. A state of which more than about `stateMaxBytes` would have to be fetched
   * comes as ''. Each record is as one write left it.
   */
  read(ids: readonly string[], stateMaxBytes?: number, known?: KnownStates): Promise<LogRecord[]>;

  /** The id of the transaction that holds each key, in the same order. */
  findKeys(keys: readonly { service: string; key: string }[]): Promise<(string | undefined)[]>;

  /**
   * Makes each write whose condition holds, and returns the ids of those that are durable. One that is left out lost a
   * race (a deadlock included), or was made and at once overwritten: the caller reads again to find out. No id comes
   * twice in a batch, but a key may.
   */
  write(writes: readonly LogWrite[]): Promise<Set<string>>;

  /** Up to about `limit` unfinished transactions of these kinds that are due by the database's clock, and that clock. */
  findDue(kinds: readonly string[], limit: number, order: ScanOrder): Promise<DueScan>;

  /** From each queue, up to its `limit` entries that are due at `nowMs`. */
  findQueued(
    queues: readonly { queue: string; limit: number }[],
    nowMs: number,
    order: ScanOrder,
  ): Promise<QueuedWork[]>;

  /** Which of these are held and are neither confirmed nor cancelled. */
  findUnfinished(ids: readonly string[]): Promise<string[]>;

  /** In descending order of id. A transaction that has lost its key still shows it. */
  list(filter: ListFilter): Promise<TransactionSummary[]>;

  /** Deletes up to `limit` transactions that finished before `beforeMs`, with their keys and queue entries. Says how many. */
  purge(beforeMs: number, limit: number): Promise<number>;
}
