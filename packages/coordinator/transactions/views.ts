// What callers, participants and operators are shown of a transaction.
import { NO_DEADLINE_MS } from '../../model/limits.js';
import type {
  BranchDetail,
  OpenStep,
  SignalReply,
  TransactionDetail,
  TransactionState,
  Work,
} from '../../model/rpc/index.js';
import { isValueUnread } from '../../model/transaction/hold.js';
import {
  type Branch,
  branchOf,
  isStuck,
  NOTICE_BRANCH,
  noticeOf,
  noticeTopic,
  type Transaction,
  type WorkItem,
} from '../../model/transaction/model.js';
import { isParked, wasRecalled } from '../../model/transaction/parking.js';
import { withoutPayload } from '../../model/transaction/reason.js';
import { isOutcomeUnknown, resultRoomBytes, type Signal, stepsBefore } from '../../model/transaction/saga.js';
import { whyCancelled } from '../../model/transaction/tree.js';
import { packValues } from '../../protocol/saga-values.js';
import type { Priority } from './priority.js';

/** The result goes only to the service that stored it, if that is the `asker`. */
export function stateOf(transaction: Transaction, nowMs: number, asker?: string): TransactionState {
  const { id, status, reason, deadlineMs, service, saga } = transaction;
  return {
    transactionId: id,
    status,
    stuck: isStuck(transaction),
    reason,
    remainingMs: deadlineMs - nowMs,
    result: asker === service ? resultOf(transaction) : undefined,
    saga: saga?.name,
    expiresMs: saga && deadlineMs < NO_DEADLINE_MS ? deadlineMs : transaction.holdUntilMs,
    valueUnread: isValueUnread(transaction) || undefined,
    publishing: (noticeOf(transaction) && transaction.finishedMs === undefined) || undefined,
  };
}

/** Undefined unless it is a saga that is at a step. */
export function openStepsOf(transaction: Transaction, nowMs: number): OpenStep[] | undefined {
  const steps = transaction.work.flatMap((item): OpenStep[] => {
    const { step, service } = branchOf(transaction, item);
    if (!step || !['running', 'waiting'].includes(branchState(item))) return [];
    const { phase, lastError } = item;
    return [{ name: step.name, service, compensating: phase === 'cancel', lastError, ...waitOf(item, nowMs) }];
  });
  return steps.length > 0 ? steps : undefined;
}

function waitOf(item: WorkItem, nowMs: number): Pick<OpenStep, 'waitsFor' | 'untilMs'> {
  const { signal, expiresMs, lease, dueMs = nowMs } = item;
  if (signal) return { waitsFor: 'signal', untilMs: expiresMs };
  if (lease) return { waitsFor: 'handler' };
  if (isParked(item)) return { waitsFor: 'limit' };
  return dueMs > nowMs ? { waitsFor: 'retry', untilMs: dueMs } : { waitsFor: 'instance' };
}

/** Any service may signal, so another value is shown only to those that have seen it or will. */
export function standingSignal(
  transaction: Transaction,
  { name, value, service }: Signal,
): Pick<SignalReply, 'accepted' | 'standingValue'> {
  const { result = '', signalledBy } = transaction.branches.find(({ step }) => step?.name === name) ?? {};
  if (result === value) return { accepted: true };
  const mayRead = service === transaction.service || service === signalledBy;
  return { accepted: false, standingValue: mayRead ? Buffer.from(result, 'base64') : undefined };
}

export function workOf(
  transaction: Transaction,
  item: WorkItem,
  nowMs: number,
  timeoutMs: number,
  priority: Priority,
): Omit<Work, 'workId'> {
  const { id: transactionId, saga, deadlineMs, value } = transaction;
  const { position, action, payload, step, traceparent = transaction.traceparent } = branchOf(transaction, item);
  const marks = { ...(traceparent && { traceparent }), ...(wasRecalled(item) && { recalled: true }) };
  const foreground = priority === 'foreground' || undefined;
  const work = { transactionId, position, action, phase: item.phase, timeoutMs, foreground, ...marks };
  const remainingMs = deadlineMs - nowMs;
  if (item.branch === NOTICE_BRANCH) return { ...work, remainingMs, ...noticeWorkOf(transaction) };
  const reason = item.phase === 'cancel' ? whyCancelled(transaction, position) : undefined;
  if (!saga || !step) {
    const decided = value && item.phase === 'confirm' && { value: Buffer.from(value.payload, 'base64') };
    return { ...work, payload: Buffer.from(payload, 'base64'), remainingMs, reason, ...decided };
  }
  return {
    ...work,
    reason,
    payload: valuesOf(saga.input, stepsBefore(transaction, item.branch)),
    remainingMs: runEndMs(transaction, item, nowMs, timeoutMs) - nowMs,
    step: { name: step.name, resultMaxBytes: resultRoomBytes(transaction, item.branch), ruledOut: item.ruledOut },
  };
}

