import type { AuditedAction, ErrorBody, InputOf, OutputOf, RouteName, Routes } from '../admin-api/contract.js';
import type { ErrorCode } from '../kit/errors.js';
import { session } from './session.js';

/** Far longer than any query should take, and short enough that a stalled page says so. */
const REQUEST_TIMEOUT_MS = 20_000;

/** The field of an action's input that its entry in the audit log has as the target. One on a filter has none. */
export type TargetField = 'transactionId' | 'service' | 'messageId' | 'queue' | 'schedule';

// The contract's own table would bring its schema library along. The types hold these two to it.
const READS: { [Name in Exclude<RouteName, AuditedAction | 'diagnose'>]: { path: Routes[Name]['path'] } } = {
  whoAmI: { path: '/api/v1/whoami' },
  overview: { path: '/api/v1/overview' },
  listCauses: { path: '/api/v1/causes' },
  searchTransactions: { path: '/api/v1/transactions' },
  getTransaction: { path: '/api/v1/transactions/{transactionId}' },
  listServices: { path: '/api/v1/services' },
  listSchedules: { path: '/api/v1/schedules' },
  searchMessages: { path: '/api/v1/messages' },
  getMessage: { path: '/api/v1/messages/get' },
  listDeadLetters: { path: '/api/v1/dead-letters' },
  searchAudit: { path: '/api/v1/audit' },
};

export const ACTIONS: {
  [Name in AuditedAction]: { path: Routes[Name]['path']; target?: TargetField & keyof InputOf<Name> };
} = {
  retryTransaction: { path: '/api/v1/transactions/{transactionId}/retry', target: 'transactionId' },
  cancelTransaction: { path: '/api/v1/transactions/{transactionId}/cancel', target: 'transactionId' },
  extendHold: { path: '/api/v1/transactions/{transactionId}/extend', target: 'transactionId' },
  resolveBranch: { path: '/api/v1/transactions/{transactionId}/resolve', target: 'transactionId' },
  holdBranch: { path: '/api/v1/transactions/{transactionId}/hold', target: 'transactionId' },
  releaseBranch: { path: '/api/v1/transactions/{transactionId}/release', target: 'transactionId' },
  redoBranch: { path: '/api/v1/transactions/{transactionId}/redo', target: 'transactionId' },
  signalSaga: { path: '/api/v1/transactions/{transactionId}/signal', target: 'transactionId' },
  retryTransactions: { path: '/api/v1/bulk/retry' },
  cancelTransactions: { path: '/api/v1/bulk/cancel' },
  pauseService: { path: '/api/v1/services/pause', target: 'service' },
  resumeService: { path: '/api/v1/services/resume', target: 'service' },
  pauseSchedule: { path: '/api/v1/schedules/pause', target: 'schedule' },
  resumeSchedule: { path: '/api/v1/schedules/resume', target: 'schedule' },
  triggerSchedule: { path: '/api/v1/schedules/trigger', target: 'schedule' },
  deleteSchedule: { path: '/api/v1/schedules/delete', target: 'schedule' },
  resendMessage: { path: '/api/v1/messages/resend', target: 'messageId' },
  markMessageDead: { path: '/api/v1/messages/mark-dead', target: 'messageId' },
  discardMessage: { path: '/api/v1/messages/discard', target: 'messageId' },
  deleteMessage: { path: '/api/v1/messages/delete', target: 'messageId' },
  resendDeadMessages: { path: '/api/v1/messages/resend-dead', target: 'queue' },
  resendDeadLetters: { path: '/api/v1/dead-letters/resend' },
  discardDeadLetters: { path: '/api/v1/dead-letters/discard' },
};

const ROUTES = { ...READS, ...ACTIONS };

export class ApiError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string) {
    super(message);
    this.code = code;
  }
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): boolean {
  return error instanceof ApiError && codes.includes(error.code);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export async function call<Name extends keyof typeof ROUTES>(
  name: Name,
  input: InputOf<Name>,
  token: string | undefined = session.token,
): Promise<OutputOf<Name>> {
  const method = name in ACTIONS ? 'POST' : 'GET';
  const template: string = ROUTES[name].path;
  const fields = new Map(Object.entries(input as Record<string, string | number | boolean | undefined>));
  // With no leading slash, the path is relative to the page, whatever prefix a proxy serves that under.
  const path = template.slice(1).replace(/\{(\w+)\}/g, (_, field: string) => {
    const value = String(fields.get(field));
    fields.delete(field);
    return encodeURIComponent(value);
  });
  const url = new URL(path, location.href);
  const headers = new Headers(token === undefined ? {} : { authorization: `Bearer ${token}` });
  let body: string | undefined;
  if (method === 'POST') {
    headers.set('content-type', 'application/json');
    body = JSON.stringify(Object.fromEntries(fields));
  } else {
    for (const [field, value] of fields) if (value !== undefined) url.searchParams.set(field, String(value));
  }

  const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
  const response = await fetch(url, { method, headers, body, signal }).catch(() => undefined);
  const answer: unknown = await response?.json().catch(() => undefined);
  if (response?.ok && answer !== undefined) return answer as OutputOf<Name>;

  const error = (answer as Partial<ErrorBody> | null | undefined)?.error;
  if (typeof error?.message === 'string') throw new ApiError(error.code, error.message);
  const problem = response
    ? `The answer (HTTP ${response.status}) did not come from a coordinator. Check any proxy in between.`
    : 'The coordinator did not answer. Check that it is running and that you can reach it.';
  const doubt = method === 'POST' ? ' The action may still have happened: the audit log will say.' : '';
  throw new ApiError('UNAVAILABLE', problem + doubt);
}
