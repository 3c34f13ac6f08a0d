// A workflow is a saga whose plan grows. Its first branch is its function, and each later one is a call that the function
// made: a step, a wait or a recorded value. Whenever a call ends, the function is given a turn, in which it may make more.
import { replaced } from '../../kit/incremental.js';
import { PAYLOAD_MAX_BYTES, WORKFLOW_MAX_CHARS } from '../limits.js';
import { activeIndexes, activeWork } from './active-work.js';
import { type Branch, branchOf, type FlowState, type SagaState, type Transaction, type WorkItem } from './model.js';
import type { LoggedReason } from './reason.js';
import { closed, madeDue, type Moment, progress } from './work.js';

export const FUNCTION_BRANCH = 0;

/** A function is offered as a step, under its workflow's name with this before it. */
export const WORKFLOW_PREFIX = 'workflow:';

/** Makes and decides the holds of `flow.transaction`. Any instance that has steps and knows workflows offers it. */
export const HOLD_HANDLER = 'flow.transaction()';

/** The positions above this one have two levels, since one level has four digits and the last is the notice's. */
const FLAT_POSITION_MAX = 9_998;

export type Workflow = Transaction & { readonly saga: SagaState & { readonly flow: FlowState } };

/** With neither a result nor a failure, the time of a wait is up. */
export type Ending = Pick<Branch, 'result' | 'failure' | 'signalledBy'>;

export function isWorkflow(transaction: Transaction): transaction is Workflow {
  return transaction.saga?.flow !== undefined;
}

export function isTurn(transaction: Transaction, item: WorkItem): boolean {
  return item.branch === FUNCTION_BRANCH && isWorkflow(transaction);
}

export function positionOf(branch: number): string {
  const ordinal = branch + 1;
  return ordinal <= FLAT_POSITION_MAX ? String(ordinal) : `${Math.floor(ordinal / 1000)}.${(ordinal % 1000) + 1}`;
}

/** The inverse of `positionOf`. */
export function callAt(position: string): number {
  const [first = NaN, second] = position.split('.').map(Number);
  return (second === undefined ? first : first * 1000 + second - 1) - 1;
}

export function withFlow(workflow: Workflow, change: Partial<FlowState>): Workflow {
  const { saga } = workflow;
  return { ...workflow, saga: { ...saga, flow: { ...saga.flow, ...change } } };
}

/** Ends the call that this work is for, and gives the function a turn to hear of it. */
export function endCall(workflow: Workflow, index: number, ending: Ending, at: Moment): Workflow {
  const item = workflow.work[index];
  if (!item || item.done) return workflow;
  const before = branchOf(workflow, item);
  // Nothing reads the result of an undo, and it was promised no room.
  const branch = { ...before, ...ending, ...(before.step?.role === 'undo' && { result: '' }) };
  const done = { ...closed(item), failure: undefined, doneMs: at.nowMs };
  const { saga, status, reason } = workflow;
  const passes = status === 'trying' && branch.step?.pointOfNoReturn && ending.result !== undefined;
  const ended = withFlow(
    {
      ...workflow,
      ...(passes && { status: 'confirming', decidedMs: at.nowMs, saga: { ...saga, doubt: undefined } }),
      branches: replaced(workflow.branches, item.branch, branch),
      work: replaced(workflow.work, index, done),
    },
    { events: saga.flow.events.concat(-item.branch), chars: saga.flow.chars + JSON.stringify([ending, done]).length },
  );
  if (!reason) return withTurn(ended, at);
  // A hold that was never confirmed leaves nothing for the step after it to undo.
  const undo = ending.failure && ended.work[index + 1];
  const isNeedless = undo && branchOf(ended, undo).step?.role === 'undo' && undo.branch === item.branch + 1;
  return progress(ended, isNeedless ? replaced(ended.work, index + 1, closed(undo)) : ended.work, at) as Workflow;
}

/**
 * The function may go on after a step's error, so no cancel need ever follow. It hears of the error only once the
 * step's barrier has shut out any run that is still going.
 */
export function failCall(workflow: Workflow, index: number, failure: LoggedReason, at: Moment): Transaction {
  const item = workflow.work[index] as WorkItem;
  const resolve: WorkItem = { branch: item.branch, phase: 'resolve', failure };
  const counted = withFlow(workflow, { chars: workflow.saga.flow.chars + JSON.stringify(item).length });
  return progress(counted, [...replaced(workflow.work, index, closed(item)), resolve], at);
}

/** Adds a turn, unless the function has returned, has one already, or has heard all that there is. */
export function withTurn(workflow: Workflow, at: Moment): Workflow {
  const { branches, work, saga } = workflow;
  const { events, seen } = saga.flow;
  const isOwed =
    branches[FUNCTION_BRANCH]?.result === undefined &&
    !activeWork(workflow).some(({ branch }) => branch === FUNCTION_BRANCH) &&
    (work.length === 0 || events.slice(seen).some((event) => event < 0));
  if (!isOwed) return progress(workflow, work, at) as Workflow;
  const turn = madeDue({ branch: FUNCTION_BRANCH, phase: 'run' }, at);
  // Every change copies the list, so turns that went well share one item. Not the first, by which the list is recognised.
  const spare = work.findIndex(({ branch, lastError }, index) => index > 0 && branch === FUNCTION_BRANCH && !lastError);
  return progress(workflow, spare < 0 ? work.concat(turn) : replaced(work, spare, turn), at) as Workflow;
}

/** The function has returned, so nothing waits any longer for its sleeps and signals. `result` is base64. */
export function finishFunction(workflow: Workflow, index: number, result: string, at: Moment): Transaction {
  const work = [...workflow.work];
  for (const open of activeIndexes(workflow.work)) {
    const item = work[open] as WorkItem;
    if (open === index) work[open] = { ...closed(item), doneMs: at.nowMs };
    else if (item.signal) work[open] = closed(item);
  }
  const branches = replaced(workflow.branches, FUNCTION_BRANCH, {
    ...(workflow.branches[FUNCTION_BRANCH] as Branch),
    result,
  });
  const decidedMs = workflow.decidedMs ?? at.nowMs;
  return progress({ ...workflow, branches, status: 'confirming', decidedMs }, work, at);
}

/** Ends the waits whose time is up, the earliest first. */
export function wake(workflow: Workflow, at: Moment): Workflow {
  const wakeMsOf = (index: number): number => workflow.work[index]?.wakeMs ?? Infinity;
  return activeIndexes(workflow.work)
    .filter((index) => wakeMsOf(index) <= at.nowMs)
    .sort((first, second) => wakeMsOf(first) - wakeMsOf(second))
    .reduce((woken, index) => endCall(woken, index, {}, at), workflow);
}

/** What is left of the run's size, less what the steps that are running have been promised for their results. */
export function freeChars(workflow: Workflow): number {
  const promised = activeWork(workflow).reduce((sum, item) => sum + (branchOf(workflow, item).step?.roomBytes ?? 0), 0);
  return WORKFLOW_MAX_CHARS - workflow.saga.flow.chars - Math.ceil((promised * 4) / 3);
}

/** The steps that run together share half of what is free, which leaves some for those that join them later. */
export function roomForEach(steps: number, chars: number): number {
  return Math.max(Math.min(Math.floor((chars * 3) / 4 / 2 / steps), PAYLOAD_MAX_BYTES), 0);
}
