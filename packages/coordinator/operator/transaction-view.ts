import type { AuditEntry, BranchView, CancelReason, ScopeView, TransactionView } from '../../admin-api/contract.js';
import { NO_DEADLINE_MS } from '../../model/limits.js';
import { canBeFenced } from '../../model/transaction/fence.js';
import { type Branch, NOTICE_BRANCH, noticeTopic, type Transaction } from '../../model/transaction/model.js';
import { canBeResolved } from '../../model/transaction/operator.js';
import { type LoggedReason, withoutPayload } from '../../model/transaction/reason.js';
import { detailOf, shownBranches } from '../transactions/views.js';
import { type Showing, shownValue } from './payloads.js';
import { stepsOf } from './step-views.js';
import { timelineOf } from './timeline.js';

export interface Viewing {
  readonly nowMs: number;
  readonly showing: Showing;
  readonly isPaused: (service: string) => boolean;
  /** What operators did to it, oldest first. */
  readonly audit: readonly AuditEntry[];
}

export function viewOf(transaction: Transaction, { nowMs, showing, isPaused, audit }: Viewing): TransactionView {
  const {
    branches: details,
    saga: _,
    valueBytes: __,
    deadlineMs,
    refused,
    omittedBranches,
    ...summary
  } = detailOf(transaction);
  const { saga, finishedMs, value, reason } = transaction;
  const shown = shownBranches(transaction);
  const latestOf = new Map(transaction.work.map((item) => [item.branch, item]));
  const branches = details.map(({ step, heldBy: _, ...detail }, place): BranchView => {
    const [index, { payload }] = shown[place] as [number, Branch];
    const item = latestOf.get(index);
    const held = item?.done ? undefined : item?.held;
    return {
      ...detail,
      arguments: shownValue(payload, showing),
      stuck: item?.stuck ?? false,
      paused: finishedMs === undefined && !item?.done && isPaused(detail.service),
      outcomeUnknown: step?.outcomeUnknown,
      resolved: item?.resolved,
      holdable: (item && !item.done && canBeResolved(transaction, item) && canBeFenced(transaction, item)) || undefined,
      held: held && { actor: held.actor, atMs: held.atMs, finding: held.finding ?? 'unknown' },
      publishes: index === NOTICE_BRANCH ? noticeTopic(transaction) : undefined,
    };
  });
  return {
    ...summary,
    nowMs,
    deadlineMs: deadlineMs < NO_DEADLINE_MS ? deadlineMs : undefined,
    finishedMs,
    reason: reason && shownReason(reason, showing),
    value: value && shownValue(value.payload, showing),
    branches,
    scopes: scopesOf(transaction, showing),
    timeline: timelineOf(transaction, new Set(shown.map(([index]) => index)), audit),
    saga: saga && {
      name: saga.name,
      input: shownValue(saga.input, showing),
      steps: stepsOf(transaction, shown, branches, showing),
      omittedSteps: omittedBranches,
      refused,
    },
  };
}

function shownReason(reason: LoggedReason, showing: Showing): CancelReason {
  const { payload } = reason;
  return { ...withoutPayload(reason), ...(payload !== undefined && { refusal: shownValue(payload, showing) }) };
}

/** The log hears of a scope only when it ends, so an open one is known by the branches below it. */
function scopesOf(
  { saga, branches, reports = {}, explanations = {}, attempts = {} }: Transaction,
  showing: Showing,
): ScopeView[] {
  const scopes = new Map<string, ScopeView>();
  // The later positions of a long workflow have two levels, and it has no scopes.
  if (saga) return [];
  const known = [
    ...branches.map(({ position }) => position),
    ...Object.keys({ ...reports, ...explanations, ...attempts }),
  ];
  for (const below of known) {
    for (let end = below.lastIndexOf('.'); end > 0; end = below.lastIndexOf('.', end - 1)) {
      const position = below.slice(0, end);
      scopes.set(position, { position, type: 'call', state: 'open' });
    }
  }
  for (const [position, error] of Object.entries(explanations)) {
    scopes.set(position, { position, type: 'call', state: 'failed', error: shownReason(error, showing) });
  }
  for (const position of Object.keys(reports)) scopes.set(position, { position, type: 'call', state: 'reported' });
  for (const [position, state] of Object.entries(attempts)) scopes.set(position, { position, type: 'attempt', state });
  for (const { position } of branches) scopes.delete(position);
  const { compare } = new Intl.Collator('en', { numeric: true });
  return [...scopes.values()].sort((first, second) => compare(first.position, second.position));
}
