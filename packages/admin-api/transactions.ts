// Transactions and sagas, as an operator finds, reads and repairs them.
import { z } from 'zod';
import { HOLD_MAX_MS } from '../model/limits.js';
import { STATUSES } from '../model/rpc/index.js';
import { ROLES } from '../model/transaction/plan.js';
import {
  ActionResult,
  CappedCount,
  causeInput,
  cursorInput,
  dryRunInput,
  jsonInput,
  nameInput,
  trimmedInput,
  wholeInput,
  keyInput,
  nextCursor,
  nowMs,
  pageInput,
  Payload,
  periodInput,
  positionInput,
  reasonInput,
  serviceInput,
  timeMs,
  transactionIdInput,
} from './fields.js';
import { KINDS } from './names.js';

const filter = {
  service: serviceInput.trim().optional().describe('The service that started it.'),
  waitingOn: trimmedInput.optional().describe('A service that has work to do for it, also between retries.'),
  cause: causeInput.optional(),
  status: z.enum(STATUSES).optional(),
  stuck: z.boolean().optional().describe('If true, only those flagged as stuck. False is no filter.'),
  kind: z.enum(KINDS).optional(),
  ...periodInput,
};

export const TransactionSearch = z.strictObject({
  transactionId: transactionIdInput.optional(),
  key: keyInput.optional().describe('The whole key. Without `service`, that of any service.'),
  text: trimmedInput
    .optional()
    .describe('A part of its key, id or readable arguments, in any letter case. Unfinished ones then come first.'),
  ...filter,
  total: z.boolean().optional().describe('Also count all that match. Not with `text`.'),
  ...pageInput,
});
export type TransactionSearch = z.infer<typeof TransactionSearch>;

export const Wait = z
  .object({
    service: z.string(),
    action: z.string().describe("The action, or the saga's step."),
    waitsFor: z.enum(['signal', 'sleep', 'handler', 'retry', 'limit', 'instance', 'operator']),
    untilMs: timeMs.optional(),
    failures: z.int(),
    lastError: z.string().optional(),
  })
  .meta({ id: 'Wait' });
export type Wait = z.infer<typeof Wait>;

export const TransactionRow = z
  .object({
    transactionId: z.string(),
    kind: z.string().describe('`tcc` or `saga`. Later releases may add kinds.'),
    service: z.string(),
    key: z.string().optional(),
    status: z.enum(STATUSES),
    stuck: z.boolean(),
    createdMs: timeMs,
    sagaName: z.string().optional().describe('In a search: the saga or workflow.'),
    waits: z.array(Wait).optional().describe('In a search: the first few pieces of work that it is at.'),
  })
  .meta({ id: 'TransactionRow' });
export type TransactionRow = z.infer<typeof TransactionRow>;

export const TransactionPage = z
  .object({
    nowMs,
    transactions: z.array(TransactionRow).describe('Newest first.'),
    total: CappedCount.optional(),
    looked: z
      .object({
        count: z.int().describe('How many transactions this request read.'),
        unfinished: z.boolean().describe('Every unfinished one has now been read.'),
        backToMs: timeMs.optional().describe('When the oldest finished one that it read was created.'),
      })
      .optional()
      .describe('Given with `text`.'),
    nextCursor,
  })
  .meta({ id: 'TransactionPage' });
export type TransactionPage = z.infer<typeof TransactionPage>;

export const BulkAction = z.strictObject({
  ...filter,
  dryRun: dryRunInput,
  cursor: cursorInput,
  reason: reasonInput.optional(),
});
export type BulkAction = z.infer<typeof BulkAction>;

export const BulkResult = z
  .object({
    matched: z.int().describe('So far in this run.'),
    changed: z.int().describe('How many of those it has retried or cancelled.'),
    total: CappedCount.optional().describe('All that match. Given at least in the first answer, and for a dry run.'),
    message: z.string().describe('What has happened so far, for people.'),
    nextCursor: nextCursor.describe('Send it back, with the same filter, for the next batch. Absent at the end.'),
  })
  .meta({ id: 'BulkResult' });
