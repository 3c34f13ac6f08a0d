/*
 * The admin API. The server, its OpenAPI description, the CLI and the console all follow this table.
 *
 * A route's input is one flat object. `{name}` in the path takes a field; the others go in the query of a GET, or in
 * the JSON body of a POST. Names that users choose never go in a path, where ".." would not survive. The token goes in
 * `Authorization: Bearer`. Success is 200 with the output; anything else has an `ErrorBody`.
 */
import { z } from 'zod';
import { Causes } from './causes.js';
import { Diagnosis, Identity, Overview, ServiceAction, Services } from './cluster.js';
import { DeadLetterAction, DeadLetterPage, DeadLetterResult, DeadLetterSearch } from './dead-letters.js';
import { ActionResult, keyInput, nameInput, nextCursor, nowMs, pageInput, periodInput, timeMs } from './fields.js';
import type { Role } from './names.js';
import { ScheduleAction, ScheduleList, ScheduleTrigger } from './schedules.js';
import {
  DeadResend,
  DeadResendResult,
  MessageAction,
  MessagePage,
  MessageRead,
  MessageSearch,
  MessageView,
} from './stored-messages.js';
import {
  BranchAction,
  BranchResolution,
  BulkAction,
  BulkResult,
  HoldExtension,
  HoldResult,
  SagaSignal,
  TransactionAction,
  TransactionPage,
  TransactionRead,
  TransactionSearch,
  TransactionView,
} from './transactions.js';

export * from './causes.js';
export * from './cluster.js';
export * from './dead-letters.js';
export { ActionResult, CappedCount, ErrorBody, Payload } from './fields.js';
export * from './names.js';
export * from './schedules.js';
export * from './stored-messages.js';
export * from './transactions.js';

export interface Route<In extends z.ZodObject = z.ZodObject, Out extends z.ZodType = z.ZodType> {
  readonly method: 'GET' | 'POST';
  readonly path: string;
  /** The least that may call it. */
  readonly role: Role;
  readonly summary: string;
  readonly input: In;
  readonly output: Out;
}

function route<const Access extends Pick<Route, 'method' | 'role'>>(access: Access) {
  return <const Path extends string, In extends z.ZodObject, Out extends z.ZodType>(
    path: Path,
    input: In,
    output: Out,
    summary: string,
  ): Route<In, Out> & Access & { readonly path: `/api/v1${Path}` } => ({
    ...access,
    path: `/api/v1${path}`,
    summary,
    input,
    output,
  });
}

const read = route({ method: 'GET', role: 'read-only' });
const action = route({ method: 'POST', role: 'operator' });
const nothing = z.strictObject({});

