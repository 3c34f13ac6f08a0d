// What callers, participants and operators are shown of a transaction.
import { groupBy } from '../../kit/group-by.js';
import { NO_DEADLINE_MS } from '../../model/limits.js';
import type {
  BranchDetail,
  OpenStep,
  SignalReply,
  TransactionDetail,
  TransactionState,
  Work,
} from '../../model/rpc/index.js';
import { activeWork } from '../../model/transaction/active-work.js';
import { isValueUnread } from '../../model/transaction/hold.js';
import {
  type Branch,
  branchOf,
  failuresOf,
  isStuck,
  NOTICE_BRANCH,
  noticeOf,
  noticeTopic,
  type Signal,
  type Transaction,
  type WorkItem,
} from '../../model/transaction/model.js';
import { isParked, wasRecalled } from '../../model/transaction/parking.js';
import type { Step } from '../../model/transaction/plan.js';
import { withoutPayload } from '../../model/transaction/reason.js';
import { isOutcomeUnknown, resultRoomBytes, stepsBefore } from '../../model/transaction/saga.js';
import { whyCancelled } from '../../model/transaction/tree.js';
import { FUNCTION_BRANCH, isTurn, isWorkflow } from '../../model/transaction/workflow.js';
import { packValues } from '../../protocol/saga-values.js';
import type { Settings } from '../settings.js';
import { historyBefore, historyForTurn } from './history.js';
import type { Priority } from './priority.js';

/** Of a long run, operators are shown these and the calls that are open. All would not fit one reply. */
const SHOWN_FIRST_CALLS = 100;
const SHOWN_LAST_CALLS = 400;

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
  const steps = activeWork(transaction).flatMap((item): OpenStep[] => {
    const { step, service } = branchOf(transaction, item);
    if (!step || !['running', 'waiting'].includes(branchState(item))) return [];
    const { lastError } = item;
    return [
      {
        name: step.name,
        service,
        compensating: transaction.reason !== undefined,
        lastError,
        ...waitOf(item, step, nowMs),
      },
    ];
  });
  return steps.length > 0 ? steps : undefined;
}

export function waitOf(item: WorkItem, step: Step | undefined, nowMs: number): Pick<OpenStep, 'waitsFor' | 'untilMs'> {
  const { signal, expiresMs, wakeMs, lease, dueMs = nowMs } = item;
  if (signal) return { waitsFor: step?.role === 'sleep' ? 'sleep' : 'signal', untilMs: expiresMs ?? wakeMs };
  if (lease) return { waitsFor: 'handler' };
  if (isParked(item)) return { waitsFor: 'limit' };
  if (item.held) return { waitsFor: 'retry' };
  return dueMs > nowMs ? { waitsFor: 'retry', untilMs: dueMs } : { waitsFor: 'instance' };
}

/** Any service may signal, so another value is shown only to those that have seen it or will. */
export function standingSignal(
  transaction: Transaction,
  { name, value, service }: Signal,
): Pick<SignalReply, 'accepted' | 'standingValue'> {
  const taken = transaction.branches.find(({ step }) => step?.signal && step.name === name);
  const early = transaction.saga?.flow?.early?.find((each) => each.name === name);
  const { result, signalledBy } = taken ?? { result: early?.value, signalledBy: early?.service };
  if (result === value) return { accepted: true };
  // A workflow's wait has timed out, or its run has ended without one.
  if (result === undefined) return { accepted: false };
  // The earlier one may yet turn out to be from a service that may not send it.
  if (!taken && signalledBy !== service && signalledBy !== transaction.service) return {};
  const mayRead = service === transaction.service || service === signalledBy;
  return { accepted: false, standingValue: mayRead ? Buffer.from(result, 'base64') : undefined };
}

export function workOf(
  transaction: Transaction,
  item: WorkItem,
  nowMs: number,
  { workTimeoutMs: timeoutMs, retentionMs }: Pick<Settings, 'workTimeoutMs' | 'retentionMs'>,
  priority: Priority,
): Omit<Work, 'workId'> {
  const { id: transactionId, saga, deadlineMs, value, fence } = transaction;
  const {
    position,
    action,
    payload,
    step,
    registeredMs = 0,
    traceparent = transaction.traceparent,
  } = branchOf(transaction, item);
  const marks = {
    ...(traceparent && { traceparent }),
    ...(wasRecalled(item) && { recalled: true }),
    ...(fence !== undefined && { fence, placesFence: item.held && true }),
  };
  const foreground = priority === 'foreground' || undefined;
  const work = { transactionId, position, action, phase: item.phase, timeoutMs, foreground, ...marks };
  const remainingMs = deadlineMs - nowMs;
  if (item.branch === NOTICE_BRANCH) return { ...work, remainingMs, ...noticeWorkOf(transaction) };
  const reason = item.phase === 'cancel' ? whyCancelled(transaction, position) : undefined;
  if (!saga || !step) {
    const decided = value && item.phase === 'confirm' && { value: Buffer.from(value.payload, 'base64') };
    return { ...work, payload: Buffer.from(payload, 'base64'), remainingMs, reason, ...decided };
  }
  const ruledOut = item.ruledOut ?? ((step.settles !== undefined && nowMs - registeredMs < retentionMs) || undefined);
  const asStep = {
    ...work,
    reason,
    step: { name: step.name, resultMaxBytes: resultRoomBytes(transaction, item.branch), ruledOut },
  };
  if (isWorkflow(transaction) && isTurn(transaction, item)) {
    return { ...asStep, payload: new Uint8Array(0), remainingMs, history: historyForTurn(transaction) };
  }
  return {
    ...asStep,
    payload: valuesOf(saga.flow ? payload : saga.input, stepsBefore(transaction, item.branch)),
    remainingMs: runEndMs(transaction, item, nowMs, timeoutMs) - nowMs,
    ...(isWorkflow(transaction) && { historyBefore: historyBefore(transaction, item) }),
  };
}

