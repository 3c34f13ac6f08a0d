// What a turn of a workflow's function does to its run. A repeat adds nothing, since it has not seen its own calls.
import { replaced } from '../../kit/incremental.js';
import { toBase64 } from '../../kit/bytes.js';
import { invalid, overLimit } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { WORKFLOW_CALLS_MAX, WORKFLOW_MAX_CHARS, WORKFLOW_STEPS_AT_ONCE, WORKFLOW_WAITS_AT_ONCE } from '../limits.js';
import type { Call, Turn } from '../rpc/index.js';
import { activeIndexes, activeWork } from './active-work.js';
import { cancel } from './decision.js';
import { type Branch, branchOf, decisionOf, type Transaction, type WorkItem } from './model.js';
import { runsHandler } from './plan.js';
import { type LoggedReason, storableReason } from './reason.js';
import { branchFor } from './saga.js';
import { closed, madeDue, type Moment } from './work.js';
import { takeEarlySignal } from './workflow-signals.js';
import {
  endCall,
  finishFunction,
  freeChars,
  FUNCTION_BRANCH,
  isWorkflow,
  roomForEach,
  withFlow,
  withTurn,
  type Workflow,
} from './workflow.js';

/** @throws a `TercetError` that says why the run cannot go on, if it cannot be cancelled either. */
export function takeTurn(workflow: Workflow, index: number, turn: Turn, at: Moment): Transaction {
  const { events } = workflow.saga.flow;
  if (turn.seen > events.length)
    throw invalid('The number of events that a turn has seen', turn.seen, `up to ${events.length}`);
  // It answers an earlier turn, whose calls are logged already.
  if (events.slice(turn.seen).some((event) => event > 0)) return workflow;
  const heard = withFlow(workflow, { seen: turn.seen });
  if (turn.thrown) return giveUp(heard, index, turn.thrown, at);
  if (turn.result) {
    if (openSteps(heard).length > 0) throw new TercetError('CONFLICT', 'It returned while a step was running.');
    return finishFunction(heard, index, toBase64(turn.result), at);
  }
  let next: Workflow;
  try {
    next = withTurn(addCalls(withoutTurn(heard, index), turn.calls, at), at);
  } catch (error) {
    if (!(error instanceof TercetError) || error.code !== 'LIMIT_EXCEEDED') throw error;
    return giveUp(heard, index, { kind: 'error', service: workflow.service, message: error.message }, at);
  }
  if (activeWork(next).length === 0) throw new TercetError('CONFLICT', 'It neither ended nor waits for anything.');
  return next;
}

/** Takes a turn that nobody asked for, if it has seen the whole history and is sound. Otherwise one is sent as usual. */
export function takeRidingTurn(transaction: Transaction, turn: Turn | undefined, at: Moment): Transaction {
  if (!isWorkflow(transaction) || turn?.seen !== transaction.saga.flow.events.length) return transaction;
  const index = activeIndexes(transaction.work).find((each) => transaction.work[each]?.branch === FUNCTION_BRANCH);
  try {
    return index === undefined ? transaction : takeTurn(transaction, index, turn, at);
  } catch (error) {
    if (error instanceof TercetError) return transaction;
    throw error;
  }
}

function giveUp(workflow: Workflow, index: number, reason: LoggedReason, at: Moment): Transaction {
  if (!decisionOf(workflow.status)) {
    const stopped = cancel(withoutTurn(workflow, index), storableReason(reason), at);
    // Its point of no return is in doubt. If that turns out to have succeeded, the next turn throws again.
    return stopped.reason ? stopped : withTurn(stopped as Workflow, at);
  }
  throw new TercetError('CONFLICT', `It failed past its point of no return, so it cannot be undone: ${reason.message}`);
}

