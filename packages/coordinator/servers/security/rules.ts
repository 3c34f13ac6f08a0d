// Applies an operation's access rule to the holder of a token.
import { quote } from '../../../kit/checks.js';
import { TercetError } from '../../../kit/errors.js';
import { isReceiptTopic, receiptTopicOf } from '../../../model/message/receipt.js';
import { operationOf, type Outcome, type Request } from '../../../model/rpc/index.js';
import { type AllowList, allows, type ListName, type TokenHolder, type Vouched } from '../../common/access.js';
import { policyOf, stepsOfOthers } from '../../intake/policies.js';
import type { Principal } from './tokens.js';

export interface Permit {
  /** Narrowed to what the caller may see. */
  readonly request: Vouched<Request>;
  /** The id of a message whose producer is still to be checked. */
  readonly ownMessage?: string;
}

const DEEDS: Record<ListName, string> = { publish: 'publish to', subscribe: 'subscribe to', steps: 'run the step' };

/** `receivable` is the holder's, for the rules that need it. */
export function permit(
  principal: Principal,
  request: Request,
  receivable: TokenHolder['receivable'],
): Permit | TercetError {
  const operation = operationOf(request);
  const { callers, actsAs, owns, uses, checkedInLog } = policyOf(operation).access;
  const { service } = principal;
  if (callers === 'nobody') {
    return denial(principal, `use ${operation.op}, which acts on every service's messages. Use the admin API`);
  }
  if (service === undefined) {
    if (callers !== 'services') return { request };
    return denial(principal, `use ${operation.op}, which is for services. Use the admin API`);
  }
  if (callers === 'roles') return denial(principal, `use ${operation.op}. Use a read-only or operator token`);

  const named = actsAs?.(operation, service) ?? service;
  if (named !== service) return impersonation(principal, named);
  const refusal = uses && principal[uses.list] && unlisted(principal, uses.list, uses.names(operation, service));
  if (refusal) return refusal;
  if (request.op === 'messaging' && operation.op === 'listMessages') {
    return { request: { ...request, call: { ...operation, filter: { ...operation.filter, producer: service } } } };
  }
  if (checkedInLog) return { request: { ...request, holder: { service, receivable } } };
  return { request, ownMessage: owns?.(operation) };
}

/** A workflow asks for its steps in its turns, so a turn that names a step which is not listed fails. */
export function permitOutcome(principal: Principal, outcome: Outcome): Outcome {
  if (!principal.steps || outcome.kind !== 'done' || !outcome.turn) return outcome;
  const steps = outcome.turn.calls.map(({ step }) => step);
  const refusal = unlisted(principal, 'steps', stepsOfOthers(steps, principal.service ?? ''));
  return refusal ? { workId: outcome.workId, kind: 'failed', message: refusal.message, permanent: true } : outcome;
}

/** Refuses the first of the names that the principal's list leaves out. */
export function unlisted(principal: Principal, list: ListName, names: readonly string[]): TercetError | undefined {
  const allowed = list === 'subscribe' ? receivableBy(principal) : principal[list];
  // Any consumer may be asked for a receipt.
  const name = names.find((each) => !allows(allowed, each) && !(list === 'publish' && isReceiptTopic(each)));
  if (name === undefined) return undefined;
  return denial(principal, `${DEEDS[list]} ${quote(name)}. Add that to its list "${list}" in the tokens file`);
}

export function receivableBy({ service, subscribe }: Principal): AllowList | undefined {
  return subscribe && service !== undefined ? [...subscribe, receiptTopicOf(service)] : undefined;
}

export function impersonation(principal: Principal, named: string): TercetError {
  return denial(principal, `act as ${quote(named)}. Give each service a token of its own`);
}

export function denial({ name, service, role }: Principal, deed: string): TercetError {
  const holder = service === undefined ? `has the role ${role}` : `belongs to the service ${quote(service)}`;
  return new TercetError('PERMISSION_DENIED', `The token ${quote(name)} ${holder}, and cannot ${deed}.`);
}
