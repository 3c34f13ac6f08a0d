// What participants and coordinators say to each other, on any transport. Every request can safely be sent again.
import type { Reason, TercetError } from './errors.js';
import type { MessageCall, MessageReply } from './messaging/calls.js';
import type { PlannedStep } from './transaction/plan.js';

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
}

/** Logs a saga's plan and input, from which the coordinators drive it. Keys work as for `begin`. */
export interface StartSagaRequest extends Omit<BeginRequest, 'op' | 'timeoutMs'> {
  readonly op: 'startSaga';
  readonly name: string;
  readonly steps: readonly PlannedStep[];
  readonly input: Uint8Array;
  readonly timeoutMs?: number;
  /** How long to wait for the decision before replying. */
  readonly waitMs: number;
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
}

/** Says that the `join` of the call at `position` ended well. */
export interface ReportRequest {
  readonly op: 'report';
  readonly transactionId: string;
  readonly position: string;
  readonly used: Usage;
}

/** Says why a `join` failed. It decides nothing, since a redelivery may yet succeed: it only improves the reason. */
export interface ExplainRequest {
  readonly op: 'explain';
  readonly transactionId: string;
  readonly position: string;
  readonly reason: Reason;
}

/** Keeps or abandons the attempt at `position`, and waits up to `waitMs` for an abandoned one's cancels. */
export interface EndAttemptRequest {
  readonly op: 'endAttempt';
  readonly transactionId: string;
  readonly position: string;
  readonly keep: boolean;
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
  readonly reason?: Reason;
  /** The step that failed. What a `join` at or below it explained is a better reason. */
  readonly failedAt?: string;
  readonly waitMs: number;
}

/** `sealed` is any status but `trying`; `settled` is `confirmed` or `cancelled`. */
export type Milestone = 'sealed' | 'decided' | 'settled';

/** Reads a transaction, after waiting up to `waitMs` for it to reach `until`. `NOT_FOUND` if there is none. */
export interface StatusRequest {
  readonly op: 'status';
  readonly ref: Ref;
  readonly service: string;
  readonly until?: Milestone;
  readonly waitMs: number;
}

/** Asks which of these transactions the log holds as unfinished. */
export interface UnfinishedRequest {
  readonly op: 'unfinished';
  readonly transactionIds: readonly string[];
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

/** New work is the first to be turned away, so that what is in flight can end. */
export function startsTransaction({ op }: Request): boolean {
  return op === 'begin' || op === 'startSaga';
}

export type TransactionRequest =
  | BeginRequest
  | StartSagaRequest
  | SignalRequest
  | RegisterRequest
  | ReportRequest
  | ExplainRequest
  | EndAttemptRequest
  | CommitRequest
  | DecideRequest
  | StatusRequest
  | UnfinishedRequest
  | ShowRequest
  | ListRequest;

export interface TransactionState {
  readonly transactionId: string;
  readonly status: Status;
  readonly stuck: boolean;
  readonly reason?: Reason;
  /** Until the deadline for tries, by the log's clock. Negative once it has passed. */
  readonly remainingMs: number;
  /**
   * What the commit stored, or a confirmed saga's packed results. Only `begin`, `startSaga` and `status` give it, and
   * only to the transaction's own service.
   */
  readonly result?: Uint8Array;
  /** The name of the saga, if it is one. */
  readonly saga?: string;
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
  /** Given in a saga, whose `database` is empty until the step is first sent. */
  readonly step?: StepDetail;
}

export interface TransactionDetail extends TransactionSummary {
  readonly reason?: Reason;
  /** The end of the hold, once prepared. */
  readonly deadlineMs: number;
  readonly branches: readonly BranchDetail[];
  readonly saga?: string;
}

export interface Replies {
  begin: TransactionState;
  startSaga: TransactionState;
  signal: TransactionState;
  register: TransactionState;
  report: TransactionState;
  explain: TransactionState;
  endAttempt: { readonly settled: boolean; readonly remainingMs: number };
  commit: TransactionState;
  decide: TransactionState;
  status: TransactionState;
  unfinished: { readonly transactionIds: readonly string[] };
  show: TransactionDetail;
  list: { readonly transactions: readonly TransactionSummary[] };
  messaging: MessageReply;
}

export type ReplyTo<R extends Request> = Replies[R['op']];

/** What a participant is and can take. It opens a stream, and is sent again when the offer changes. */
export interface Hello {
  readonly service: string;
  /** Absent for a service that only starts transactions. */
  readonly database?: string;
  readonly actions: readonly string[];
  /** The handlers of sagas' steps. Their names are apart from those of actions. */
  readonly steps?: readonly string[];
  /** How much work it will hold at once. 0 asks for no more. */
  readonly capacity: number;
}

export interface Work {
  /** Unique on its stream. */
  readonly workId: number;
  readonly transactionId: string;
  readonly position: string;
  readonly action: string;
  readonly phase: WorkPhase;
  /** For a saga's step, the packed input and results. */
  readonly payload: Uint8Array;
  /** Until the transaction's deadline for tries, or that of the step's latest run. Negative once it has passed. */
  readonly remainingMs: number;
  /** With no outcome by then, it counts as failed. */
  readonly timeoutMs: number;
  /** Given for a saga's step, whose handler `action` then names. */
  readonly step?: { readonly name: string; readonly resultMaxBytes: number };
  /** That of its `register`, or else of its `begin` or `startSaga`. */
  readonly traceparent?: string;
}

/**
 * `deferred` asks for the work again later, and uses up no attempt. `rejected` says that a step itself threw, where
 * `failed` is always retried. A `permanent` failure flags the transaction stuck at once, and a `permanent` rejection
 * uses up the step's attempts or, past the point of no return, flags the saga stuck.
 */
export type Outcome =
  | { readonly workId: number; readonly kind: 'done'; readonly result?: Uint8Array }
  | {
      readonly workId: number;
      readonly kind: 'failed' | 'rejected';
      readonly message: string;
      readonly permanent?: boolean;
    }
  | { readonly workId: number; readonly kind: 'deferred'; readonly delayMs: number };

export type Answer =
  | { [Op in keyof Replies]: { readonly id: number; readonly op: Op; readonly reply: Replies[Op] } }[keyof Replies]
  | { readonly id: number; readonly error: TercetError };

export interface ParticipantFrame {
  readonly hello?: Hello;
  /** An id is unique among the stream's unanswered requests. A request that could not be read is its error. */
  readonly requests: readonly { readonly id: number; readonly request: Request | TercetError }[];
  readonly outcomes: readonly Outcome[];
}

export interface CoordinatorFrame {
  /** Answers the first hello. */
  readonly welcome?: { readonly logId: string };
  readonly answers: readonly Answer[];
  readonly work: readonly Work[];
}
