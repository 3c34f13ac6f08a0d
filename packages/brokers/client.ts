// What every adapter needs around its client library.
import { type Clock, settlesWithin } from '../kit/environment.js';
import { messageOf, TercetError } from '../kit/errors.js';
import type { SendResult } from '../model/message/transport.js';
import { checkClientVersion, installAdvice } from './client-versions.js';

export const SENT: SendResult = { kind: 'sent' };

/** Loads an optional peer dependency. */
export async function loadClient<Client>(
  packageName: string,
  load: (failed: (cause: unknown) => never) => Promise<Client>,
): Promise<Client> {
  checkClientVersion(packageName);
  // A bundler lets an import be missing only if it sees a `catch` on it.
  return load((cause) => {
    const missing = (cause as NodeJS.ErrnoException).code?.endsWith('MODULE_NOT_FOUND');
    const problem = missing ? 'is not installed' : `could not be loaded (${messageOf(cause)})`;
    const message = `This transport needs the package ${packageName}, which ${problem}. ${installAdvice(packageName)}`;
    throw new TercetError('INVALID_ARGUMENT', message, { cause });
  });
}

/** The outcome of `work`, or `UNAVAILABLE` after `limitMs`. The work itself is not stopped. */
export async function within<T>(clock: Clock, limitMs: number, label: string, work: Promise<T>): Promise<T> {
  if (await settlesWithin(clock, limitMs, work)) return work;
  throw new TercetError('UNAVAILABLE', `${label} did not answer within ${limitMs} ms.`);
}

/** Names the broker in a client library's error. Only its text is kept: the error itself may hold credentials. */
export function unavailable(label: string, error: unknown): TercetError {
  if (error instanceof TercetError) return error;
  return new TercetError('UNAVAILABLE', `${label} is unavailable: ${innermostMessage(error)}`);
}

export function failed(label: string, error: unknown): SendResult {
  return { kind: 'failed', error: unavailable(label, error) };
}

/** Libraries wrap the reason in errors that only name the operation. */
function innermostMessage(error: unknown, depthLeft = 8): string {
  const { errors, cause } = (error ?? {}) as { errors?: unknown; cause?: unknown };
  const inner: unknown = Array.isArray(errors) ? errors.at(-1) : cause;
  return inner instanceof Error && depthLeft > 0 ? innermostMessage(inner, depthLeft - 1) : messageOf(error);
}
