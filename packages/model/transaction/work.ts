// Phase two as data: what is to be done, in what order, by whom and when.
import { replaced } from '../../kit/incremental.js';
import type { Phase } from '../rpc/index.js';
import { activeIndexes, activeWork } from './active-work.js';
import { lossesOnLease, lost } from './losses.js';
import {
  ANY_DATABASE,
  branchOf,
  decisionOf,
  NOTICE_BRANCH,
  noticeOf,
  noticeTopic,
  targetKeyOf,
  type WorkLease,
  type Transaction,
  type WorkItem,
} from './model.js';

/** The moment of a change. */
export interface Moment {
  /** By the log's clock. */
  readonly nowMs: number;
  /** Work that becomes ready now is flagged if it is still not done after this long. */
  readonly stuckAfterMs: number;
  /** How long work that is blamed now for killing its process waits for its first retry. */
  readonly stuckRetryMs: number;
  /** When work for this target was last known to end. */
  readonly queueMovedMs?: (target: string) => number | undefined;
  readonly isPaused?: (service: string) => boolean;
}

/** What becomes of work that is due: it is leased, or put off. */
export type Grant = { readonly lease: WorkLease; readonly database: string } | { readonly dueMs: number };

/** Adds work for these branches, in this order, each behind whatever is unfinished on the same database. */
export function addWork(transaction: Transaction, phase: Phase, branches: readonly number[], at: Moment): Transaction {
  const work = [...transaction.work];
  const lastOn = new Map<string, number>();
  work.forEach((item, index) => {
    if (!item.done) lastOn.set(branchOf(transaction, item).database, index);
  });
  for (const branch of branches) {
    const { database } = branchOf(transaction, { branch, phase });
    const previous = lastOn.get(database);
    lastOn.set(database, work.length);
    work.push(previous === undefined ? { branch, phase } : { branch, phase, after: [previous] });
  }
  return progress(transaction, work, at);
}

/** Success is a fact, so it counts whoever holds the lease by now. */
export function completeWork(transaction: Transaction, index: number, at: Moment, valueUnread = false): Transaction {
  const item = transaction.work[index];
  if (!item || item.done) return transaction;
  const done = { ...closed(item), doneMs: at.nowMs, ...(valueUnread && { valueUnread }) };
  return progress(transaction, replaced(transaction.work, index, done), at);
}

export function madeDue(item: WorkItem, { nowMs, stuckAfterMs }: Moment): WorkItem {
  return { ...item, dueMs: nowMs, stuckAtMs: nowMs + stuckAfterMs };
}

/** An item that is never sent again, and whose later outcomes count for nothing. */
export function closed(item: WorkItem): WorkItem {
  return { ...item, done: true, dueMs: undefined, stuckAtMs: undefined, lease: undefined, stuck: undefined };
}

/** Changes an item only while `holder` has its lease. A change that ends the lease therefore counts once. */
export function changeHeldWork(
  transaction: Transaction,
  index: number,
  holder: string,
  change: (item: WorkItem) => Partial<WorkItem>,
): Transaction {
  const item = transaction.work[index];
  if (item?.lease?.holder !== holder) return transaction;
  return { ...transaction, work: replaced(transaction.work, index, { ...item, ...change(item) }) };
}

/** Offers each item that is due and unclaimed to `grant`. A step is bound to the database that is first given it. */
export function leaseWork(
  transaction: Transaction,
  nowMs: number,
  grant: (item: WorkItem, index: number) => Grant | undefined,
): Transaction {
  let { branches } = transaction;
  const leased = mapWork(transaction, (item, index) => {
    const granted = isUnclaimed(item) && item.dueMs <= nowMs ? grant(item, index) : undefined;
    if (!granted) return item;
    if ('dueMs' in granted) return { ...item, dueMs: granted.dueMs };
    const { lease, database } = granted;
    const held = { ...item, lease, losses: lossesOnLease(item, lease) };
    if (item.phase === 'confirm' || item.phase === 'cancel') return held;
    const branch = branchOf(transaction, item);
    if (branch.database === ANY_DATABASE) branches = replaced(branches, item.branch, { ...branch, database });
    return { ...held, sentMs: nowMs };
  });
  return branches === transaction.branches ? leased : { ...leased, branches };
}

