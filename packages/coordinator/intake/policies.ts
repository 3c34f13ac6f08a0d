// What the coordinator asks of each operation before it runs it: who may make it, what it must hold, and what load it is.
// An operation with no entry here does not compile. docs/security.md has the same access rules.
import { checkInteger, invalid } from '../../kit/checks.js';
import { checkDatabase, checkName, checkTransactionId } from '../../model/checks.js';
import { ENCRYPTION_KEYS_MAX } from '../../model/codec/sealed-payload.js';
import { ROOT_POSITION } from '../../model/ids.js';
import { HOLD_MAX_MS, NO_DEADLINE_MS, PAGE_MAX, TIMEOUT_MAX_MS, WAIT_MAX_MS } from '../../model/limits.js';
import type { MessageContent } from '../../model/message/record.js';
import {
  type BeginRequest,
  type Operation,
  type OperationName,
  operationOf,
  type Request,
  STATUSES,
  type Turn,
} from '../../model/rpc/index.js';
import type { Schedule } from '../../model/schedule.js';
import { checkTimetable } from '../../model/timetable.js';
import { checkTopics } from '../../model/transaction/hold.js';
import type { OnSettled } from '../../model/transaction/model.js';
import { checkPlan, type PlannedStep } from '../../model/transaction/plan.js';
import { withoutVersion } from '../../model/versioned-names.js';
import { bulkOf } from '../../protocol/operations.js';
import type { ListName } from '../common/access.js';
import { nameInEvents, nameInMessage } from './claims.js';
import {
  checkCommonFields,
  checkKeying,
  checkOneOf,
  checkPayload,
  checkPosition,
  checkReason,
  checkTurn,
  checkUsage,
} from './validation.js';

/** Estimates of what a reply holds, since its size is not known until it has been read. */
const SUMMARY_BYTES = 500;
const DETAIL_BYTES = 64 * 1024;

/** Each has the limits to itself, so that no waits, listings or messages keep transactions out. */
export type LoadClass = 'changes' | 'waits' | 'listings' | 'messages' | 'polls';

interface Policy<Of> {
  readonly access: AccessRule<Of>;
  readonly load: LoadClass | ((operation: Of) => LoadClass);
  /** The bytes that it holds until it is answered. By default, those of the request's large parts. */
  readonly weight?: (operation: Of) => number;
  /** Beyond `checkCommonFields`. A call about messages has `checkCall` instead, which its client shares. */
  readonly check?: (operation: Of) => void;
}

interface AccessRule<Of> {
  /** An operator changes nothing here, since only the admin API keeps an audit log. */
  readonly callers: 'services' | 'roles' | 'both' | 'nobody';
  /** The service in whose name it is made, which must be the caller. */
  readonly actsAs?: (operation: Of, caller: string) => string;
  /** The id of a message that, if it is stored, the caller must have produced. */
  readonly owns?: (operation: Of) => string;
  /** The names that one of the caller's lists, if it has that list, must allow. */
  readonly uses?: { readonly list: ListName; readonly names: (operation: Of, caller: string) => readonly string[] };
  /** The rest of the rule depends on what is stored, so the engine is told who asks. */
  readonly checkedInLog?: true;
}

const AS_SERVICE: AccessRule<{ service: string }> = { callers: 'services', actsAs: ({ service }) => service };
const WITH_STEPS: AccessRule<{ service: string; steps: readonly PlannedStep[]; turn?: Turn }> = {
  ...AS_SERVICE,
  uses: {
    list: 'steps',
    names: ({ steps, turn }, caller) =>
      stepsOfOthers([...steps, ...(turn?.calls.map(({ step }) => step) ?? [])], caller),
  },
};
const AS_PRODUCER: AccessRule<{ message: MessageContent }> = {
  callers: 'services',
  actsAs: ({ message }, caller) => nameInMessage(message, caller),
  uses: { list: 'publish', names: ({ message }) => [message.queue] },
};
const ON_OWN_MESSAGE: AccessRule<{ messageId: string }> = { callers: 'services', owns: ({ messageId }) => messageId };

const IN_OWN_SCOPE: AccessRule<unknown> = { callers: 'services', checkedInLog: true };

