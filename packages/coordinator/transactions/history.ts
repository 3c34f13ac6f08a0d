// A workflow's run as its function is told of it.
import { PAYLOAD_MAX_BYTES, RIDING_TURN_MAX_BYTES, WORKFLOW_REPLAYED_EVENTS } from '../../model/limits.js';
import { bulkOfHistoryEvent, type History, type HistoryEvent } from '../../model/rpc/index.js';
import { activeWork } from '../../model/transaction/active-work.js';
import type { Branch, WorkItem } from '../../model/transaction/model.js';
import { FUNCTION_BRANCH, type Workflow } from '../../model/transaction/workflow.js';

/** A page ends once it has this much, so that with one more payload it still fits a frame. */
const PAGE_BYTES = PAYLOAD_MAX_BYTES;

/** A short run is told everything. For a long one, the instance probably still has the function where it last stopped. */
export function historyForTurn(workflow: Workflow): History {
  const { events, seen } = workflow.saga.flow;
  return historyOf(workflow, events.length <= WORKFLOW_REPLAYED_EVENTS ? 0 : seen);
}

/** For the run of a step, if the instance that takes it can also take the turn after it, and nothing else will come between. */
export function historyBefore(workflow: Workflow, { branch, phase }: WorkItem): History | undefined {
  const { saga, branches } = workflow;
  const [own, step] = [branches[FUNCTION_BRANCH], branches[branch]];
  if (phase !== 'run' || workflow.reason || step?.service !== own?.service || step?.database !== own?.database)
    return undefined;
  if (saga.flow.events.length >= WORKFLOW_REPLAYED_EVENTS || saga.flow.chars > RIDING_TURN_MAX_BYTES) return undefined;
  return activeWork(workflow).every((item) => item.branch === branch || item.signal)
    ? historyOf(workflow, 0)
    : undefined;
}

export function historyOf({ saga, branches, work }: Workflow, from: number): History {
  const input = from === 0 ? Buffer.from(saga.input, 'base64') : undefined;
  const all = saga.flow.events;
  const events: HistoryEvent[] = [];
  let bytes = input?.length ?? 0;
  for (let place = from; place < all.length && bytes <= PAGE_BYTES; place++) {
    const event = eventOf(branches, all[place] as number);
    events.push(event);
    bytes += bulkOfHistoryEvent(event);
  }
  const running =
    from > all.length
      ? activeWork({ work }).flatMap(({ phase, branch }) => (phase === 'run' ? [branch] : []))
      : undefined;
  return {
    from,
    events,
    running,
    total: all.length,
    calls: branches.length - 1,
    handler: branches[FUNCTION_BRANCH]?.action ?? '',
    input,
  };
}

function eventOf(branches: readonly Branch[], event: number): HistoryEvent {
  const call = Math.abs(event);
  const { step, service, action: handler, payload, result, failure } = branches[call] as Branch;
  if (event < 0)
    return { ended: { call, result: result === undefined ? undefined : Buffer.from(result, 'base64'), failure } };
  const { name = '', role, signal, pointOfNoReturn } = step ?? {};
  return {
    asked: { step: { name, service, handler, role, signal, pointOfNoReturn }, input: Buffer.from(payload, 'base64') },
  };
}
