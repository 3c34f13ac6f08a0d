// What a participant asks of a coordinator. Every request can safely be sent again.
import type { Turn } from './workflow.js';
import type { Timetable } from '../timetable.js';
import type { MessageCall } from '../message/calls.js';
import type { OnSettled } from '../transaction/model.js';
import type { PlannedStep } from '../transaction/plan.js';
import type { LoggedReason } from '../transaction/reason.js';

export const STATUSES = ['trying', 'prepared', 'confirming', 'cancelling', 'confirmed', 'cancelled'] as const;
/** Where a transaction or saga stands. `confirming` and `cancelling` are decided, with phase two still to finish. */
export type Status = (typeof STATUSES)[number];

export type Phase = 'confirm' | 'cancel';

/**
 * A saga's step is `run`, and compensated by `cancel`. `resolve` asks for the result of a point of no return if it has
 * succeeded, and otherwise makes sure that it never does.
 */
export type WorkPhase = Phase | 'run' | 'resolve';

/** A transaction's id, or the key that `service` gave it. */
export type Ref = string | { readonly key: string };

/** The positions that a scope used, with those of its own tries and kept attempts. */
export interface Usage {
  readonly tries: readonly string[];
  readonly calls: readonly string[];
  /** The kept ones. */
  readonly attempts: readonly string[];
}

/** Starts a transaction. If another holds the key, the reply describes that one, and nothing is started. */
export interface BeginRequest {
  readonly op: 'begin';
  /** Chosen by the caller, so that a repeat of this request is recognised. */
  readonly transactionId: string;
  readonly service: string;
  readonly timeoutMs: number;
  readonly key?: string;
  /** Opaque text, compared with that of the key's holder: `CONFLICT` if they differ. */
  readonly fingerprint?: string;
  /** Takes the key from a holder whose status is `cancelled`. */
  readonly retryCancelled?: boolean;
  /** The W3C trace context of the transaction's span. It comes back with work that has none of its own. */
  readonly traceparent?: string;
  /** Once phase two is done, `service` is given one more piece of work: to publish a notice. */
  readonly onSettled?: OnSettled;
  /** These two repeat a begin whose answer was provisional, to make it durable. By the log's clock. */
  readonly begunMs?: number;
  readonly deadlineMs?: number;
}

/** Logs a saga's plan and input, from which the coordinators drive it. Keys work as for `begin`. */
export interface StartSagaRequest extends Omit<BeginRequest, 'op' | 'timeoutMs' | 'begunMs' | 'deadlineMs'> {
  readonly op: 'startSaga';
  readonly name: string;
  readonly steps: readonly PlannedStep[];
  readonly input: Uint8Array;
  readonly timeoutMs?: number;
  /** How long to wait for the decision before replying. */
  readonly waitMs: number;
  /** Given if it has been stored for this long, and may have been sent before. Past the retention that is a `CONFLICT`. */
  readonly waitedMs?: number;
  /** Why a start that was committed cannot be made. It is logged as cancelled and stuck, and runs nothing. */
  readonly refusal?: string;
  /** A workflow's first turn, which saves a write. It may be ignored. */
  readonly turn?: Turn;
}

/** Declares a schedule, and starts the runs that it owes. `name`, and the fields after it, are those of each run. */
export interface ScheduleRequest
  extends Timetable, Pick<StartSagaRequest, 'service' | 'name' | 'steps' | 'timeoutMs' | 'onSettled'> {
  readonly op: 'schedule';
  readonly schedule: string;
  /** The `tickMs` of this instance's last reply. */
  readonly awaitedMs?: number;
}

/** Gives a saga's step the signal that it waits for, now or later. The first value stands. */
export interface SignalRequest {
  readonly op: 'signal';
  readonly ref: Ref;
  readonly service: string;
  readonly step: string;
  readonly value: Uint8Array;
}

/** Logs a branch. Its try may run only if the reply's status is `trying`; with any other it has already run. */
export interface RegisterRequest {
  readonly op: 'register';
  readonly transactionId: string;
  readonly position: string;
  readonly service: string;
  readonly action: string;
  readonly database: string;
  readonly payload: Uint8Array;
  /** Opaque text that is equal for equal arguments. */
  readonly digest: string;
  /** The W3C trace context of the try's span, which comes back with the branch's work. The first one stands. */
  readonly traceparent?: string;
  /** This library gives a confirm the decision's value. Without it, the transaction cannot be confirmed with one. */
  readonly takesValue?: boolean;
  /** The encryption keys that it can open a value with. */
  readonly keyNames?: readonly string[];
  /** In a join: an identity that is new for each delivery of the request. */
  readonly delivery?: string;
}

/** Says that the `join` of the call at `position` ended well. */
export interface ReportRequest {
  readonly op: 'report';
  readonly transactionId: string;
  readonly position: string;
  readonly used: Usage;
  /** An earlier copy had a provisional answer, so the join has returned. */
  readonly answered?: boolean;
  /** As in the join's `register` requests. Without it, the answer is never provisional. */
  readonly delivery?: string;
}

