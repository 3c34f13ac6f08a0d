import { knownToCopies } from './copies.js';

export { messageOf } from './error-text.js';

export const ERROR_CODES = [
  'NO_TRANSACTION',
  'TRANSACTION_CANCELLED',
  'TRANSACTION_CLOSED',
  'OUTCOME_UNKNOWN',
  'CONFLICT',
  'NOT_FOUND',
  'INVALID_ARGUMENT',
  'LIMIT_EXCEEDED',
  'UNAVAILABLE',
  'CALL_FAILED',
  'INTERNAL',
  'UNAUTHENTICATED',
  'PERMISSION_DENIED',
] as const;

/** Later releases may add codes. */
export type ErrorCode = (typeof ERROR_CODES)[number];

/** Why a transaction was cancelled. */
export interface Reason {
  /** `operator` is a cancel that someone asked for, as with `tercet.cancel`. `by` says who. */
  readonly kind: 'error' | 'timeout' | 'operator';
  readonly service: string;
  /** The action whose try failed, if one did. In a saga, the step that failed or was late. */
  readonly action?: string;
  readonly message: string;
  /** With the kind `operator`, the service that called `tercet.cancel`, or the operator. An older coordinator does not say. */
  readonly by?: { readonly kind: 'service' | 'operator'; readonly name: string };
  /** If the cause was an error of a class in its service's `errors`, the name of that class. */
  readonly name?: string;
  /** That error's own fields. Absent if they could not be stored, or this instance lacks the key or a class to read them. */
  readonly fields?: Readonly<Record<string, unknown>>;
}

export interface ErrorDetails {
  transactionId?: string;
  reason?: Reason;
  response?: Response;
  cause?: unknown;
}

/** Every error that Tercet itself raises. Branch on `code`: the message is for people and may change. */
export class TercetError extends Error {
  override readonly name = 'TercetError';
  readonly code: ErrorCode;
  readonly transactionId: string | undefined;
  /** With `TRANSACTION_CANCELLED`, why. With `CALL_FAILED`, the other service's typed refusal, if it had one. */
  declare readonly reason?: Reason;
  /** With `CALL_FAILED`, what the other service answered. Its body is unread. */
  declare readonly response?: Response;

  constructor(code: ErrorCode, message: string, { transactionId, reason, response, cause }: ErrorDetails = {}) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
    this.transactionId = transactionId;
    if (reason) this.reason = reason;
    if (response) this.response = response;
  }
}

export function hasCode(error: unknown, code: ErrorCode): error is TercetError {
  return error instanceof TercetError && error.code === code;
}

/** Whether a coordinator turned the caller away. That says nothing of earlier copies of the request. */
export function isAccessRefusal(error: unknown): error is TercetError {
  return hasCode(error, 'UNAUTHENTICATED') || hasCode(error, 'PERMISSION_DENIED');
}

/**
 * Thrown by a handler to say that running it again will not help. A confirm, cancel or compensation is flagged stuck at
 * once, and still retried slowly; a saga's step is not retried; a subscriber's message goes dead.
 *
 * @example
 * throw new PermanentError(`Account ${account} is closed.`, { cause });
 */
export class PermanentError extends Error {
  override name = 'PermanentError';
}

knownToCopies('TercetError', TercetError);
knownToCopies('PermanentError', PermanentError);

/** Where a cancel came from, in a few words. */
export function originOf({ kind, service, action, by }: Reason): string {
  if (by?.kind === 'service') return `by the service ${by.name}`;
  return `${kind} in ${service}${action === undefined ? '' : `, action ${action}`}`;
}

export function cancelledError(transactionId: string, reason: Reason, cause?: unknown): TercetError {
  const message = `Transaction ${transactionId} was cancelled (${originOf(reason)}): ${reason.message}`;
  return new TercetError('TRANSACTION_CANCELLED', message, { transactionId, reason, cause });
}
