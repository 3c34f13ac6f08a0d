// What a coordinator answers to each request.
import type { MessageReply } from '../message/calls.js';
import type { Step } from '../transaction/plan.js';
import type { OnSettled } from '../transaction/model.js';
import type { LoggedReason } from '../transaction/reason.js';
import type { Request, Status, WorkPhase } from './requests.js';
import type { History } from './workflow.js';

export interface TransactionState {
  readonly transactionId: string;
  readonly status: Status;
  readonly stuck: boolean;
  readonly reason?: LoggedReason;
  /** Until the deadline for tries, by the log's clock. Negative once it has passed. */
  readonly remainingMs: number;
  /**
   * What the commit stored, or a confirmed saga's packed results. Only `begin`, `startSaga` and `status` give it, and
   * only to the transaction's own service.
   */
  readonly result?: Uint8Array;
  /** The name of the saga, if it is one. */
  readonly saga?: string;
  /** The end of the hold, once it has been prepared, or of a saga's timeout. By the log's clock. */
  readonly expiresMs?: number;
  /** It was confirmed with a value, and every confirm has run without reading that. */
  readonly valueUnread?: boolean;
  /** Phase two is done, and the status waits only for the notice of `onSettled`. */
  readonly publishing?: boolean;
  /** The log does not say this yet. A `report` is then answered again, once it does. */
  readonly provisional?: boolean;
  /** Given with a provisional answer to `begin`. By the log's clock. */
  readonly begunMs?: number;
  /** Only from a `status` with `failedAt`. */
  readonly explanation?: LoggedReason;
  /** Only from `status`: the steps that a saga is at. */
  readonly steps?: readonly OpenStep[];
}

/** A step whose run or compensation has been reached, and is not done. */
export interface OpenStep {
  readonly name: string;
  readonly service: string;
  readonly compensating: boolean;
  readonly waitsFor: 'signal' | 'sleep' | 'handler' | 'retry' | 'limit' | 'instance';
  /** When a sleep, or a wait for a signal or a retry, ends, by the log's clock. */
  readonly untilMs?: number;
  readonly lastError?: string;
}

export interface SignalReply extends TransactionState {
  /** Whether the value that stands is the request's, byte for byte. An older coordinator does not say. */
  readonly accepted?: boolean;
  /** Otherwise the value that stands, for the saga's own service and for the one that sent it. */
  readonly standingValue?: Uint8Array;
}

export interface TransactionSummary {
  readonly transactionId: string;
  readonly kind: string;
  readonly service: string;
  readonly key?: string;
  readonly status: Status;
  readonly stuck: boolean;
  readonly createdMs: number;
}

export interface StepDetail {
  readonly name: string;
  readonly withPrevious: boolean;
  readonly signal: boolean;
  readonly pointOfNoReturn: boolean;
  /** Whether the log holds its result or its signal. */
  readonly succeeded: boolean;
  /** A run may have had its effect, and nothing has settled that yet. */
  readonly outcomeUnknown?: boolean;
  readonly role?: Step['role'];
  /** It is a workflow's, and has ended with an error. */
  readonly failed?: boolean;
}

export interface BranchDetail {
  readonly position: string;
  readonly service: string;
  readonly action: string;
  readonly database: string;
  /** Absent until the branch has work. */
  readonly phase?: WorkPhase;
  /** `blocked` is behind another branch; `waiting` is for its retry time, or for an instance that offers the action. */
  readonly state: 'registered' | 'blocked' | 'waiting' | 'running' | 'done';
  readonly failures: number;
  readonly lastError?: string;
  /** While `waiting`, since or until when. */
  readonly dueMs?: number;
  /** While `waiting`: for a place within its service's `concurrency` or `rate`, and not only for `dueMs`. */
  readonly waitsForLimit?: boolean;
  /** The operator who holds it back, to repair it by hand. */
  readonly heldBy?: string;
  /** Given in a saga, whose `database` is empty until the step is first sent. */
  readonly step?: StepDetail;
}

export interface TransactionDetail extends TransactionSummary {
  readonly reason?: LoggedReason;
  /** The end of the hold, once prepared. */
  readonly deadlineMs: number;
  /** Once phase two is done, the notice of `onSettled` is listed as one more. */
  readonly branches: readonly BranchDetail[];
  readonly saga?: string;
  /** Its start was committed and then refused. */
  readonly refused?: boolean;
  /** How many finished calls of a long workflow are not among `branches`. */
  readonly omittedBranches?: number;
  /** The size of the value that it was confirmed with. */
  readonly valueBytes?: number;
  readonly valueUnread?: boolean;
  readonly onSettled?: OnSettled;
}

export interface Replies {
  begin: TransactionState;
  startSaga: TransactionState;
  /** When to ask again, and the next tick, if there is one. */
  schedule: { readonly waitMs: number; readonly tickMs?: number };
  signal: SignalReply;
  register: TransactionState;
  report: TransactionState;
  explain: TransactionState;
  endAttempt: { readonly settled: boolean; readonly remainingMs: number };
  commit: TransactionState;
  decide: TransactionState;
  extend: TransactionState;
  status: TransactionState;
  unfinished: { readonly transactionIds: readonly string[] };
  recall: { readonly found: number };
  history: { readonly history: History };
  show: TransactionDetail;
  list: { readonly transactions: readonly TransactionSummary[] };
  messaging: MessageReply;
}

export type ReplyTo<R extends Request> = Replies[R['op']];
