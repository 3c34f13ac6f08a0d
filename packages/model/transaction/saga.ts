// How a saga moves: forward a stage at a time, or back through what it has sent. A repeat of any change alters nothing.
// Each step is a branch. A stage is a step with those that start together with it.
import { quote, shorten } from '../../kit/checks.js';
import { type Reason, TercetError } from '../../kit/errors.js';
import { NO_DEADLINE_MS, PAYLOAD_MAX_BYTES, SAGA_SIGNALS_MAX_BYTES, SAGA_VALUES_MAX_BYTES } from '../limits.js';
import { activeIndexes, activeWork } from './active-work.js';
import { suspicionOf } from './losses.js';
import {
  ANY_DATABASE,
  type Branch,
  branchOf,
  type SagaState,
  type Signal,
  type Transaction,
  type WorkItem,
} from './model.js';
import type { PlannedStep } from './plan.js';
import type { LoggedReason } from './reason.js';
import { refuseSignal } from './signal.js';
import { closed, type Moment, progress } from './work.js';
import { signalWorkflow } from './workflow-signals.js';
import { endCall, finishFunction, isTurn, isWorkflow, positionOf, withTurn } from './workflow.js';

/** `input` is base64. */
export function startSaga(
  begun: Transaction,
  name: string,
  input: string,
  steps: readonly PlannedStep[],
  at: Moment,
): Transaction {
  const branches = branchesFor(steps);
  if (steps[0]?.role !== 'function') return advance({ ...begun, saga: { name, input }, branches }, at);
  return withTurn(
    { ...begun, saga: { name, input, flow: { events: [], seen: 0, chars: input.length } }, branches },
    at,
  );
}

/**
 * A start that its service committed, and that cannot be made. No caller is left to tell, so it has one compensation that
 * is never sent, and is stuck until an operator resolves that.
 */
export function refusedSaga(
  begun: Transaction,
  name: string,
  input: string,
  steps: readonly PlannedStep[],
  why: string,
): Transaction {
  const { service, createdMs } = begun;
  const message = shorten(`its start was committed, and then refused. ${why}`);
  return {
    ...begun,
    onSettled: undefined,
    saga: { name, input, refused: true },
    branches: branchesFor(steps.slice(0, 1)),
    status: 'cancelling',
    decidedMs: createdMs,
    reason: { kind: 'error', service, message },
    work: [{ branch: 0, phase: 'cancel', signal: true, stuck: true, flaggedMs: createdMs, lastError: message }],
  };
}

export function branchesFor(steps: readonly PlannedStep[]): Branch[] {
  return steps.map(branchFor);
}

export function branchFor(step: PlannedStep, index: number): Branch {
  const { name, service, handler, database, signalFrom, timeoutMs, retry, role, settles } = step;
  return {
    position: positionOf(index),
    service,
    action: handler,
    database: database ?? ANY_DATABASE,
    payload: '',
    digest: '',
    // What is false is left out, to keep the state small.
    step: {
      name,
      withPrevious: step.withPrevious || undefined,
      signal: step.signal || undefined,
      timeoutMs,
      signalFrom: signalFrom && [...signalFrom],
      retry: retry && { attempts: retry.attempts, baseMs: retry.baseMs, capMs: retry.capMs },
      pointOfNoReturn: step.pointOfNoReturn || undefined,
      role,
      settles,
    },
  };
}

/** Starts the next stage if all before it have succeeded. After the last, the saga is confirmed. */
export function advance(transaction: Transaction, at: Moment): Transaction {
  const { branches } = transaction;
  const work = [...transaction.work];
  let { status } = transaction;
  let next = (work.findLast((item) => item.phase === 'run')?.branch ?? -1) + 1;
  let stage = activeWork(transaction);
  while (stage.every((item) => item.done)) {
    if (next === branches.length || branches[next - 1]?.step?.pointOfNoReturn) status = 'confirming';
    if (next === branches.length) break;
    stage = [];
    do stage.push(firstRun(transaction, next++, status === 'trying', at));
    while (branches[next]?.step?.withPrevious);
    work.push(...stage);
  }
  const decidedMs = status === transaction.status ? transaction.decidedMs : at.nowMs;
  return progress({ ...transaction, status, decidedMs }, work, at);
}

/** Records the success of a run, or of a point of no return that was in doubt. `result` is base64. */
export function completeStep(transaction: Transaction, index: number, result: string, at: Moment): Transaction {
  const { saga, branches, work } = transaction;
  const item = work[index];
  if (!saga || !item || item.done) return transaction;
  if (isWorkflow(transaction)) {
    if (isTurn(transaction, item)) return finishFunction(transaction, index, result, at);
    return endCall(transaction, index, { result }, at);
  }
  const succeeded = {
    ...transaction,
    saga: saga.doubt ? { ...saga, doubt: undefined } : saga,
    branches: branches.with(item.branch, { ...branchOf(transaction, item), result }),
    work: work.with(index, { ...closed(item), doneMs: at.nowMs }),
  };
  return advance(succeeded, at);
}