/** Ends the leases that have run out, which uses up no attempt, and flags what has taken too long. */
export function ageWork(transaction: Transaction, at: Moment): Transaction {
  const { nowMs } = at;
  return mapWork(transaction, (item) => {
    const unleased = item.lease && item.lease.untilMs <= nowMs ? expired(item, item.lease, at) : item;
    const overdue = !unleased.stuck && item.stuckAtMs !== undefined && item.stuckAtMs <= nowMs;
    if (!overdue) return unleased;
    const stuckAtMs = excusedUntilMs(transaction, unleased, at);
    return stuckAtMs > nowMs ? { ...unleased, stuckAtMs } : { ...unleased, stuck: true, flaggedMs: nowMs };
  });
}

/** A step that has only waited for its turn is not stuck while its queue moves. Phase two has no such excuse. */
function excusedUntilMs(transaction: Transaction, item: WorkItem, { queueMovedMs, stuckAfterMs }: Moment): number {
  const hasOnlyWaited = item.phase === 'run' && !item.signal && !item.failures && !item.putOff && !item.losses;
  const movedMs = hasOnlyWaited ? queueMovedMs?.(targetKeyOf(transaction, item)) : undefined;
  // Once it is out, the others' progress says nothing about its own.
  const outSinceMs = item.lease && item.sentMs;
  return Math.min(movedMs ?? -Infinity, outSinceMs ?? Infinity) + stuckAfterMs;
}

/**
 * The coordinator has gone, perhaps in one process or container with the participant. That counts as a loss only if the
 * participant named itself, since only then can it show that it is still alive.
 */
function expired(item: WorkItem, lease: WorkLease, { nowMs, stuckRetryMs }: Moment): WorkItem {
  return lease.instance === undefined ? { ...item, lease: undefined } : lost(item, lease, nowMs, stuckRetryMs);
}

export function isUnclaimed(item: WorkItem): item is WorkItem & { dueMs: number } {
  return item.dueMs !== undefined && !item.lease;
}

/** When `ageWork` next has something to do, or a workflow's wait ends. */
export function nextAgeingMs(transaction: Transaction): number {
  let earliest = Number.MAX_SAFE_INTEGER;
  for (const { lease, stuck, stuckAtMs, wakeMs } of activeWork(transaction)) {
    if (wakeMs !== undefined) earliest = Math.min(earliest, wakeMs);
    if (lease) earliest = Math.min(earliest, lease.untilMs);
    if (!stuck && stuckAtMs !== undefined) earliest = Math.min(earliest, stuckAtMs);
  }
  return earliest;
}

/** Makes ready what is no longer blocked. A decided transaction that has nothing left publishes its notice, and finishes. */
export function progress(transaction: Transaction, items: readonly WorkItem[], at: Moment): Transaction {
  const work = mapActive(items, (item) => (item.signal || item.dueMs !== undefined ? item : madeDue(item, at)));
  const decision = decisionOf(transaction.status);
  if (!decision || work.findLast((item) => !item.done)) return { ...transaction, work };
  if (noticeTopic(transaction) !== undefined && !noticeOf({ work })) {
    return progress(transaction, [...work, { branch: NOTICE_BRANCH, phase: decision }], at);
  }
  return { ...transaction, work, status: decision === 'confirm' ? 'confirmed' : 'cancelled', finishedMs: at.nowMs };
}

/** Returns the same object if no item changed, which is how callers know that there is nothing to write. */
function mapWork(transaction: Transaction, change: (item: WorkItem, index: number) => WorkItem): Transaction {
  const work = mapActive(transaction.work, change);
  return work === transaction.work ? transaction : { ...transaction, work };
}

function mapActive(
  items: readonly WorkItem[],
  change: (item: WorkItem, index: number) => WorkItem,
): readonly WorkItem[] {
  let copy: WorkItem[] | undefined;
  for (const index of activeIndexes(items)) {
    const changed = change(items[index] as WorkItem, index);
    if (changed !== items[index]) (copy ??= items.slice())[index] = changed;
  }
  return copy ?? items;
}