export type BulkResult = z.infer<typeof BulkResult>;

const FINDING =
  'Whether its phase has committed. `external` has not, but acts outside the database and may have had its effect. ' +
  "`unknown` until the service's barrier has answered: a run may still commit.";

export const CancelReason = z
  .object({
    kind: z.enum(['error', 'timeout', 'operator']),
    service: z.string(),
    action: z.string().optional(),
    message: z.string(),
    by: z
      .object({ kind: z.enum(['service', 'operator']), name: z.string() })
      .optional()
      .describe('With the kind `operator`, the service or the operator that asked for the cancel.'),
    name: z.string().optional().describe('If the cause was a typed refusal, the name of its class.'),
    refusal: Payload.optional().describe("That error's message and fields."),
  })
  .meta({ id: 'CancelReason' });
export type CancelReason = z.infer<typeof CancelReason>;

export const BranchView = z
  .object({
    position: z.string().describe('A path in the call tree: `2.1` is the first step of `2`.'),
    service: z.string(),
    action: z.string(),
    database: z.string(),
    arguments: Payload,
    phase: z
      .enum(['confirm', 'cancel', 'run', 'resolve'])
      .optional()
      .describe(
        'Absent until it has work. A saga `run`s a step, and `resolve`s a point of no return that is in doubt.',
      ),
    state: z
      .enum(['registered', 'blocked', 'waiting', 'running', 'done'])
      .describe('`blocked` is behind another branch; `waiting` is for its retry time or for an instance.'),
    stuck: z.boolean(),
    paused: z.boolean().describe("It is unfinished, and its service's phase two is paused."),
    failures: z.int(),
    lastError: z.string().optional(),
    dueMs: timeMs.optional().describe('While `waiting`, since or until when.'),
    waitsForLimit: z
      .boolean()
      .optional()
      .describe(
        "While `waiting`: for a place within its handler's `concurrency` or `rate`, which may come before `dueMs`.",
      ),
    outcomeUnknown: z
      .boolean()
      .optional()
      .describe('An external step that may have had its effect. If it has, resolve it; if not, cancel the saga.'),
    resolved: z
      .object({ actor: z.string(), reason: z.string(), atMs: timeMs })
      .optional()
      .describe('It was marked as done by hand.'),
    holdable: z.boolean().optional().describe('Its work can be held, to be made by hand.'),
    held: z
      .object({
        actor: z.string(),
        atMs: timeMs,
        finding: z.enum(['unknown', 'notCommitted', 'external']).describe(FINDING),
      })
      .optional()
      .describe('An operator holds it: it is not run until it is released.'),
    publishes: z
      .string()
      .optional()
      .describe('Given if this is no action, but the message of `onSettled`, which comes last: its topic.'),
  })
  .meta({ id: 'BranchView' });
export type BranchView = z.infer<typeof BranchView>;

export const ScopeView = z
  .object({
    position: z.string(),
    type: z.enum(['call', 'attempt']),
    state: z
      .enum(['open', 'reported', 'failed', 'kept', 'abandoned'])
      .describe('A call ends as `reported` or `failed`, an attempt as `kept` or `abandoned`.'),
    error: CancelReason.optional(),
  })
  .meta({ id: 'ScopeView', description: 'A node of the call tree that is not a branch.' });
export type ScopeView = z.infer<typeof ScopeView>;

export const TimelineEvent = z
  .object({
    type: z.enum(['started', 'registered', 'prepared', 'decided', 'failed', 'stuck', 'done', 'operator', 'finished']),
    atMs: timeMs.optional().describe('Absent where the log keeps only the order.'),
    position: z.string().optional(),
    text: z.string(),
  })
  .meta({ id: 'TimelineEvent' });
export type TimelineEvent = z.infer<typeof TimelineEvent>;