/**
 * Cancels an undecided saga. A point of no return that has been sent may have committed, and cannot be undone. The
 * saga then stays undecided until that step's barrier has either given its result or shut it out.
 */
export function stopSaga(transaction: Transaction, saga: SagaState, reason: Reason, at: Moment): Transaction {
  if (saga.doubt) return transaction;
  const index = sentPointOfNoReturn(transaction);
  if (index === undefined) return compensate(transaction, reason, at);
  const sent = transaction.work[index] as WorkItem;
  const { outcomeUnknown, stuck, losses } = sent;
  // A resolve may run the step again, so it inherits what is known of the runs.
  const known = isOutcomeUnknown(transaction, sent) ? { outcomeUnknown, stuck, losses } : {};
  const held = sent.held && { held: { ...sent.held, finding: undefined } };
  return withDoubt(transaction, saga, index, reason, { ...known, ...held }, at);
}

/** A point of no return that kills its process never gets to say that its outcome is unknown. */
export function isOutcomeUnknown(transaction: Transaction, item: WorkItem): boolean {
  if (item.outcomeUnknown) return true;
  const runsTheStep = item.phase === 'run' || item.phase === 'resolve';
  return runsTheStep && suspicionOf(item) === 'blamed' && branchOf(transaction, item).step?.pointOfNoReturn === true;
}

/**
 * Cancels a saga on an operator's word that its point of no return did not happen. The barrier is still asked, since a
 * run may have succeeded since the operator looked. Gives undefined unless that step's outcome is unknown.
 */
export function overrule(transaction: Transaction, reason: Reason, at: Moment): Transaction | undefined {
  const { saga, work } = transaction;
  const index = sentPointOfNoReturn(transaction);
  if (!saga || index === undefined || !isOutcomeUnknown(transaction, work[index] as WorkItem)) return undefined;
  return withDoubt(transaction, saga, index, reason, { ruledOut: true }, at);
}

/** The step of this resolve has not happened, and now never will. `failure` is for one that was given none. */
export function ruleOut(transaction: Transaction, index: number, failure: LoggedReason, at: Moment): Transaction {
  const { saga, work } = transaction;
  const item = work[index] as WorkItem;
  if (saga?.doubt && branchOf(transaction, item).step?.pointOfNoReturn) {
    return compensate({ ...transaction, saga: { ...saga, doubt: undefined } }, saga.doubt, at);
  }
  return isWorkflow(transaction) ? endCall(transaction, index, { failure: item.failure ?? failure }, at) : transaction;
}

/** The first value stands, and is kept if the saga has not yet reached the step. */
export function addSignal(transaction: Transaction, signal: Signal, at: Moment): Transaction {
  if (isWorkflow(transaction)) return signalWorkflow(transaction, signal, at);
  const { name, value, service } = signal;
  const { id: transactionId, branches } = transaction;
  const index = branches.findIndex(({ step }) => step?.signal && step.name === name);
  const branch = branches[index];
  const signals = branches.filter(({ step }) => step?.signal);
  if (!branch) {
    const names = signals.map(({ step }) => quote(step?.name)).join(', ') || 'none';
    const message = `Transaction ${transactionId} has no step that waits for the signal ${quote(name)}. It waits for: ${names}.`;
    throw new TercetError('INVALID_ARGUMENT', message, { transactionId });
  }
  refuseSignal(transaction, branch.step, signal);
  if (branch.result !== undefined) return transaction;
  if (resultBytes(signals) + bytesIn(value) > SAGA_SIGNALS_MAX_BYTES) {
    const message = `The signals of saga ${transactionId} would pass the limit of ${SAGA_SIGNALS_MAX_BYTES} bytes. Store the data elsewhere and pass its id.`;
    throw new TercetError('LIMIT_EXCEEDED', message, { transactionId });
  }
  const waiting = transaction.work.findIndex((item) => item.branch === index);
  const signalled = {
    ...transaction,
    branches: branches.with(index, { ...branch, result: value, signalledBy: service }),
  };
  return waiting < 0 ? signalled : completeStep(signalled, waiting, value, at);
}

/** When an undecided saga is next to be cancelled for lateness. */
export function sagaExpiryMs(transaction: Transaction, { doubt }: SagaState): number {
  if (doubt) return NO_DEADLINE_MS;
  return activeWork(transaction).reduce((ms, { expiresMs = ms }) => Math.min(ms, expiresMs), transaction.deadlineMs);
}

