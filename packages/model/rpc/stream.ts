// What travels on a participant's stream: its offer, requests and their answers, and work and its outcomes.
import type { TercetError } from '../../kit/errors.js';
import type { LoggedReason, TypedRefusal } from '../transaction/reason.js';
import type { FeatureList } from './features.js';
import type { Replies } from './replies.js';
import type { Request, WorkPhase } from './requests.js';
import type { History, Turn } from './workflow.js';

/** What a participant is and can take. It opens a stream, and is sent again when the offer changes. */
export interface Hello extends FeatureList {
  readonly service: string;
  /** Absent for a service that only starts transactions. */
  readonly database?: string;
  readonly actions: readonly string[];
  /** The handlers of sagas' steps. Their names are apart from those of actions. */
  readonly steps?: readonly string[];
  /** How much work it will hold at once. 0 asks for no more. */
  readonly capacity: number;
  /** New for each process, and the same on all its streams. It tells a lost connection from a crash. */
  readonly instance?: string;
  /** It can publish a notice. */
  readonly hasOutbox?: boolean;
  /** The size of its pool. Given that, it is sent no more of a backlog than it can start soon. */
  readonly connections?: number;
  /** Those that hold no connection while they run, so that the pool does not bound them. */
  readonly externalActions?: readonly string[];
  readonly externalSteps?: readonly string[];
}

/** Answers the first hello. */
export interface Welcome extends FeatureList {
  readonly logId: string;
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
  readonly step?: {
    readonly name: string;
    readonly resultMaxBytes: number;
    /**
     * In a resolve: an operator says that the runs whose outcome is unknown had no effect. For a workflow's decision on a
     * hold: no run is so old that the log could have purged what it confirmed.
     */
    readonly ruledOut?: boolean;
  };
  /** It was deferred with a line, and a `recall` has brought it back. */
  readonly recalled?: boolean;
  /** A caller is probably waiting for it, so it should start before other work. */
  readonly foreground?: boolean;
  /** That of its `register`, or else of its `begin` or `startSaga`. */
  readonly traceparent?: string;
  /** In a confirm, the decision's value. */
  readonly value?: Uint8Array;
  /** In a cancel, why it runs. */
  readonly reason?: LoggedReason;
  /** Given if this is no handler's work, but the message of `onSettled`. The payload is then the result. */
  readonly notice?: Notice;
  /** Given in a turn of a workflow's function. */
  readonly history?: History;
  /** May be given with a workflow's own step: the whole history. Its success can then bring the turn that follows it. */
  readonly historyBefore?: History;
  /** The number of the transaction's latest hold by an operator. A branch that is fenced with a higher one refuses it. */
  readonly fence?: number;
  /** The handler must not run. The answer is `done` if this phase has committed, and otherwise `fenced`. */
  readonly placesFence?: boolean;
}

export interface Notice {
  readonly topic: string;
  readonly key?: string;
  /** Given if it was cancelled. */
  readonly reason?: LoggedReason;
  readonly isSaga: boolean;
}

/**
 * `deferred` asks for the work again later, and uses up no attempt. `rejected` says that a step itself threw, where
 * `failed` is always retried. A `permanent` failure flags the transaction stuck at once, and a `permanent` rejection
 * uses up the step's attempts or, past the point of no return, flags the saga stuck.
 */
export type Outcome =
  ({ readonly workId: number } & (Done | Failed | Rejected)) | ({ readonly workId: number } & Deferred);

export interface Deferred {
  readonly kind: 'deferred';
  readonly delayMs: number;
  /** It waits for a limit, and a `recall` of this line ends the delay. */
  readonly line?: string;
  /** Its handler asked for the delay. */
  readonly retryLater?: boolean;
  readonly fenced?: Fenced;
}

/** The phase has not committed, and the barrier now refuses work with a lower number than `fence`. */
export interface Fenced {
  readonly fence: number;
  /** The handler acts outside the database, so it may have had its effect all the same. */
  readonly external?: boolean;
}

export interface Done {
  readonly kind: 'done';
  readonly result?: Uint8Array;
  /** This confirm was given a value, ran, and did not read it. */
  readonly valueUnread?: boolean;
  /** The answer to work that had a `history`. After a `historyBefore` it is optional, and may be ignored. */
  readonly turn?: Turn;
}

export interface Failed {
  readonly kind: 'failed';
  readonly message: string;
  readonly permanent?: boolean;
  /** This run of an external step, or an earlier one, may have had its effect. */
  readonly outcomeUnknown?: boolean;
}

export interface Rejected extends TypedRefusal {
  readonly kind: 'rejected';
  readonly message: string;
  readonly permanent?: boolean;
  /** The barrier knows of no run whose outcome is unknown. An older release does not look. */
  readonly certain?: boolean;
}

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
  readonly welcome?: Welcome;
  readonly answers: readonly Answer[];
  readonly work: readonly Work[];
}