/** The route that reads the audit log is added below, since its schemas name the actions here. */
const TABLE = {
  whoAmI: read('/whoami', nothing, Identity, "The caller's name and role"),
  /** Every open console asks every few seconds. */
  overview: read('/overview', nothing, Overview, "The cluster's backlog, and this coordinator's rates and latency"),
  diagnose: read('/diagnosis', nothing, Diagnosis, "The log's identity, schema and durability, and unclaimable work"),
  listCauses: read('/causes', nothing, Causes, 'What is failing or waiting, by service, action and error'),

  /** All the filters that are given apply. A scan may stop early, with a short page and a cursor. */
  searchTransactions: read('/transactions', TransactionSearch, TransactionPage, 'Find transactions and sagas'),
  getTransaction: read('/transactions/{transactionId}', TransactionRead, TransactionView, 'One transaction or saga'),
  /** Changes nothing if no work is waiting. It does not lift a pause. */
  retryTransaction: action(
    '/transactions/{transactionId}/retry',
    TransactionAction,
    ActionResult,
    'Make its waiting work due now',
  ),
  /** `CONFLICT` once it is decided to confirm, or a saga is past its point of no return. */
  cancelTransaction: action(
    '/transactions/{transactionId}/cancel',
    TransactionAction,
    ActionResult,
    'Cancel an undecided transaction, even if its point of no return may have happened',
  ),
  /** `CONFLICT` unless it is prepared. It never shortens the hold. */
  extendHold: action('/transactions/{transactionId}/extend', HoldExtension, ActionResult, 'Make a hold last longer'),
  /** `CONFLICT` unless it is a confirm, a cancel or a step past the point of no return. No change if it is done. */
  resolveBranch: action(
    '/transactions/{transactionId}/resolve',
    BranchResolution,
    ActionResult,
    "Mark a confirm, a cancel or a saga's step as done by hand, without running it",
  ),
  /** `CONFLICT` where a resolve would be one. It waits a little for the barrier's answer: repeat it to wait more. */
  holdBranch: action(
    '/transactions/{transactionId}/hold',
    BranchAction,
    HoldResult,
    'Keep a branch from running, and find out whether it has committed, before making its change by hand',
  ),
  releaseBranch: action(
    '/transactions/{transactionId}/release',
    BranchAction,
    ActionResult,
    'Let a held branch run again',
  ),
  /** `CONFLICT` unless it is a confirm or a cancel that its handler made. */
  redoBranch: action(
    '/transactions/{transactionId}/redo',
    BranchAction,
    ActionResult,
    'Send a finished confirm or cancel again, to a database that was restored from a backup',
  ),
  /** `CONFLICT` if a workflow is not waiting for it. Changes nothing if the step has had its signal. */
  signalSaga: action('/transactions/{transactionId}/signal', SagaSignal, ActionResult, "Send a saga's step its signal"),
  /** These two need a filter, and act on one batch. A run of batches is one audit entry. */
  retryTransactions: action('/bulk/retry', BulkAction, BulkResult, 'Make the waiting work of all that match due now'),
  cancelTransactions: action(
    '/bulk/cancel',
    BulkAction,
    BulkResult,
    'Cancel all that match, are undecided, and have not sent a point of no return',
  ),

  listServices: read('/services', nothing, Services, 'Services, their actions, and work that waits for absent ones'),
  /** On every coordinator, and across restarts. The service need not be connected. */
  pauseService: action('/services/pause', ServiceAction, ActionResult, "Hold back a service's phase two"),
  resumeService: action('/services/resume', ServiceAction, ActionResult, "Let a service's phase two go on"),

  listSchedules: read('/schedules', nothing, ScheduleList, 'Schedules, with their next ticks and last runs'),
  pauseSchedule: action('/schedules/pause', ScheduleAction, ActionResult, "Give a schedule's ticks no runs"),
  resumeSchedule: action('/schedules/resume', ScheduleAction, ActionResult, 'Let a schedule go on from its next tick'),
  /** Safe to repeat only with `tickMs`. `CONFLICT` if its runs may not overlap, and one is unfinished. */
  triggerSchedule: action(
    '/schedules/trigger',
    ScheduleTrigger,
    ActionResult,
    "Start a schedule's run now, even if it is paused",
  ),
  deleteSchedule: action(
    '/schedules/delete',
    ScheduleAction,
    ActionResult,
    'Forget a schedule that no program declares',
  ),

  searchMessages: read('/messages', MessageSearch, MessagePage, 'Find messages and dead letters'),
  getMessage: read('/messages/get', MessageRead, MessageView, 'One message'),
  /** `CONFLICT` if it is prepared or discarded. Changes nothing once it is acknowledged. */
  resendMessage: action('/messages/resend', MessageAction, ActionResult, 'Send a sending or dead message again'),
  /** `CONFLICT` unless it is sending or dead. */
  markMessageDead: action('/messages/mark-dead', MessageAction, ActionResult, 'Stop sending a message, and keep it'),
  /** `CONFLICT` unless it is prepared or discarded: consumers may have any other. */
  discardMessage: action('/messages/discard', MessageAction, ActionResult, 'Give up a prepared message'),
  /** `CONFLICT` while it is prepared or sending. Changes nothing if there is none. */
  deleteMessage: action('/messages/delete', MessageAction, ActionResult, 'Remove a finished or dead message'),
  /** The cursor moves on past what was resent, so that a run ends even if its messages die again. */
  resendDeadMessages: action(
    '/messages/resend-dead',
    DeadResend,
    DeadResendResult,
    "Resend one batch of a queue's dead messages",
  ),

  listDeadLetters: read(
    '/dead-letters',
    DeadLetterSearch,
    DeadLetterPage,
    'Dead, failing and unsent messages, anywhere',
  ),
  /** An order for an inbox waits in the log until its service is there. A failing one must be named by its key or id. */
  resendDeadLetters: action('/dead-letters/resend', DeadLetterAction, DeadLetterResult, 'Run dead letters again'),
  discardDeadLetters: action('/dead-letters/discard', DeadLetterAction, DeadLetterResult, 'Drop dead letters for good'),
} as const;

