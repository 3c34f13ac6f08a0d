// A transaction as the log stores it. Changes copy with a spread, which keeps the fields that a newer release added.
import type { Milestone, Phase, Status, Usage, WorkPhase } from '../rpc/index.js';
import { activeWork } from './active-work.js';
import type { Step } from './plan.js';
import type { LoggedReason } from './reason.js';

/** A newer release may share the log and add kinds, which this one must leave alone. */
export const KINDS = ['tcc', 'saga'] as const;

/** Stands for the database of a saga's step until the write that first leases it. */
export const ANY_DATABASE = '';

/** The `branch` of the work that publishes a transaction's `onSettled` message, its notice. It is in no list of branches. */
export const NOTICE_BRANCH = -1;

/** Names the notice to the barrier and to operators. No scope has enough steps to reach it. */
export const NOTICE_POSITION = '9999';

export const NOTICE_ACTION = 'onSettled';

/** Where work must go: to any instance of the service that offers the action on that database. */
export interface Target {
  readonly service: string;
  readonly action: string;
  readonly database: string;
}

export interface Branch extends Target {
  readonly position: string;
  /** Base64 of the participant's bytes. */
  readonly payload: string;
  readonly digest: string;
  readonly traceparent?: string;
  /** For the timeline. Nothing is decided by it. */
  readonly registeredMs?: number;
  /** Every library that registered it gives a confirm the decision's value. */
  readonly takesValue?: true;
  /** The encryption keys that its service could then open a value with. */
  readonly keyNames?: readonly string[];
  /** The delivery of a call whose join first registered it. */
  readonly delivery?: string;
  /** Given in a saga, whose branches have no payload or digest of their own. */
  readonly step?: Step;
  /** Base64 of the step's result or signal, once it has one. */
  readonly result?: string;
  /** The service that sent its signal. */
  readonly signalledBy?: string;
  /** The error that a workflow's step ended with. */
  readonly failure?: LoggedReason;
}

/** What a join that ended well used. */
export interface Report extends Usage {
  readonly delivery?: string;
}

export interface SagaState {
  readonly name: string;
  /** Base64 of the initiator's bytes. */
  readonly input: string;
  /** Why it will be cancelled, unless its point of no return turns out to have succeeded. */
  readonly doubt?: LoggedReason;
  /** It never ran: see `refusedSaga`. */
  readonly refused?: true;
  /** Given in a workflow. */
  readonly flow?: FlowState;
}

export interface FlowState {
  /** The run's history, as indexes into `branches`: positive where that call was made, and negative where it ended. */
  readonly events: readonly number[];
  /** How many of them the function had been told of at its last turn. */
  readonly seen: number;
  /** About what the history takes in the log. */
  readonly chars: number;
  /** The signals that it has not yet waited for, oldest first. */
  readonly early?: readonly Signal[];
}

export interface Signal {
  readonly name: string;
  /** Base64. */
  readonly value: string;
  /** The sender. */
  readonly service: string;
}

/** What a confirm was decided with. */
export interface DecisionValue {
  /** Base64 of the initiator's bytes. */
  readonly payload: string;
  readonly digest: string;
}

/** The topics on which the initiator publishes the end of a transaction. */
export interface OnSettled {
  /** The identity of the database whose barrier and outbox it uses. */
  readonly database: string;
  readonly confirmed?: string;
  readonly cancelled?: string;
}

export interface WorkLease {
  /** The stream that was given the work. */
  readonly holder: string;
  readonly untilMs: number;
  /** The process behind that stream, if it named itself. */
  readonly instance?: string;
  /** The stream has had no other work since it was given this. */
  readonly alone?: true;
}

/** How often in a row a process went away while it held a piece of work. */
export interface Losses {
  readonly count: number;
  /** Those that count against it: it was a suspect by then, and had the process to itself. */
  readonly alone: number;
  /** The latest few of those processes. */
  readonly instances: readonly string[];
}

/** Where work stands that has had to wait for one of its service's limits. */
export interface Parking {
  /** Names the work that shares the limit. */
  readonly line: string;
  /** Its place in that line. */
  readonly sinceMs: number;
  /** The due time that it was given. Absent once it has been recalled. */
  readonly untilMs?: number;
}

/** An operator's hold on a piece of work: see fence.ts. */
export interface OperatorHold {
  readonly fence: number;
  readonly actor: string;
  readonly atMs: number;
  /** Given once the barrier has the fence. An `external` handler may have acted without committing. */
  readonly finding?: 'notCommitted' | 'external';
}