const POLICIES: { readonly [Op in OperationName]: Policy<Extract<Operation, { op: Op }>> } = {
  begin: {
    access: AS_SERVICE,
    load: 'changes',
    check(request) {
      checkInteger('timeoutMs', request.timeoutMs, 1, TIMEOUT_MAX_MS);
      checkRepeatedBegin(request);
      checkKeying(request);
      checkOnSettled(request.onSettled);
    },
  },
  startSaga: {
    access: WITH_STEPS,
    load: 'changes',
    check(request) {
      checkSaga(request);
      checkPayload('The input', request.input);
      checkKeying(request);
      if (request.turn) checkTurn(request.turn);
      if (request.waitedMs !== undefined) checkInteger('waitedMs', request.waitedMs, 0, Number.MAX_SAFE_INTEGER);
    },
  },
  schedule: {
    access: WITH_STEPS,
    load: 'changes',
    check(request) {
      checkSaga(request);
      checkTimetable(request.schedule, request);
      if (request.awaitedMs !== undefined) checkInteger('awaitedMs', request.awaitedMs, 1, NO_DEADLINE_MS);
    },
  },
  signal: {
    access: AS_SERVICE,
    load: 'changes',
    check({ step, value }) {
      checkName("The signal's name", step);
      checkPayload("The signal's value", value);
    },
  },
  register: {
    access: AS_SERVICE,
    load: 'changes',
    check({ action, database, digest, payload, keyNames = [] }) {
      checkName('The action name', action);
      checkDatabase(database);
      checkName('The digest', digest);
      checkPayload('The payload', payload);
      checkInteger('The number of encryption keys', keyNames.length, 0, ENCRYPTION_KEYS_MAX);
      for (const name of keyNames) checkName("An encryption key's name", name);
    },
  },
  report: { access: IN_OWN_SCOPE, load: 'changes', check: ({ used, position }) => checkUsage(used, position) },
  explain: { access: IN_OWN_SCOPE, load: 'changes', check: ({ reason }) => checkReason(reason) },
  endAttempt: { access: IN_OWN_SCOPE, load: 'changes', check: ({ reason }) => reason && checkReason(reason) },
  // The engine lets only the service that began a transaction decide it, or see its result.
  commit: {
    access: { ...AS_SERVICE, checkedInLog: true },
    load: 'changes',
    check({ used, reportWaitMs, holdMs, result }) {
      checkUsage(used, ROOT_POSITION);
      checkInteger('reportWaitMs', reportWaitMs, 0, WAIT_MAX_MS);
      if (holdMs !== undefined) checkInteger('holdMs', holdMs, 1, HOLD_MAX_MS);
      if (result) checkPayload('The result', result);
    },
  },
  decide: {
    access: AS_SERVICE,
    load: 'changes',
    check({ decision, reason, failedAt, value }) {
      checkOneOf('The decision', decision, ['confirm', 'cancel']);
      if (decision === 'cancel') checkReason(reason);
      if (failedAt !== undefined) checkPosition(failedAt);
      if (!value) return;
      if (decision !== 'confirm') throw invalid('A decision that has a value', decision, 'a confirm');
      checkPayload('The value', value.payload);
      checkName("The value's digest", value.digest);
    },
  },
  extend: {
    access: AS_SERVICE,
    load: 'changes',
    check: ({ holdMs }) => checkInteger('holdMs', holdMs, 1, HOLD_MAX_MS),
  },
  status: {
    access: AS_SERVICE,
    load: ({ waitMs }) => (waitMs > 0 ? 'waits' : 'changes'),
    check({ until, failedAt }) {
      if (failedAt !== undefined) checkPosition(failedAt);
      if (until !== undefined) checkOneOf('until', until, ['sealed', 'decided', 'settled']);
    },
  },
  unfinished: {
    access: { callers: 'both' },
    load: 'changes',
    check({ transactionIds }) {
      checkInteger('The number of ids', transactionIds.length, 0, PAGE_MAX);
      transactionIds.forEach(checkTransactionId);
    },
  },
  recall: {
    access: AS_SERVICE,
    load: 'changes',
    check({ line, count }) {
      checkName('line', line);
      checkInteger('count', count, 1, PAGE_MAX);
    },
  },
  history: {
    access: AS_SERVICE,
    load: 'changes',
    weight: () => DETAIL_BYTES,
    check: ({ from }) => checkInteger('from', from, 0, Number.MAX_SAFE_INTEGER),
  },
  show: { access: { callers: 'roles' }, load: 'listings', weight: () => DETAIL_BYTES },
  list: {
    access: { callers: 'roles' },
    load: 'listings',
    weight: ({ limit }) => limit * SUMMARY_BYTES,
    check({ limit, status, before }) {
      checkInteger('limit', limit, 1, PAGE_MAX);
      if (status !== undefined) checkOneOf('The status', status, STATUSES);
      if (before !== undefined) checkTransactionId(before);
    },
  },

  prepare: { access: AS_PRODUCER, load: 'messages' },
  saveAndSend: { access: AS_PRODUCER, load: 'messages' },
  sendDirect: { access: AS_PRODUCER, load: 'messages' },
  // The engine would take an equal message from anyone.
  resend: { access: { ...AS_PRODUCER, owns: ({ message }) => message.id }, load: 'messages' },
  confirm: { access: ON_OWN_MESSAGE, load: 'messages' },
  discard: { access: ON_OWN_MESSAGE, load: 'messages' },
  resendById: { access: ON_OWN_MESSAGE, load: 'messages' },
  markDead: { access: ON_OWN_MESSAGE, load: 'messages' },
  reportUnknown: { access: ON_OWN_MESSAGE, load: 'messages' },
  deleteMessage: { access: ON_OWN_MESSAGE, load: 'messages' },
  // Roles read bodies through the admin API, which can redact them.
  getMessage: { access: ON_OWN_MESSAGE, load: 'listings', weight: () => DETAIL_BYTES },
  acknowledge: {
    access: { callers: 'services', actsAs: ({ service }, caller) => service ?? caller, checkedInLog: true },
    load: 'messages',
  },
  // A queue holds the messages of every producer.
  resendDead: { access: { callers: 'nobody' }, load: 'messages' },
  listMessages: {
    access: { callers: 'both', actsAs: ({ filter }, caller) => filter.producer ?? caller },
    load: 'listings',
    weight: () => DETAIL_BYTES,
  },
  takeChecks: { access: { callers: 'services', actsAs: ({ producer }) => producer }, load: 'polls' },
  findPrepared: { access: { callers: 'both' }, load: 'messages' },

  subscribe: {
    access: { ...AS_SERVICE, uses: { list: 'subscribe', names: ({ topics }) => topics } },
    load: 'messages',
  },
  unsubscribe: { access: AS_SERVICE, load: 'messages' },
  receive: { access: { ...AS_SERVICE, checkedInLog: true }, load: 'polls' },
  leave: { access: AS_SERVICE, load: 'messages' },
  reportLetters: { access: AS_SERVICE, load: 'messages' },
  enqueue: {
    access: {
      callers: 'services',
      actsAs: ({ events }, caller) => nameInEvents(events, caller),
      uses: { list: 'publish', names: ({ events }) => events.map(({ topic }) => topic) },
    },
    load: 'messages',
  },
};

