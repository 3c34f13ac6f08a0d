// Checks on what a participant sends. policies.ts says which of them each operation must pass.
import { checkInteger, invalid, overLimit } from '../../kit/checks.js';
import { checkDatabase, checkKey, checkName, checkRef, checkService, checkTransactionId } from '../../model/checks.js';
import { isBelow, isIdentity, isPosition } from '../../model/ids.js';
import * as limits from '../../model/limits.js';
import type { Hello, Request, Turn, Usage } from '../../model/rpc/index.js';
import { checkCall } from '../../model/transaction/plan.js';
import { type LoggedReason, REFUSAL_MAX_BYTES, type TypedRefusal } from '../../model/transaction/reason.js';
import { positionCount } from '../../model/transaction/tree.js';

const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}$/;

export function checkHello(hello: Hello): void {
  const { service, database, actions, steps = [], capacity, instance } = hello;
  const { connections, externalActions = [], externalSteps = [] } = hello;
  checkService(service);
  checkIdentity('The instance', instance);
  if (database !== undefined || actions.length + steps.length > 0) checkDatabase(database);
  checkInteger('The number of actions', actions.length, 0, limits.ACTIONS_MAX);
  for (const action of actions) checkName('An action name', action);
  checkInteger('The number of steps', steps.length, 0, limits.ACTIONS_MAX);
  for (const step of steps) checkName("A step's handler", step, limits.HANDLER_NAME_MAX_CHARS);
  checkInteger('capacity', capacity, 0, limits.CAPACITY_MAX);
  if (connections !== undefined) checkInteger('connections', connections, 1, limits.CAPACITY_MAX);
  checkInteger('The number of external actions', externalActions.length, 0, actions.length);
  checkInteger('The number of external steps', externalSteps.length, 0, steps.length);
}

/** The fields that mean the same in every request that has them. */
export function checkCommonFields(request: Request): void {
  if ('transactionId' in request) checkTransactionId(request.transactionId);
  if ('service' in request) checkService(request.service);
  if ('position' in request) checkPosition(request.position);
  if ('ref' in request) checkRef(request.ref);
  if ('waitMs' in request) checkInteger('waitMs', request.waitMs, 0, limits.WAIT_MAX_MS);
  if ('traceparent' in request) checkTraceparent(request.traceparent);
  if ('delivery' in request) checkIdentity('The delivery', request.delivery);
}

function checkIdentity(what: string, identity: string | undefined): void {
  if (identity !== undefined && !isIdentity(identity)) throw invalid(what, identity, '16 lower-case hex digits');
}

export function checkKeying({ key, fingerprint }: { key?: string; fingerprint?: string }): void {
  if (key !== undefined) checkKey(key);
  if (fingerprint !== undefined) checkName('The fingerprint', fingerprint);
}

function checkTraceparent(traceparent: string | undefined): void {
  if (traceparent === undefined || TRACEPARENT.test(traceparent)) return;
  throw invalid('The traceparent', traceparent, 'a W3C traceparent of 55 characters, or left out');
}

export function checkReason(reason: LoggedReason | undefined): void {
  if (!reason) throw invalid('The reason', reason, 'given');
  checkOneOf("The reason's kind", reason.kind, ['error', 'timeout', 'operator']);
  checkService(reason.service);
  if (reason.action !== undefined) checkName("The reason's action", reason.action);
  checkRefusal(reason);
}

export function checkRefusal({ name, payload = '' }: TypedRefusal): void {
  if (name !== undefined) checkName("A refusal's name", name);
  const bytes = Buffer.byteLength(payload, 'base64');
  if (bytes > REFUSAL_MAX_BYTES) throw overLimit("A refusal's payload", bytes, REFUSAL_MAX_BYTES, 'bytes');
}

export function checkTurn({ seen, calls, result, thrown }: Turn): void {
  checkInteger('The number of events that a turn has seen', seen, 0, Number.MAX_SAFE_INTEGER);
  for (const { step, input } of calls) {
    checkCall(step);
    if (step.database !== undefined) checkDatabase(step.database);
    checkPayload(`The input of ${step.name}`, input);
  }
  if (result) checkPayload('The result', result);
  if (thrown) checkReason(thrown);
}

export function checkUsage(used: Usage, scope: string): void {
  checkInteger('The number of tries, calls and attempts', positionCount(used), 0, limits.POSITIONS_MAX);
  for (const positions of [used.tries, used.calls, used.attempts]) {
    for (const position of positions) {
      checkPosition(position);
      if (!isBelow(position, scope)) throw invalid('A reported position', position, `below its scope, ${scope}`);
    }
  }
}

export function checkPosition(position: string): void {
  if (!isPosition(position)) throw invalid('A position', position, `up to ${limits.DEPTH_MAX} numbers, as in "2.1"`);
}

export function checkPayload(what: string, { length }: Uint8Array): void {
  if (length > limits.PAYLOAD_MAX_BYTES) throw overLimit(what, length, limits.PAYLOAD_MAX_BYTES, 'bytes');
}

export function checkOneOf(what: string, value: string, allowed: readonly string[]): void {
  if (!allowed.includes(value)) throw invalid(what, value, `one of ${allowed.join(', ')}`);
}
