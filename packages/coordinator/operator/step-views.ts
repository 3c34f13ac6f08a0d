// A saga's steps, or a workflow's function and calls, as an operator is shown them.
import type { BranchView, SagaStepView } from '../../admin-api/contract.js';
import type { Branch, Transaction, WorkItem } from '../../model/transaction/model.js';
import { type Showing, shownValue } from './payloads.js';

/** `views` has one entry for each of `shown`. */
export function stepsOf(
  transaction: Transaction,
  shown: readonly [number, Branch][],
  views: readonly BranchView[],
  showing: Showing,
): SagaStepView[] {
  const { work, saga } = transaction;
  const latestOf = new Map(work.map((item) => [item.branch, item]));
  const events = saga?.flow?.events ?? [];
  const madeWithPrevious = new Set(events.filter((event, place) => event > 0 && (events[place - 1] ?? 0) > 0));
  let stage = -1;
  return shown.flatMap(([index, branch], place) => {
    const { step, service, position, result } = branch;
    if (!step) return [];
    if (!step.withPrevious && !madeWithPrevious.has(index)) stage++;
    const latest = latestOf.get(index);
    const { failures = 0, lastError, dueMs } = views[place] ?? {};
    return {
      name: step.name,
      service,
      stage,
      role: step.role,
      state: stepState(transaction, branch, latest),
      pointOfNoReturn: step.pointOfNoReturn ?? false,
      position,
      stuck: latest?.stuck ?? false,
      failures,
      lastError,
      dueMs,
      result: result ? shownValue(result, showing) : undefined,
    };
  });
}

function stepState(
  { reason, saga, finishedMs }: Transaction,
  { step, result, failure }: Branch,
  item: WorkItem | undefined,
): SagaStepView['state'] {
  if (saga?.refused) return 'skipped';
  if (step?.role === 'function' && result === undefined) return reason ? 'failed' : 'running';
  if (!item) return reason || finishedMs !== undefined ? 'skipped' : 'pending';
  // Its own failure says more than that it was compensated afterwards.
  const hasFailed = result === undefined && (failure || (reason?.kind === 'error' && reason.action === step?.name));
  if (item.phase === 'cancel' && item.done) return hasFailed ? 'failed' : 'compensated';
  if (item.phase === 'cancel') return item.dueMs === undefined ? 'waiting' : 'compensating';
  if (!item.done && item.signal) return step?.role === 'sleep' ? 'sleeping' : 'awaitingSignal';
  if (!item.done) return item.lease ? 'running' : 'waiting';
  if (result !== undefined) return 'done';
  if (failure) return 'failed';
  if (item.signal && item.doneMs !== undefined) return step?.role === 'sleep' ? 'done' : 'timedOut';
  return item.expiresMs !== undefined && reason?.kind === 'timeout' ? 'failed' : 'skipped';
}