/** One that went well keeps no times. */
function withoutTurn(workflow: Workflow, index: number): Workflow {
  const item = workflow.work[index] as WorkItem;
  const done =
    item.lastError === undefined ? ({ branch: item.branch, phase: 'run', done: true } as const) : closed(item);
  return { ...workflow, work: replaced(workflow.work, index, done) };
}

function addCalls(workflow: Workflow, calls: readonly Call[], at: Moment): Workflow {
  if (calls.length === 0) return workflow;
  const { branches, work, saga } = workflow;
  const running = [...openSteps(workflow), ...calls.map(({ step }) => step).filter(runsHandler)];
  checkCompany(workflow, calls, running);
  const asked = calls.map(({ step, input }, place): Branch => {
    const payload = step.role === 'record' ? '' : toBase64(input);
    return { ...branchFor(step, branches.length + place), payload, registeredMs: at.nowMs };
  });
  const addedChars = JSON.stringify(asked).length;
  const recordedChars = calls.reduce((sum, { step, input }) => sum + (step.role === 'record' ? input.length : 0), 0);
  const free = freeChars(workflow) - addedChars - Math.ceil((recordedChars * 4) / 3);
  if (free < 0) throw overLimit("The run's history", WORKFLOW_MAX_CHARS - free, WORKFLOW_MAX_CHARS, 'characters');
  const roomBytes = roomForEach(Math.max(running.length, 1), free);

  const indexes = asked.map((_, place) => branches.length + place);
  const items = indexes.flatMap((branch, place) => firstWork(branch, calls[place] as Call, at));
  const sized = asked.map((branch) =>
    branch.step && runsHandler(branch.step) ? { ...branch, step: { ...branch.step, roomBytes } } : branch,
  );
  const added = withFlow(
    { ...workflow, branches: branches.concat(sized), work: work.concat(items) },
    { events: saga.flow.events.concat(indexes), chars: saga.flow.chars + addedChars },
  );
  return items.reduce((next, { branch }, place) => {
    const { step, input } = calls[branch - branches.length] as Call;
    if (step.role === 'record') return endCall(next, work.length + place, { result: toBase64(input) }, at);
    return step.signal ? takeEarlySignal(next, work.length + place, at) : next;
  }, added);
}

/** An undo has no work unless the run is cancelled. */
function firstWork(branch: number, { step }: Call, at: Moment): WorkItem[] {
  if (step.role === 'undo') return [];
  if (runsHandler(step)) return [madeDue({ branch, phase: 'run' }, at)];
  return [{ branch, phase: 'run', signal: true, wakeMs: step.timeoutMs && at.nowMs + step.timeoutMs }];
}

function openSteps(workflow: Workflow): Call['step'][] {
  return activeWork(workflow).flatMap((item) => {
    const { step, service, action } = branchOf(workflow, item);
    return step && runsHandler(step) ? [{ ...step, service, handler: action }] : [];
  });
}

/** The service keeps to these too, where the function can be told. */
function checkCompany(workflow: Workflow, calls: readonly Call[], running: readonly Call['step'][]): void {
  const total = workflow.branches.length - 1 + calls.length;
  if (total > WORKFLOW_CALLS_MAX) throw overLimit('The run', total, WORKFLOW_CALLS_MAX, 'calls');
  const waits = calls.filter(({ step }) => step.signal || step.role === 'sleep').length;
  const waiting = waits + activeWork(workflow).filter(({ signal }) => signal).length;
  if (waiting > WORKFLOW_WAITS_AT_ONCE) throw overLimit('The run', waiting, WORKFLOW_WAITS_AT_ONCE, 'waits at once');
  if (running.length > WORKFLOW_STEPS_AT_ONCE) {
    throw overLimit('The run', running.length, WORKFLOW_STEPS_AT_ONCE, 'steps at once');
  }
  if (workflow.status === 'trying' && running.length > 1 && running.some(({ pointOfNoReturn }) => pointOfNoReturn)) {
    throw new TercetError('CONFLICT', 'It runs its point of no return beside another step.');
  }
}