/** Names the step that was late. */
export function lateReason(transaction: Transaction, { isPaused }: Moment): Reason {
  const { service, deadlineMs, createdMs } = transaction;
  const open = transaction.work.filter((item) => !item.done);
  const [expired] = open
    .filter(({ expiresMs = Infinity }) => expiresMs <= deadlineMs)
    .sort((a, b) => (a.expiresMs ?? 0) - (b.expiresMs ?? 0));
  const item = expired ?? open[0];
  const branch = item && branchOf(transaction, item);
  let message = expired
    ? `its signal did not come within ${branch?.step?.timeoutMs} ms.`
    : `the saga was not finished within its timeout of ${deadlineMs - createdMs} ms.`;
  const paused = activeWork(transaction)
    .flatMap((each) => (each.signal || each.lease ? [] : branchOf(transaction, each).service))
    .find((each) => isPaused?.(each));
  if (paused !== undefined && !expired) {
    message += ` An operator had paused ${paused}.`;
  } else if (branch && !item.signal && item.sentMs === undefined) {
    message += ` No instance of ${branch.service} took the step ${branch.action}.`;
  }
  return { kind: 'timeout', service, action: branch?.step?.name, message };
}

/** The steps whose results this one sees. Those of its own stage are left out, so that every run sees the same. */
export function stepsBefore({ branches, saga }: Transaction, branch: number): readonly Branch[] {
  // A workflow hands a step all that it needs.
  if (saga?.flow) return [];
  let first = branch;
  while (branches[first]?.step?.withPrevious) first--;
  return branches.slice(0, Math.max(first, 0));
}

/** The largest result that a step may return: its stage shares what is left equally. It is the same for every run. */
export function resultRoomBytes(transaction: Transaction, branch: number): number {
  if (isWorkflow(transaction)) return transaction.branches[branch]?.step?.roomBytes ?? PAYLOAD_MAX_BYTES;
  const before = stepsBefore(transaction, branch);
  let width = 1;
  while (transaction.branches[before.length + width]?.step?.withPrevious) width++;
  const usedBytes = bytesIn(transaction.saga?.input ?? '') + resultBytes(before.filter(({ step }) => !step?.signal));
  return Math.min(Math.floor((SAGA_VALUES_MAX_BYTES - usedBytes) / width), PAYLOAD_MAX_BYTES);
}

function firstRun({ branches }: Transaction, branch: number, mayCancel: boolean, { nowMs }: Moment): WorkItem {
  const { step, result } = branches[branch] ?? {};
  if (!step?.signal) return { branch, phase: 'run' };
  const waiting = { branch, phase: 'run', signal: true } as const;
  if (result !== undefined) return closed(waiting);
  const untilMs = step.timeoutMs === undefined ? undefined : nowMs + step.timeoutMs;
  return mayCancel ? { ...waiting, expiresMs: untilMs } : { ...waiting, stuckAtMs: untilMs };
}

/** Every step that was ever sent gets a cancel, even one that failed: only its barrier knows whether a run committed. */
function compensate(transaction: Transaction, reason: Reason, at: Moment): Transaction {
  const work = transaction.work.map((item) => (item.done ? item : closed(item)));
  const sent = work.filter((item) => item.phase === 'run' && item.sentMs !== undefined && !isTurn(transaction, item));
  const settled = new Set(sent.map((item) => branchOf(transaction, item).step?.settles));
  const undoing = sent.reverse().flatMap(({ branch }) => (settled.has(branch) ? [] : undoingOf(transaction, branch)));
  undoing.forEach((item, place) => work.push({ ...item, after: place === 0 ? undefined : [work.length - 1] }));
  return progress({ ...transaction, status: 'cancelling', decidedMs: at.nowMs, reason }, work, at);
}

/** A workflow's decision on a hold has no compensation. If it turns out to have confirmed, the step after it is run. */
function undoingOf({ branches }: Transaction, branch: number): WorkItem[] {
  const { step, result, failure } = branches[branch] as Branch;
  if (step?.settles === undefined) return [{ branch, phase: 'cancel' }];
  if (failure) return [];
  const undo: WorkItem[] = branches[branch + 1]?.step?.role === 'undo' ? [{ branch: branch + 1, phase: 'run' }] : [];
  return result === undefined ? [{ branch, phase: 'resolve' }, ...undo] : undo;
}

/** The index of the work of a point of no return that has been sent, and has not ended. */
export function sentPointOfNoReturn(transaction: Transaction): number | undefined {
  return activeIndexes(transaction.work).find((index) => {
    const item = transaction.work[index] as WorkItem;
    return (item.sentMs !== undefined || item.phase === 'resolve') && branchOf(transaction, item).step?.pointOfNoReturn;
  });
}

/** Asks the barrier of a point of no return, in place of the work that it has. */
function withDoubt(
  transaction: Transaction,
  saga: SagaState,
  index: number,
  doubt: Reason,
  known: Partial<WorkItem>,
  at: Moment,
): Transaction {
  const item = transaction.work[index] as WorkItem;
  const resolve: WorkItem = { branch: item.branch, phase: 'resolve', ...known };
  return progress(
    { ...transaction, saga: { ...saga, doubt } },
    [...transaction.work.with(index, closed(item)), resolve],
    at,
  );
}

function resultBytes(branches: readonly Branch[]): number {
  return branches.reduce((sum, { result = '' }) => sum + bytesIn(result), 0);
}

function bytesIn(base64: string): number {
  return Buffer.byteLength(base64, 'base64');
}
