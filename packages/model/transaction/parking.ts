// Work that its service has put off: because of a limit, which the service keeps, or at its handler's request.
import { RETRY_LATER_MAX_MS } from '../../kit/retry-later.js';
import { NAME_MAX_CHARS } from '../limits.js';
import type { Deferred } from '../rpc/stream.js';
import { branchOf, type Parking, type Transaction, type WorkItem } from './model.js';
import type { Moment } from './work.js';

/**
 * A step is not stuck while it waits for a limit, since every place comes back in time. Nor is it in the first pause
 * that its handler asks for, but one that never stops asking is. Phase two is flagged whatever it waits for.
 */
export function deferral(item: WorkItem, { delayMs, line, retryLater }: Deferred, at: Moment): Partial<WorkItem> {
  const { nowMs, stuckAfterMs, stuckRetryMs } = at;
  const dueMs = nowMs + Math.min(delayMs, line !== undefined || retryLater ? RETRY_LATER_MAX_MS : stuckRetryMs);
  const isStep = item.phase === 'run';
  const excused = isStep && !item.outcomeUnknown && { stuckAtMs: dueMs + stuckAfterMs };
  if (retryLater) return { dueMs, putOff: true, ...(!item.putOff && excused) };
  if (line === undefined) return { dueMs };
  // What ends a saga goes before the steps that would begin more.
  const sinceMs = item.parking?.sinceMs ?? (isStep ? nowMs : nowMs - RETRY_LATER_MAX_MS);
  return { dueMs, parking: { line: line.slice(0, NAME_MAX_CHARS), sinceMs, untilMs: dueMs }, ...excused };
}

/** Whatever else changes its due time, such as an operator's retry or an older coordinator, ends its parking too. */
export function isParked(item: WorkItem): item is WorkItem & { parking: Parking } {
  return item.parking?.untilMs !== undefined && item.parking.untilMs === item.dueMs && !item.lease;
}

export function wasRecalled({ parking }: WorkItem): boolean {
  return parking !== undefined && parking.untilMs === undefined;
}

/** Makes due what a service has parked in one line. */
export function recall(transaction: Transaction, service: string, line: string, nowMs: number): Transaction {
  const work = transaction.work.map((item) => {
    if (!isParked(item) || item.parking.line !== line || branchOf(transaction, item).service !== service) return item;
    return { ...item, dueMs: Math.min(item.dueMs ?? nowMs, nowMs), parking: { ...item.parking, untilMs: undefined } };
  });
  return work.every((item, index) => item === transaction.work[index]) ? transaction : { ...transaction, work };
}
