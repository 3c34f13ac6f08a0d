import type { AuditEntry, BranchView, CancelReason, ScopeView, TransactionView } from '../../admin-api/contract.js';
import { NO_DEADLINE_MS } from '../../model/limits.js';
import { type Branch, NOTICE_BRANCH, noticeTopic, type Transaction } from '../../model/transaction/model.js';
import { type LoggedReason, withoutPayload } from '../../model/transaction/reason.js';
import { detailOf, shownBranches } from '../transactions/views.js';
import { shownValue } from './payloads.js';
import { stepsOf } from './step-views.js';
import { timelineOf } from './timeline.js';

export interface Viewing {
  readonly nowMs: number;
  readonly redact: boolean;
  readonly isPaused: (service: string) => boolean;
  /** What operators did to it, oldest first. */
  readonly audit: readonly AuditEntry[];
}

export function viewOf(transaction: Transaction, { nowMs, redact, isPaused, audit }: Viewing): TransactionView {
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
  const branches = details.map(({ step, ...detail }, place): BranchView => {
    const [index, { payload }] = shown[place] as [number, Branch];
    const item = latestOf.get(index);
    return {
      ...detail,
      arguments: shownValue(payload, redact),
      stuck: item?.stuck ?? false,
      paused: finishedMs === undefined && !item?.done && isPaused(detail.service),
      outcomeUnknown: step?.outcomeUnknown,
      resolved: item?.resolved,
      publishes: index === NOTICE_BRANCH ? noticeTopic(transaction) : undefined,
    };
  });
  return {
    ...summary,
    nowMs,
    deadlineMs: deadlineMs < NO_DEADLINE_MS ? deadlineMs : undefined,
    finishedMs,
    reason: reason && shownReason(reason, redact),
    value: value && shownValue(value.payload, redact),
    branches,
    scopes: scopesOf(transaction, redact),
    timeline: timelineOf(transaction, new Set(shown.map(([index]) => index)), audit),
    saga: saga && {
      name: saga.name,
      input: shownValue(saga.input, redact),
      steps: stepsOf(transaction, shown, branches, redact),
      omittedSteps: omittedBranches,
      refused,
    },
  };
}

function shownReason(reason: LoggedReason, redact: boolean): CancelReason {
  const { payload } = reason;
  return { ...withoutPayload(reason), ...(payload !== undefined && { refusal: shownValue(payload, redact) }) };
}

/** The log hears of a scope only when it ends, so an open one is known by the branches below it. */
function scopesOf(
  { saga, branches, reports = {}, explanations = {}, attempts = {} }: Transaction,
  redact: boolean,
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
    scopes.set(position, { position, type: 'call', state: 'failed', error: shownReason(error, redact) });
  }
  for (const position of Object.keys(reports)) scopes.set(position, { position, type: 'call', state: 'reported' });
  for (const [position, state] of Object.entries(attempts)) scopes.set(position, { position, type: 'attempt', state });
  for (const { position } of branches) scopes.delete(position);
  const { compare } = new Intl.Collator('en', { numeric: true });
  return [...scopes.values()].sort((first, second) => compare(first.position, second.position));
}