function noticeWorkOf(transaction: Transaction): Pick<Work, 'payload' | 'notice'> {
  const { key, reason, saga, branches, result = '' } = transaction;
  const notice = { topic: noticeTopic(transaction) ?? '', key, reason, isSaga: saga !== undefined };
  if (reason) return { notice, payload: new Uint8Array(0) };
  return { notice, payload: saga ? valuesOf('', branches) : Buffer.from(result, 'base64') };
}

/** The branches that operators are shown, each with the index that its work names. A notice comes last. */
export function shownBranches(transaction: Transaction): [number, Branch][] {
  const notice = noticeOf(transaction);
  const branches = [...transaction.branches.entries()];
  return notice ? [...branches, [notice.branch, branchOf(transaction, notice)]] : branches;
}

export function detailOf(transaction: Transaction): TransactionDetail {
  const { id, kind, service, key, status, createdMs, reason, saga, value, onSettled } = transaction;
  const latestOf = new Map(transaction.work.map((item) => [item.branch, item]));
  const branches = shownBranches(transaction).map(([index, branch]): BranchDetail => {
    const { position, service, action, database, step, result } = branch;
    const latest = latestOf.get(index);
    // A run that was given up before it was sent never happened.
    const item = latest?.phase === 'run' && latest.done && result === undefined ? undefined : latest;
    const state = branchState(item);
    const { phase, failures = 0, rejections = 0, lastError, dueMs, expiresMs } = item ?? {};
    return {
      position,
      service,
      action,
      database,
      phase,
      state,
      failures: failures + rejections,
      lastError,
      dueMs: state === 'waiting' ? (dueMs ?? expiresMs) : undefined,
      waitsForLimit: (item && isParked(item)) || undefined,
      step: step && {
        name: step.name,
        withPrevious: step.withPrevious ?? false,
        signal: step.signal ?? false,
        pointOfNoReturn: step.pointOfNoReturn ?? false,
        succeeded: result !== undefined,
        outcomeUnknown: item && !item.done && isOutcomeUnknown(transaction, item) ? true : undefined,
      },
    };
  });
  const stuck = isStuck(transaction);
  return {
    transactionId: id,
    kind,
    service,
    key,
    status,
    stuck,
    createdMs,
    reason: reason && withoutPayload(reason),
    deadlineMs: transaction.holdUntilMs ?? transaction.deadlineMs,
    branches,
    saga: saga?.name,
    valueBytes: value && Buffer.byteLength(value.payload, 'base64'),
    valueUnread: isValueUnread(transaction) || undefined,
    onSettled,
  };
}

/** The deadline of the step's last run. What follows a resolve also waits for its rerun, which has time of its own. */
function runEndMs({ work, status, deadlineMs }: Transaction, item: WorkItem, nowMs: number, timeoutMs: number): number {
  const [run, ...later] = work.filter(({ branch }) => branch === item.branch);
  const endMs = Math.min((run?.sentMs ?? nowMs) + timeoutMs, status === 'confirming' ? Infinity : deadlineMs);
  const resolves = later.filter(({ phase, done }) => phase === 'resolve' && done);
  return Math.max(endMs, ...resolves.map(({ sentMs = -Infinity }) => sentMs + timeoutMs));
}

function resultOf({ saga, status, branches, result }: Transaction): Uint8Array | undefined {
  if (saga) return status === 'confirmed' ? valuesOf('', branches) : undefined;
  return result === undefined ? undefined : Buffer.from(result, 'base64');
}

function valuesOf(input: string, steps: readonly Branch[]): Uint8Array {
  return packValues({
    input: Buffer.from(input, 'base64'),
    results: steps.map(({ step, result = '' }) => ({ step: step?.name ?? '', value: Buffer.from(result, 'base64') })),
  });
}

function branchState(item: WorkItem | undefined): BranchDetail['state'] {
  if (!item) return 'registered';
  if (item.done) return 'done';
  if (item.lease) return 'running';
  return item.dueMs === undefined && !item.signal ? 'blocked' : 'waiting';
}