export const SagaStepView = z
  .object({
    name: z.string(),
    service: z.string(),
    stage: z.int().describe('From 0. Steps of one stage run in parallel.'),
    state: z
      .enum([
        'pending',
        'running',
        'awaitingSignal',
        'done',
        'failed',
        'compensating',
        'compensated',
        'skipped',
        'sleeping',
        'timedOut',
        'waiting',
      ])
      .describe('`sleeping` and `timedOut` are only in a workflow. `waiting` is reached, and no instance has it now.'),
    role: z
      .enum(ROLES)
      .optional()
      .describe('In a workflow: its function, a sleep, a recorded value, or the step that undoes a transaction.'),
    pointOfNoReturn: z.boolean(),
    position: z.string().optional().describe('Its entry in `branches`, once it has one.'),
    stuck: z.boolean(),
    failures: z.int(),
    lastError: z.string().optional(),
    dueMs: timeMs.optional().describe('Its next try, or the end of its wait for a signal.'),
    result: Payload.optional(),
  })
  .meta({ id: 'SagaStepView' });
export type SagaStepView = z.infer<typeof SagaStepView>;

export const SagaView = z
  .object({
    name: z.string(),
    input: Payload,
    steps: z.array(SagaStepView),
    omittedSteps: z
      .int()
      .optional()
      .describe('A long workflow shows its first and last calls, and those that are open.'),
    refused: z
      .boolean()
      .optional()
      .describe('Its start was committed and then refused, so nothing ran. Resolve its branch to dismiss it.'),
  })
  .meta({ id: 'SagaView' });
export type SagaView = z.infer<typeof SagaView>;

export const TransactionView = TransactionRow.extend({
  nowMs,
  deadlineMs: timeMs.optional().describe('When it is cancelled if still undecided. A saga may have none.'),
  finishedMs: timeMs.optional(),
  reason: CancelReason.optional(),
  value: Payload.optional().describe('What it was confirmed with.'),
  valueUnread: z.boolean().optional().describe('Every confirm has run, and none read the value.'),
  onSettled: z
    .object({ database: z.string(), confirmed: z.string().optional(), cancelled: z.string().optional() })
    .optional()
    .describe('The topics on which its service publishes its end, and the database whose outbox that uses.'),
  branches: z.array(BranchView).describe('In order of registration.'),
  scopes: z.array(ScopeView).describe('With `branches`, these make the call tree, by their positions.'),
  timeline: z.array(TimelineEvent).describe('Oldest first.'),
  saga: SagaView.optional(),
}).meta({ id: 'TransactionView' });
export type TransactionView = z.infer<typeof TransactionView>;

export const TransactionRef = z.strictObject({ transactionId: transactionIdInput });
export type TransactionRef = z.infer<typeof TransactionRef>;

export const TransactionRead = TransactionRef.extend({ whole: wholeInput });
export type TransactionRead = z.infer<typeof TransactionRead>;

export const TransactionAction = TransactionRef.extend({ reason: reasonInput.optional() });
export type TransactionAction = z.infer<typeof TransactionAction>;

export const HoldExtension = TransactionAction.extend({
  holdMs: z.int().min(1).max(HOLD_MAX_MS).describe('The hold ends this long from now, unless it ends later already.'),
});
export type HoldExtension = z.infer<typeof HoldExtension>;

export const BranchResolution = TransactionRef.extend({ position: positionInput, reason: reasonInput });
export type BranchResolution = z.infer<typeof BranchResolution>;

export const BranchAction = TransactionAction.extend({ position: positionInput });
export type BranchAction = z.infer<typeof BranchAction>;

export const HoldResult = ActionResult.extend({
  finding: z.enum(['committed', 'notCommitted', 'external', 'unknown']).describe(FINDING),
}).meta({ id: 'HoldResult' });
export type HoldResult = z.infer<typeof HoldResult>;

export const SagaSignal = TransactionAction.extend({
  step: nameInput.describe("The signal's name."),
  value: jsonInput.optional(),
});
export type SagaSignal = z.infer<typeof SagaSignal>;
