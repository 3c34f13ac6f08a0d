// A transaction as the log stores it. Changes copy with a spread, which keeps the fields that a newer release added.
import type { Reason } from '../errors.js';
import type { Milestone, Phase, Status, Usage } from '../messages.js';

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
}

export interface Lease {
  /** The stream that was given the work. */
  readonly holder: string;
  readonly untilMs: number;
}

export interface WorkItem {
  /** An index into `branches`. */
  readonly branch: number;
  readonly phase: Phase;
  /** The indexes of the items that must be done first. */
  readonly after?: readonly number[];
  /** Set from when its predecessors are done until it is. */
  readonly dueMs?: number;
  readonly stuckAtMs?: number;
  readonly lease?: Lease;
  readonly failures?: number;
  readonly lastError?: string;
  readonly stuck?: true;
  readonly done?: true;
}

export interface Transaction {
  readonly id: string;
  readonly kind: 'tcc';
  readonly service: string;
  readonly key?: string;
  readonly fingerprint?: string;
  readonly status: Status;
  readonly createdMs: number;
  readonly deadlineMs: number;
  /** Set by `prepare`, and from then on the time at which it is cancelled. */
  readonly holdUntilMs?: number;
  readonly finishedMs?: number;
  readonly reason?: Reason;
  /** Base64 of the initiator's bytes. */
  readonly result?: string;
  /** In order of registration. */
  readonly branches: readonly Branch[];
  /** These three are keyed by position. */
  readonly reports?: Readonly<Record<string, Usage>>;
  readonly explanations?: Readonly<Record<string, Reason>>;
  readonly attempts?: Readonly<Record<string, 'kept' | 'abandoned'>>;
  readonly work: readonly WorkItem[];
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
  return transaction.work.some((item) => item.stuck);
}

export function branchOf(transaction: Transaction, item: WorkItem): Branch {
  const branch = transaction.branches[item.branch];
  if (!branch) throw new Error(`Transaction ${transaction.id} has work for a branch that it lacks`);
  return branch;
}

export function targetKey({ database, service, action }: Target): string {
  return `${database}\n${service}\n${action}`;
}
