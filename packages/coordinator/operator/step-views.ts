// A saga's steps, or a workflow's function and calls, as an operator is shown them.
import type { BranchView, SagaStepView } from '../../admin-api/contract.js';
import type { Branch, Transaction, WorkItem } from '../../model/transaction/model.js';
import { shownValue } from './payloads.js';

/** `views` has one entry for each of `shown`. */
export function stepsOf(
  transaction: Transaction,
  shown: readonly [number, Branch][],
  views: readonly BranchView[],
  redact: boolean,
): SagaStepView[] {
  const { work, saga } = transaction;
  const latestOf = new Map(work.map((item) => [item.branch, item]));
  const firstOf = new Map(work.toReversed().map((item) => [item.branch, item]));
  const events = saga?.flow?.events ?? [];
  const madeWithPrevious = new Set(events.filter((event, place) => event > 0 && (events[place - 1] ?? 0) > 0));
  let stage = -1;
  return shown.flatMap(([index, branch], place) => {
    const { step, service, position, result, failure } = branch;
    if (!step) return [];
    if (!step.withPrevious && !madeWithPrevious.has(index)) stage++;
    const latest = latestOf.get(index);
    // Only a function's latest turn says how it stands.
    const run = step.role === 'function' ? latest : firstOf.get(index);
    return {
      name: step.name,
      service,
      stage,
      role: step.role,
      state: stepState(transaction, branch, latest),
      pointOfNoReturn: step.pointOfNoReturn ?? false,
      position,
      stuck: latest?.stuck ?? false,
      failures: (run?.failures ?? 0) + (run?.rejections ?? 0) + (latest === run ? 0 : (latest?.failures ?? 0)),
      lastError: latest?.lastError ?? run?.lastError ?? failure?.message,
      dueMs: views[place]?.dueMs,
      result: result ? shownValue(result, redact) : undefined,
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
  if (item.phase === 'cancel') return item.done ? 'compensated' : 'compensating';
  if (!item.done && item.signal) return step?.role === 'sleep' ? 'sleeping' : 'awaitingSignal';
  if (!item.done) return 'running';
  if (result !== undefined) return 'done';
  if (failure) return 'failed';
  if (item.signal && item.doneMs !== undefined) return step?.role === 'sleep' ? 'done' : 'timedOut';
  return item.expiresMs !== undefined && reason?.kind === 'timeout' ? 'failed' : 'skipped';
}
