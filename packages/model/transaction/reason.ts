// A reason as it travels and as the log keeps it.
import { shorten } from '../../kit/checks.js';
import type { Reason } from '../../kit/errors.js';

/** Every cancel of a transaction carries a copy, and its row may hold one for each call that failed. */
export const REFUSAL_MAX_BYTES = 16 * 1024;

/** An error of a class that its service has registered. */
export interface TypedRefusal {
  readonly name?: string;
  /** Base64 of the participant's bytes, which hold the error's message and fields. */
  readonly payload?: string;
}

export type LoggedReason = Omit<Reason, 'fields'> & TypedRefusal;

/** Only the known fields, with a message that fits. */
export function storableReason({ kind, service, action, message, name, payload }: LoggedReason): LoggedReason {
  const refusal = name !== undefined && { name, ...(payload !== undefined && { payload }) };
  return { kind, service, ...(action !== undefined && { action }), message: shorten(message), ...refusal };
}

export function withoutPayload({ payload: _, ...reason }: LoggedReason): Reason {
  return reason;
}

/** What it adds to the size of a frame. */
export function bulkOfRefusal(refusal: TypedRefusal | undefined): number {
  return refusal?.payload?.length ?? 0;
}