export function policyOf(operation: Operation): Policy<Operation> {
  return POLICIES[operation.op] as Policy<Operation>;
}

/** No request is trusted until it has passed here. */
export function checkRequest(request: Request): void {
  checkCommonFields(request);
  const operation = operationOf(request);
  policyOf(operation).check?.(operation);
}

export function loadClassOf(request: Request): LoadClass {
  const operation = operationOf(request);
  const { load } = policyOf(operation);
  return typeof load === 'function' ? load(operation) : load;
}

export function weightOf(request: Request): number {
  const operation = operationOf(request);
  return policyOf(operation).weight?.(operation) ?? bulkOf(request);
}

/** One that a connected service always has open. */
export function isLongPoll(request: Request): boolean {
  return loadClassOf(request) === 'polls';
}

function checkRepeatedBegin({ begunMs, deadlineMs, key }: BeginRequest): void {
  if (begunMs === undefined && deadlineMs === undefined) return;
  if (key !== undefined) throw invalid('The key of a begin that has begunMs', key, 'none');
  checkInteger('begunMs', begunMs, 0, Number.MAX_SAFE_INTEGER - TIMEOUT_MAX_MS);
  checkInteger('deadlineMs', deadlineMs, begunMs + 1, begunMs + TIMEOUT_MAX_MS);
}

/** As the tokens file writes them. A signal step runs nothing. */
export function stepsOfOthers(steps: readonly PlannedStep[], caller: string): string[] {
  const others = steps.filter(({ service, signal }) => service !== caller && !signal);
  return others.map(({ service, handler }) => `${service}/${withoutVersion(handler)}`);
}

function checkSaga({ name, steps, timeoutMs, onSettled }: Schedule['saga']): void {
  if (timeoutMs !== undefined) checkInteger('timeoutMs', timeoutMs, 1, HOLD_MAX_MS);
  checkPlan(name, steps);
  for (const { database } of steps) if (database !== undefined) checkDatabase(database);
  checkOnSettled(onSettled);
}

function checkOnSettled(onSettled: OnSettled | undefined): void {
  if (!onSettled) return;
  checkDatabase(onSettled.database);
  checkTopics(onSettled);
}
