// All that passes between the parts of a world, as plain data. One part's output is another's input.
import type { LogRecord, LogWrite } from '../../packages/coordinator/store/port.js';
import type { ErrorCode, ErrorDetails } from '../../packages/kit/errors.js';
import type { Outcome, Request, Work } from '../../packages/model/rpc/index.js';
import type { Contents } from './database.js';
import type { Fact } from './facts.js';
import type { Unique } from './values.js';

export type ServiceName = 'shop' | 'bank';
export type CoordinatorName = 'c1' | 'c2';

export const SERVICES: readonly ServiceName[] = ['shop', 'bank'];
export const COORDINATORS: readonly CoordinatorName[] = ['c1', 'c2'];

/** The log's clock moves by this much at a time. A timeout, a hold and a lease each last one tick. */
export const TICK_MS = 60_000;
export const LOG_ID = '0123456789abcdef';

export interface RequestMessage {
  readonly kind: 'request';
  readonly task: string;
  readonly service: ServiceName;
  /** How many copies of it went on streams that have since been lost. */
  readonly copy: number;
  readonly to: CoordinatorName;
  readonly request: Request;
}

export interface AnswerMessage {
  readonly kind: 'answer';
  readonly to: Unique<RequestMessage>;
  readonly reply?: { readonly provisional?: boolean };
  readonly error?: ErrorDetails & { readonly code: ErrorCode; readonly message: string };
}

/** A report that is answered before it is written gets a second answer. */
export function isLastAnswer({ to, reply }: AnswerMessage): boolean {
  return to.request.op !== 'report' || !reply?.provisional;
}

export interface WorkMessage {
  readonly kind: 'work';
  readonly from: CoordinatorName;
  readonly service: ServiceName;
  readonly stream: string;
  readonly work: Work;
}

export interface OutcomeMessage {
  readonly kind: 'outcome';
  readonly of: Unique<WorkMessage>;
  readonly outcome: Outcome;
}

export type LogCall =
  | { readonly kind: 'read'; readonly ids: readonly string[] }
  | { readonly kind: 'findKeys'; readonly keys: readonly { service: string; key: string }[] }
  | { readonly kind: 'write'; readonly writes: readonly LogWrite[] };

export interface LogReply {
  readonly kind: 'logReply';
  readonly to: Unique<LogCall>;
  /** Records, keys' holders or the ids that were written. With none, the call failed. */
  readonly value?: readonly (LogRecord | string | undefined)[];
}

/** A request from one service to the other. */
export interface CallMessage {
  readonly kind: 'call';
  readonly script: string;
  readonly headers: Readonly<Record<string, string>>;
}

export interface CallReply {
  readonly kind: 'callReply';
  readonly to: Unique<CallMessage>;
  /** With none, the call failed. */
  readonly value?: readonly string[];
}

/** Begins a task that runs a script. */
export interface Launch {
  readonly kind: 'launch';
  readonly script: string;
  /** Given if it serves a call. */
  readonly call?: Unique<CallMessage>;
  /** Numbers the deliveries of a call after the first, from 2. */
  readonly delivery?: number;
  /** In the place of the script's own. */
  readonly coordinator?: CoordinatorName;
}

export type CommitFate = 'acknowledged' | 'made, but unknown' | 'not made';

export type TaskInput =
  | Launch
  | WorkMessage
  | AnswerMessage
  | CallReply
  | { readonly kind: 'transact'; readonly on: Unique<Contents>; readonly fate: CommitFate }
  | { readonly kind: 'reconnect'; readonly to: CoordinatorName }
  | { readonly kind: 'giveUp' };

export type TaskOutput =
  | Launch
  | RequestMessage
  | OutcomeMessage
  | CallMessage
  | CallReply
  | { readonly kind: 'commit'; readonly service: ServiceName; readonly contents: Unique<Contents> }
  | { readonly kind: 'fact'; readonly fact: Fact };

/** Those of the next names that a coordinator makes: for each service's stream, and for itself. */
export type IdentityNumbers = Readonly<Record<ServiceName | 'home', number>>;

export type CoordinatorInput =
  | { readonly kind: 'boot'; readonly name: CoordinatorName; readonly identities: IdentityNumbers }
  | RequestMessage
  | OutcomeMessage
  | LogReply
  | { readonly kind: 'look'; readonly transactionId: string }
  | { readonly kind: 'timer'; readonly delayMs: number }
  | { readonly kind: 'endWaits' }
  | { readonly kind: 'breakStream'; readonly service: ServiceName };

export type CoordinatorOutput = AnswerMessage | WorkMessage | LogCall;
