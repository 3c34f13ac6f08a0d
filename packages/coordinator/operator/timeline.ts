import type { AuditEntry, TimelineEvent } from '../../admin-api/contract.js';
import {
  branchOf,
  decisionOf,
  failuresOf,
  NOTICE_BRANCH,
  noticeTopic,
  type Transaction,
  type WorkItem,
} from '../../model/transaction/model.js';

/** Oldest first. A transaction that an earlier release wrote lacks some times, and those events keep their place. */
export function timelineOf(
  transaction: Transaction,
  shown: ReadonlySet<number>,
  audit: readonly AuditEntry[],
): TimelineEvent[] {
  const { service, saga, branches, status, reason, createdMs, preparedMs, decidedMs, finishedMs } = transaction;
  const work = transaction.work.filter(({ branch }) => shown.has(branch));
  const started = saga
    ? `${service} started the ${saga.flow ? 'workflow' : 'saga'} ${saga.name}.`
    : `${service} started it.`;
  const events: TimelineEvent[] = [{ type: 'started', atMs: createdMs, text: started }];
  for (const { position, service, action, registeredMs } of saga ? [] : branches) {
    events.push({ type: 'registered', atMs: registeredMs, position, text: `${service} registered ${action}.` });
  }
  if (transaction.holdUntilMs !== undefined) {
    events.push({ type: 'prepared', atMs: preparedMs, text: 'It was prepared, and its hold began.' });
  }
  if (transaction.extendedMs !== undefined) {
    events.push({ type: 'prepared', atMs: transaction.extendedMs, text: 'Its hold was last extended.' });
  }
  const isForward = ({ phase }: WorkItem): boolean => phase === 'run' || phase === 'resolve';
  events.push(
    ...work.filter(isForward).flatMap((item) => [...callMade(transaction, item), ...eventsOf(transaction, item)]),
  );
  const decision = decisionOf(status);
  if (decision) {
    const who = reason?.by?.kind === 'service' ? `${reason.by.name} decided` : 'It was decided';
    const text = `${who} to ${decision}${transaction.value ? ' with a value' : ''}${reason ? `: ${reason.message}` : '.'}`;
    events.push({ type: 'decided', atMs: decidedMs, text });
  }
  events.push(...work.flatMap((item) => (isForward(item) ? [] : eventsOf(transaction, item))));
  if (finishedMs !== undefined) events.push({ type: 'finished', atMs: finishedMs, text: `It is ${status}.` });

  let latestMs = createdMs;
  const placed = events.map((event) => ({ event, orderMs: (latestMs = event.atMs ?? latestMs) }));
  const actions = audit.map(({ atMs, actor, action, reason, outcome }) => {
    const text = `${actor}: ${action}${reason === undefined ? '' : ` (${reason})`}. ${outcome}`;
    return { event: { type: 'operator' as const, atMs, text }, orderMs: atMs };
  });
  // The sort is stable, so an action comes before what it caused in the same millisecond.
  return [...placed.slice(0, 1), ...[...actions, ...placed.slice(1)].sort((a, b) => a.orderMs - b.orderMs)].map(
    ({ event }) => event,
  );
}

/** When a workflow's function asked for something. */
function callMade(transaction: Transaction, item: WorkItem): TimelineEvent[] {
  const { position, service, step, registeredMs: atMs } = branchOf(transaction, item);
  if (!step || atMs === undefined || item.phase !== 'run' || step.role === 'undo' || step.role === 'record') return [];
  const until = item.wakeMs === undefined ? '' : ` until ${new Date(item.wakeMs).toISOString()}`;
  const deed = step.signal ? `began to wait for the signal ${step.name}` : `asked for ${service}'s ${step.name}`;
  return [
    { type: 'registered', atMs, position, text: `It ${step.role === 'sleep' ? 'went to sleep' : deed}${until}.` },
  ];
}

function subjectOf(transaction: Transaction, item: WorkItem): string {
  const { service, action, step } = branchOf(transaction, item);
  if (item.branch === NOTICE_BRANCH) return `The publishing of ${service}'s ${noticeTopic(transaction)}`;
  if (transaction.saga?.refused) return 'Its start';
  if (step?.role === 'function' || step?.role === 'sleep') return `Its ${step.role}`;
  if (step?.role === 'record') return `Its record of ${step.name}`;
  return `The ${item.signal ? 'signal' : item.phase} of ${service}'s ${step?.name ?? action}`;
}

function eventsOf(transaction: Transaction, item: WorkItem): TimelineEvent[] {
  const { position, step, result, failure } = branchOf(transaction, item);
  const { phase, lastError, resolved } = item;
  const what = subjectOf(transaction, item);
  const events: TimelineEvent[] = [];
  if (lastError !== undefined) {
    const times = failuresOf(item) <= 1 ? 'once' : `${failuresOf(item)} times, last`;
    events.push({ type: 'failed', atMs: item.failedMs, position, text: `${what} failed ${times} with: ${lastError}` });
  }
  if (item.stuck || item.flaggedMs !== undefined) {
    events.push({ type: 'stuck', atMs: item.flaggedMs, position, text: `${what} was flagged as stuck.` });
  }
  // A run is also closed when it is given up.
  const hasEnded = transaction.saga?.flow
    ? item.doneMs !== undefined && (phase === 'cancel' || !failure)
    : item.done && (!step || phase === 'cancel' || result !== undefined);
  if (hasEnded) {
    const end = step?.signal && result === undefined ? 'did not come in time' : 'is done';
    const text = resolved ? `${what} was resolved by hand, by ${resolved.actor}.` : `${what} ${end}.`;
    events.push({ type: 'done', atMs: item.doneMs, position, text });
  }
  return events;
}
