import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../packages/testing/deferred.js';

const POLL_INTERVAL_MS = 20;
const TIMED_OUT = Symbol('timed out');

/** Shorter than a test's own timeout, so that the failure says what was being waited for. */
export const WAIT_TIMEOUT_MS = 30_000;

type Falsy = false | 0 | '' | null | undefined;

/**
 * Polls until `condition` gives a truthy value, and returns it. An error from the condition ends the wait, and so
 * does the timeout, even while the condition hangs. `description` completes "waiting for ...".
 */
export async function until<T>(
  condition: () => T | Falsy | PromiseLike<T | Falsy>,
  description: string,
  timeoutMs: number = WAIT_TIMEOUT_MS,
): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<typeof TIMED_OUT>((resolve) => (timer = setTimeout(resolve, timeoutMs, TIMED_OUT)));
  try {
    for (;;) {
      const value = await Promise.race([condition(), deadline]);
      if (value === TIMED_OUT) break;
      if (value) return value;
      if ((await Promise.race([sleep(POLL_INTERVAL_MS), deadline])) === TIMED_OUT) break;
    }
  } finally {
    clearTimeout(timer);
  }
  throw new Error(`Timed out after ${timeoutMs} ms waiting for ${description}`);
}

export interface Gate<T = void> {
  readonly promise: Promise<T>;
  readonly open: (value: T) => void;
}

/** A promise that the test resolves, to hold code at a chosen point. */
export function gate<T = void>(): Gate<T> {
  const { promise, resolve } = deferred<T>();
  return { promise, open: resolve };
}