/** Says why a `join` failed. It decides nothing, since a redelivery may yet succeed: it only improves the reason. */
export interface ExplainRequest {
  readonly op: 'explain';
  readonly transactionId: string;
  readonly position: string;
  readonly reason: LoggedReason;
}

/** Keeps or abandons the attempt at `position`, and waits up to `waitMs` for an abandoned one's cancels. */
export interface EndAttemptRequest {
  readonly op: 'endAttempt';
  readonly transactionId: string;
  readonly position: string;
  readonly keep: boolean;
  /** Why it is abandoned, which its cancels are told. */
  readonly reason?: LoggedReason;
  readonly waitMs: number;
}

/** Checks the call tree, then confirms or, with `holdMs`, prepares. Fails with `TRANSACTION_CANCELLED` otherwise. */
export interface CommitRequest {
  readonly op: 'commit';
  readonly transactionId: string;
  readonly service: string;
  readonly used: Usage;
  /** Kept for repeats of the key. */
  readonly result?: Uint8Array;
  readonly holdMs?: number;
  /** How long to wait for a report that is on its way. */
  readonly reportWaitMs: number;
  /** How long to wait for phase two before replying. */
  readonly waitMs: number;
}

/**
 * Confirms a prepared transaction, or cancels an undecided one, and waits up to `waitMs` for phase two. A confirm of
 * one that is still `trying` changes nothing: the reply shows that status.
 */
export interface DecideRequest {
  readonly op: 'decide';
  readonly ref: Ref;
  readonly service: string;
  readonly decision: Phase;
  /** Required to cancel. */
  readonly reason?: LoggedReason;
  /** The step that failed. What a `join` at or below it explained is a better reason. */
  readonly failedAt?: string;
  /** Stored with a confirm, and given to every branch's. A repeat with another digest, or none, is a `CONFLICT`. */
  readonly value?: { readonly payload: Uint8Array; readonly digest: string };
  readonly waitMs: number;
}

/** Makes a hold end `holdMs` from now, unless it ends later. One that is still `trying` is not changed. */
export interface ExtendRequest {
  readonly op: 'extend';
  readonly ref: Ref;
  readonly service: string;
  readonly holdMs: number;
}

/** `sealed` is any status but `trying`; `settled` is `confirmed` or `cancelled`. */
export type Milestone = 'sealed' | 'decided' | 'settled';

/** Reads a transaction, after waiting up to `waitMs` for it to reach `until`. `NOT_FOUND` if there is none. */
export interface StatusRequest {
  readonly op: 'status';
  readonly ref: Ref;
  readonly service: string;
  readonly until?: Milestone;
  /** The position of a call that failed, to learn what its `join` explained. */
  readonly failedAt?: string;
  readonly waitMs: number;
}

/** Asks which of these transactions the log holds as unfinished. */
export interface UnfinishedRequest {
  readonly op: 'unfinished';
  readonly transactionIds: readonly string[];
}

/** Makes due the oldest work that the service has deferred with this line. */
export interface RecallRequest {
  readonly op: 'recall';
  readonly service: string;
  readonly line: string;
  readonly count: number;
}

/** Reads a page of a workflow's history, for the service that runs its function. */
export interface HistoryRequest {
  readonly op: 'history';
  readonly transactionId: string;
  readonly service: string;
  readonly from: number;
}

export interface ShowRequest {
  readonly op: 'show';
  readonly transactionId: string;
}

/** Lists the newest first. */
export interface ListRequest {
  readonly op: 'list';
  readonly status?: Status;
  readonly stuckOnly?: boolean;
  /** The last id of the previous page. */
  readonly before?: string;
  readonly limit: number;
}

/** Anything about messages. A call that finds nothing may be held for up to `waitMs`. */
export interface MessagingRequest {
  readonly op: 'messaging';
  readonly call: MessageCall;
  readonly waitMs: number;
}

export type Request = TransactionRequest | MessagingRequest;

/** What a request asks for. Each has an entry in protocol/operations.ts, and one in coordinator/intake/policies.ts. */
export type Operation = TransactionRequest | MessageCall;

export type OperationName = Operation['op'];

export function operationOf(request: Request): Operation {
  return request.op === 'messaging' ? request.call : request;
}

/** New work is the first to be turned away, so that what is in flight can end. */
export function startsTransaction(request: Request): request is BeginRequest | StartSagaRequest {
  return (request.op === 'begin' && request.begunMs === undefined) || request.op === 'startSaga';
}

export type TransactionRequest =
  | BeginRequest
  | StartSagaRequest
  | ScheduleRequest
  | SignalRequest
  | RegisterRequest
  | ReportRequest
  | ExplainRequest
  | EndAttemptRequest
  | CommitRequest
  | DecideRequest
  | ExtendRequest
  | StatusRequest
  | UnfinishedRequest
  | RecallRequest
  | HistoryRequest
  | ShowRequest
  | ListRequest;
