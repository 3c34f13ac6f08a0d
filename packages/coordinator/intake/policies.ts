// What the coordinator asks of each operation before it runs it: who may make it, what it must hold, and what load it is.
// An operation with no entry here does not compile. docs/security.md has the same access rules.
import { checkInteger, invalid } from '../../kit/checks.js';
import { checkDatabase, checkName, checkTransactionId } from '../../model/checks.js';
import { ROOT_POSITION } from '../../model/ids.js';
import { HOLD_MAX_MS, PAGE_MAX, TIMEOUT_MAX_MS, WAIT_MAX_MS } from '../../model/limits.js';
import type { QueuedEvent } from '../../model/message/calls.js';
import { decodeEvent, EVENT_CONTENT_TYPE, sourceOf } from '../../model/message/event.js';
import {
  type BeginRequest,
  type Operation,
  type OperationName,
  operationOf,
  type Request,
  STATUSES,
} from '../../model/rpc/index.js';
import { checkTopics } from '../../model/transaction/hold.js';
import type { OnSettled } from '../../model/transaction/model.js';
import { checkPlan } from '../../model/transaction/plan.js';
import { bulkOf } from '../../protocol/operations.js';
import {
  checkCommonFields,
  checkKeying,
  checkOneOf,
  checkPayload,
  checkPosition,
  checkReason,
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
}

const AS_SERVICE: AccessRule<{ service: string }> = { callers: 'services', actsAs: ({ service }) => service };
const AS_PRODUCER: AccessRule<{ message: { producer: string } }> = {
  callers: 'services',
  actsAs: ({ message }) => message.producer,
};
const ON_OWN_MESSAGE: AccessRule<{ messageId: string }> = { callers: 'services', owns: ({ messageId }) => messageId };

/** The id is the right: it is given to those who take part, and no service can list another's. */
const BY_ID: AccessRule<unknown> = { callers: 'services' };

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
    access: AS_SERVICE,
    load: 'changes',
    check(request) {
      if (request.timeoutMs !== undefined) checkInteger('timeoutMs', request.timeoutMs, 1, HOLD_MAX_MS);
      checkPlan(request.name, request.steps);
      for (const { database } of request.steps) if (database !== undefined) checkDatabase(database);
      checkPayload('The input', request.input);
      checkKeying(request);
      checkOnSettled(request.onSettled);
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
    check({ action, database, digest, payload }) {
      checkName('The action name', action);
      checkDatabase(database);
      checkName('The digest', digest);
      checkPayload('The payload', payload);
    },
  },
  report: { access: BY_ID, load: 'changes', check: ({ used, position }) => checkUsage(used, position) },
  explain: { access: BY_ID, load: 'changes', check: ({ reason }) => checkReason(reason) },
  endAttempt: { access: BY_ID, load: 'changes' },
  // The engine lets only the service that began a transaction decide it, or see its result.
  commit: {
    access: AS_SERVICE,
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
    check({ until }) {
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
  // Its consumer is another service, and behind a broker the coordinator cannot know which.
  acknowledge: { access: BY_ID, load: 'messages' },
  // A queue holds the messages of every producer.
  resendDead: { access: { callers: 'nobody' }, load: 'messages' },
  listMessages: {
    access: { callers: 'both', actsAs: ({ filter }, caller) => filter.producer ?? caller },
    load: 'listings',
    weight: () => DETAIL_BYTES,
  },
  takeChecks: { access: { callers: 'services', actsAs: ({ producer }) => producer }, load: 'polls' },
  findPrepared: { access: { callers: 'both' }, load: 'messages' },

  subscribe: { access: AS_SERVICE, load: 'messages' },
  unsubscribe: { access: AS_SERVICE, load: 'messages' },
  receive: { access: AS_SERVICE, load: 'polls' },
  leave: { access: AS_SERVICE, load: 'messages' },
  // An inbox would drop the real event as a duplicate of a forged one.
  enqueue: {
    access: { callers: 'services', actsAs: ({ events }, caller) => otherSource(events, caller) ?? caller },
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

function checkOnSettled(onSettled: OnSettled | undefined): void {
  if (!onSettled) return;
  checkDatabase(onSettled.database);
  checkTopics(onSettled);
}

/** Another service that one of the events claims to come from, read as a consumer would read it. */
function otherSource(events: readonly QueuedEvent[], caller: string): string | undefined {
  const [prefix, own] = [sourceOf(''), sourceOf(caller)];
  for (const { topic, bytes } of events) {
    try {
      const { source } = decodeEvent({ topic, bytes, contentType: EVENT_CONTENT_TYPE });
      if (source !== own && source.startsWith(prefix)) return source;
    } catch {
      // What cannot be decoded passes for nobody's.
    }
  }
  return undefined;
}