export interface WorkItem {
  /** An index into `branches`, or `NOTICE_BRANCH`. */
  readonly branch: number;
  readonly phase: WorkPhase;
  /** The indexes of the items that must be done first. */
  readonly after?: readonly number[];
  /** Set from when its predecessors are done until it is. */
  readonly dueMs?: number;
  readonly stuckAtMs?: number;
  readonly lease?: WorkLease;
  readonly failures?: number;
  readonly lastError?: string;
  readonly losses?: Losses;
  readonly parking?: Parking;
  /** Its handler has asked to run later. */
  readonly putOff?: true;
  readonly stuck?: true;
  readonly done?: true;
  /** This confirm did not read the decision's value. */
  readonly valueUnread?: true;
  /** When a run was last leased, or a resolve, which may rerun it. Without it, the step can have had no effect. */
  readonly sentMs?: number;
  /** How often a run threw. These count against the step's policy, and `failures` do not. */
  readonly rejections?: number;
  /** A run of this external step may have had its effect, as when the reply was lost. */
  readonly outcomeUnknown?: true;
  /** A resolve that carries an operator's word that no such run had any. */
  readonly ruledOut?: true;
  /** A run that is never due: a signal completes it, unless `expiresMs` cancels the saga first. */
  readonly signal?: true;
  readonly expiresMs?: number;
  /** A workflow's wait ends then, and the run goes on. */
  readonly wakeMs?: number;
  /** In a workflow's resolve: what the step ends with, unless it turns out to have succeeded. */
  readonly failure?: LoggedReason;
  /** For the timeline: its last failure, when it was first flagged stuck, and its success. */
  readonly failedMs?: number;
  readonly flaggedMs?: number;
  readonly doneMs?: number;
  readonly held?: OperatorHold;
  /** An operator marked it as done. */
  readonly resolved?: { readonly actor: string; readonly reason: string; readonly atMs: number };
}

export interface Transaction {
  readonly id: string;
  readonly kind: (typeof KINDS)[number];
  readonly saga?: SagaState;
  readonly service: string;
  readonly key?: string;
  readonly fingerprint?: string;
  readonly traceparent?: string;
  /** Names the coordinator that began it, the only one that may answer its reports before they are written. */
  readonly home?: string;
  readonly status: Status;
  readonly createdMs: number;
  readonly deadlineMs: number;
  /** Set by `prepare`, and from then on the time at which it is cancelled. */
  readonly holdUntilMs?: number;
  /** These three are for the timeline. */
  readonly preparedMs?: number;
  readonly extendedMs?: number;
  readonly decidedMs?: number;
  readonly finishedMs?: number;
  readonly reason?: LoggedReason;
  /** Base64 of the initiator's bytes. */
  readonly result?: string;
  readonly value?: DecisionValue;
  readonly onSettled?: OnSettled;
  /** In order of registration. */
  readonly branches: readonly Branch[];
  /** These four are keyed by position. */
  readonly reports?: Readonly<Record<string, Report>>;
  readonly explanations?: Readonly<Record<string, LoggedReason>>;
  readonly attempts?: Readonly<Record<string, 'kept' | 'abandoned'>>;
  /** Under tokens, the service of each scope that has no branch to show whose it is. */
  readonly owners?: Readonly<Record<string, string>>;
  readonly work: readonly WorkItem[];
  /** The number of the latest hold that an operator put on any of its work. */
  readonly fence?: number;
}

export function decisionOf(status: Status): Phase | undefined {
  if (status === 'trying' || status === 'prepared') return undefined;
  return status === 'confirming' || status === 'confirmed' ? 'confirm' : 'cancel';
}

export function hasReached(status: Status, milestone: Milestone): boolean {
  switch (milestone) {
    case 'sealed':
      return status !== 'trying';
    case 'decided':
      return decisionOf(status) !== undefined;
    case 'settled':
      return status === 'confirmed' || status === 'cancelled';
  }
}

export function isStuck(transaction: Transaction): boolean {
  return activeWork(transaction).some((item) => item.stuck);
}

export function failuresOf({ failures = 0, rejections = 0 }: WorkItem): number {
  return failures + rejections;
}

export function branchOf(transaction: Transaction, item: WorkItem): Branch {
  const branch = item.branch === NOTICE_BRANCH ? noticeBranch(transaction) : transaction.branches[item.branch];
  if (!branch) throw new Error(`Transaction ${transaction.id} has work for a branch that it lacks`);
  return branch;
}

/** The topic of the notice that follows the last confirm or cancel, if it is decided and has one. */
export function noticeTopic({ status, onSettled }: Transaction): string | undefined {
  const decision = onSettled && decisionOf(status);
  return decision && onSettled[decision === 'confirm' ? 'confirmed' : 'cancelled'];
}

/** The work of the notice, which is there from when all other work is done. */
export function noticeOf({ work }: Pick<Transaction, 'work'>): WorkItem | undefined {
  const last = work.at(-1);
  return last?.branch === NOTICE_BRANCH ? last : undefined;
}

function noticeBranch({ service, onSettled }: Transaction): Branch | undefined {
  if (!onSettled) return undefined;
  const { database } = onSettled;
  return { service, database, action: NOTICE_ACTION, position: NOTICE_POSITION, payload: '', digest: '' };
}

export function targetKey({ database, service, action }: Target): string {
  return `${database}\n${service}\n${action}`;
}

/** A step never goes to an action of the same name, whose try nothing would confirm. */
export function stepTargetKey(target: Target): string {
  return `${targetKey(target)}\nstep`;
}

/** A confirm with a value never goes to an instance of an older library, which would ignore the value. */
export function valueTargetKey(target: Target): string {
  return `${targetKey(target)}\nvalue`;
}

/** A notice goes only to an instance that has an outbox. */
export function noticeTargetKey({ service, database }: Omit<Target, 'action'>): string {
  return `${targetKey({ service, database, action: NOTICE_ACTION })}\nnotice`;
}

export function targetKeyOf(transaction: Transaction, item: WorkItem): string {
  const branch = branchOf(transaction, item);
  if (item.branch === NOTICE_BRANCH) return noticeTargetKey(branch);
  if (transaction.value && item.phase === 'confirm') return valueTargetKey(branch);
  return branch.step ? stepTargetKey(branch) : targetKey(branch);
}