function noticeWorkOf(transaction: Transaction): Pick<Work, 'payload' | 'notice'> {
  const { key, reason, saga } = transaction;
  const notice = { topic: noticeTopic(transaction) ?? '', key, reason, isSaga: saga !== undefined && !saga.flow };
  return { notice, payload: (reason ? undefined : storedResult(transaction)) ?? new Uint8Array(0) };
}

/** The branches that operators are shown, each with the index that its work names. A notice comes last. */
export function shownBranches(transaction: Transaction): [number, Branch][] {
  const notice = noticeOf(transaction);
  const branches = [...transaction.branches.entries()];
  if (isWorkflow(transaction) && branches.length > SHOWN_FIRST_CALLS + SHOWN_LAST_CALLS) {
    const open = new Set(activeWork(transaction).map(({ branch }) => branch));
    const middle = branches.slice(SHOWN_FIRST_CALLS, -SHOWN_LAST_CALLS);
    branches.splice(SHOWN_FIRST_CALLS, middle.length, ...middle.filter(([index]) => open.has(index)));
  }
  return notice ? [...branches, [notice.branch, branchOf(transaction, notice)]] : branches;
}

export function detailOf(transaction: Transaction): TransactionDetail {
  const { id, kind, service, key, status, createdMs, reason, saga, value, onSettled } = transaction;
  const workOfBranch = groupBy(transaction.work, (item) => item.branch);
  const shown = shownBranches(transaction);
  const branches = shown.map(([index, branch]): BranchDetail => {
    const { position, service, action, database, step, result, failure } = branch;
    const latest = workOfBranch.get(index)?.at(-1);
    // A run that was given up before it was sent never happened.
    const wasGivenUp = latest?.phase === 'run' && latest.done && result === undefined && latest.doneMs === undefined;
    const item = wasGivenUp ? undefined : latest;
    const state = branchState(item);
    const { phase, dueMs, expiresMs, wakeMs, held } = item ?? {};
    // Unfinished work answers for itself. A branch that is at rest shows all that befell it.
    const counted = item && !item.done ? [item] : (workOfBranch.get(index) ?? []);
    return {
      position,
      service,
      action,
      database,
      phase,
      state,
      failures: counted.reduce((sum, each) => sum + failuresOf(each), 0),
      lastError: counted.findLast(({ lastError }) => lastError !== undefined)?.lastError ?? failure?.message,
      heldBy: item?.done ? undefined : held?.actor,
      dueMs: state === 'waiting' && !held ? (dueMs ?? expiresMs ?? wakeMs) : undefined,
      waitsForLimit: (item && isParked(item)) || undefined,
      step: step && {
        name: step.name,
        withPrevious: step.withPrevious ?? false,
        signal: step.signal ?? false,
        pointOfNoReturn: step.pointOfNoReturn ?? false,
        succeeded: result !== undefined,
        role: step.role,
        failed: failure && true,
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
    refused: saga?.refused,
    omittedBranches:
      transaction.branches.length - shown.filter(([index]) => index !== NOTICE_BRANCH).length || undefined,
    valueBytes: value && Buffer.byteLength(value.payload, 'base64'),
    valueUnread: isValueUnread(transaction) || undefined,
    onSettled,
  };
}

/** The deadline of the step's last run. What follows a resolve also waits for its rerun, which has time of its own. */
function runEndMs({ work, status, deadlineMs }: Transaction, item: WorkItem, nowMs: number, timeoutMs: number): number {
  const isRun = item.phase === 'run';
  const [run, ...later] = isRun ? [item] : work.filter(({ branch }) => branch === item.branch);
  const hasDeadline = isRun ? status === 'trying' : status !== 'confirming';
  const endMs = Math.min((run?.sentMs ?? nowMs) + timeoutMs, hasDeadline ? deadlineMs : Infinity);
  const resolves = later.filter(({ phase, done }) => phase === 'resolve' && done);
  return Math.max(endMs, ...resolves.map(({ sentMs = -Infinity }) => sentMs + timeoutMs));
}

function resultOf(transaction: Transaction): Uint8Array | undefined {
  return transaction.saga && transaction.status !== 'confirmed' ? undefined : storedResult(transaction);
}

function storedResult({ saga, branches, result: committed }: Transaction): Uint8Array | undefined {
  if (saga && !saga.flow) return valuesOf('', branches);
  const result = saga ? branches[FUNCTION_BRANCH]?.result : committed;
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