type Table = typeof TABLE;

/** The routes that change something. */
export type AuditedAction = { [Name in keyof Table]: Table[Name]['method'] extends 'POST' ? Name : never }[keyof Table];

export const AUDITED_ACTIONS = (Object.keys(TABLE) as (keyof Table)[]).filter(
  (name): name is AuditedAction => TABLE[name].method === 'POST',
);

export const AuditSearch = z.strictObject({
  actor: nameInput.optional(),
  action: z.enum(AUDITED_ACTIONS).optional(),
  target: keyInput.optional().describe('Also finds by a business key, and the bulk actions that touched it.'),
  ...periodInput,
  ...pageInput,
});
export type AuditSearch = z.infer<typeof AuditSearch>;

export const AuditEntry = z
  .object({
    auditId: z.string(),
    atMs: timeMs,
    actor: z.string(),
    action: z.enum(AUDITED_ACTIONS),
    target: z
      .string()
      .describe("A transaction's id, a service, `service/schedule`, a message's id, a queue or a filter."),
    key: z.string().optional().describe("The target's business key."),
    reason: z.string().optional(),
    outcome: z.string().describe('What happened, for people.'),
  })
  .meta({ id: 'AuditEntry' });
export type AuditEntry = z.infer<typeof AuditEntry>;

export const AuditPage = z
  .object({ nowMs, entries: z.array(AuditEntry).describe('Newest first.'), nextCursor })
  .meta({ id: 'AuditPage' });
export type AuditPage = z.infer<typeof AuditPage>;

export const ROUTES = {
  ...TABLE,
  searchAudit: read('/audit', AuditSearch, AuditPage, 'What operators have done'),
} as const;

export type Routes = typeof ROUTES;
export type RouteName = keyof Routes;

export const ROUTE_NAMES = Object.keys(ROUTES) as RouteName[];

/** What a client sends. */
export type InputOf<Name extends RouteName> = z.input<Routes[Name]['input']>;
export type OutputOf<Name extends RouteName> = z.output<Routes[Name]['output']>;

/** The actions whose input must have this field. */
export type ActionOn<Field extends string> = {
  [Name in AuditedAction]: InputOf<Name> extends Record<Field, unknown> ? Name : never;
}[AuditedAction];

type ParametersOf<Name extends RouteName> = Name extends AuditedAction
  ? [input: z.output<Routes[Name]['input']>, actor: string]
  : keyof Routes[Name]['input']['shape'] extends never
    ? []
    : [input: z.output<Routes[Name]['input']>];

/**
 * What the admin API asks of a coordinator. Each method has the name of its route, and gets input that is checked and
 * a caller who is allowed. Each ends within a bound, however large the log.
 *
 * Errors are `TercetError`s: `NOT_FOUND` for an unknown transaction, branch or message, `CONFLICT` for an action that
 * the present state forbids, `INVALID_ARGUMENT` for a cursor that it did not issue, `UNAVAILABLE` without the log.
 *
 * Every action that names what it acts on is safe to repeat, and none reverses a decision. One that succeeds is in the audit log, under `actor`,
 * before it resolves, even if it changed nothing. None may take effect and leave no entry.
 */
export type AdminBackend = {
  [Name in Exclude<RouteName, 'whoAmI'>]: (...parameters: ParametersOf<Name>) => Promise<OutputOf<Name>>;
};

/** Adds to the audit log an action that its caller's role does not allow. The input has been checked. */
export type RecordRefusal = (
  action: AuditedAction,
  input: Record<string, unknown>,
  actor: string,
  why: string,
) => Promise<void>;
