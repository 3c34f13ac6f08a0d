import { checkName } from '../../model/checks.js';
import { hasCode } from '../../kit/errors.js';
import type { Ref, SignalReply } from '../../model/rpc/index.js';
import { isEncrypted } from '../../model/codec/sealed-payload.js';
import { copyOf, statusOf, type TransactionStatus } from '../scopes/decisions.js';
import { orOnItsWay, type Service } from '../service.js';
import { outcomeUnknown } from '../scopes/waiting.js';
import { decodeValue, encodeValue } from './values.js';

/** What `tercet.signal` resolves to: the saga's status, and whether this signal's value is the one that counts. */
export interface SignalResult extends TransactionStatus {
  /**
   * `true` if the value that stands equals this one, so also for a repeat. `false` if an earlier signal gave another.
   * Absent if that cannot be told: the coordinator is too old to say, or the earlier value cannot be read here.
   */
  readonly accepted?: boolean;
  /** If it was not accepted, the value that stands. Only the saga's own service and that value's sender are given it. */
  readonly standingValue?: unknown;
}

type Standing = Pick<SignalResult, 'accepted' | 'standingValue'>;

export async function signal<Tx>(
  service: Service<Tx>,
  given: Ref,
  step: string,
  value: unknown,
): Promise<SignalResult> {
  const { link, name, payloads, context, activity, environment } = service;
  context.refuseInWorkflow('tercet.signal()');
  const ref = copyOf(given);
  checkName("The signal's name", step);
  const request = { op: 'signal', ref, service: name, step, value: encodeValue(payloads, value, 'a signal') } as const;
  // A handler may signal while its instance drains.
  if (!context.frame.handler) service.refuseUnlessRunning();
  context.frame.handler?.noteCallOut();
  let reply: SignalReply;
  try {
    reply = await activity.during(() => orOnItsWay(service, ref, 'here', () => link.request(request)));
  } catch (error) {
    if (!hasCode(error, 'UNAVAILABLE') && !hasCode(error, 'INTERNAL')) throw error;
    throw outcomeUnknown(typeof ref === 'string' ? ref : undefined, error);
  }
  const standing = whatStands(service, request.value, reply);
  if (standing.accepted === false) {
    const fields = { transactionId: reply.transactionId, step };
    environment.logger.warn(fields, 'a signal had no effect, because an earlier one with another value stands');
  }
  return { ...statusOf(service, reply), ...standing };
}

/** The coordinator compares bytes, and those of equal values differ under encryption or with keys in another order. */
function whatStands<Tx>({ codec, payloads }: Service<Tx>, sent: Uint8Array, reply: SignalReply): Standing {
  if (reply.accepted !== false) return reply.accepted ? { accepted: true } : {};
  if (!reply.standingValue) return isEncrypted(sent) ? {} : { accepted: false };
  try {
    const standingValue = decodeValue(payloads, reply.standingValue);
    const isSame = codec.digest(standingValue, 'a signal') === codec.digest(decodeValue(payloads, sent), 'a signal');
    return isSame ? { accepted: true } : { accepted: false, standingValue };
  } catch {
    // A key or a class that this instance lacks must not fail a signal that is durable.
    return {};
  }
}
