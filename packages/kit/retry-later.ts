import { invalid, overLimit } from './checks.js';
import { knownToCopies } from './copies.js';

/** 24 days, which is as long as a timer can wait. */
export const RETRY_LATER_MAX_MS = 24 * 24 * 60 * 60_000;

/** So that a handler which always asks for no pause cannot spin. */
const PAUSE_MIN_MS = 10;

/**
 * Thrown by a step, a compensation, a confirm, a cancel or a subscriber to say that it had no effect, and is to run
 * again after `afterMs`. It uses no attempt and logs no warning. In a try it is an error like any other.
 *
 * @throws `INVALID_ARGUMENT` unless `afterMs` is a number from 0, and `LIMIT_EXCEEDED` past 24 days.
 * @example
 * if (response.status === 429) throw new RetryLater({ afterMs: 2_000 });
 */
export class RetryLater extends Error {
  override name = 'RetryLater';
  readonly afterMs: number;

  constructor(options: { afterMs: number; cause?: unknown }) {
    const afterMs: unknown = (options as typeof options | undefined)?.afterMs;
    if (typeof afterMs !== 'number' || !(afterMs >= 0)) {
      throw invalid('afterMs of RetryLater', afterMs, 'a number of milliseconds, 0 or more');
    }
    if (afterMs > RETRY_LATER_MAX_MS) throw overLimit('afterMs of RetryLater', afterMs, RETRY_LATER_MAX_MS, 'ms');
    super(`The handler asked to run again after ${afterMs} ms.`, 'cause' in options ? { cause: options.cause } : {});
    this.afterMs = afterMs;
  }
}

knownToCopies('RetryLater', RetryLater);

export function pauseFor({ afterMs }: RetryLater): number {
  return Math.max(Math.ceil(afterMs), PAUSE_MIN_MS);
}
