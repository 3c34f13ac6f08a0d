import { checkInteger, invalid } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { TIMEOUT_MAX_MS } from '../../model/limits.js';
import { checkFunction, checkOptionNames } from '../options.js';

/**
 * How much of one handler's work may run, over all instances of the service that share its database. The rest waits,
 * and uses no attempt. `Args` is what `limitBy` is given: a step's input, a message, or an action's arguments.
 *
 * @example
 * const limits: Limits<[Payout]> = { concurrency: 5, rate: { max: 50, perMs: 1000 }, limitBy: (payout) => payout.seller };
 */
export interface Limits<Args extends unknown[] = never> {
  /** At most this many run at once. */
  concurrency?: number;
  /** At most `max` start in any `perMs` milliseconds. */
  rate?: { max: number; perMs: number };
  /** The limits hold apart for each value that this returns, compared as text. If it throws, the step or the subscriber has thrown. */
  limitBy?: (...args: Args) => string | number | bigint | boolean | null | undefined;
}

export const LIMIT_OPTIONS = ['concurrency', 'rate', 'limitBy'];

/** Checks the limits among `options`, and gives a copy of them if there are any. */
export function limitsIn<Args extends unknown[]>(what: string, options: Limits<Args>): Limits<Args> | undefined {
  const { concurrency, rate, limitBy } = options;
  if (concurrency !== undefined) checkInteger(`concurrency of ${what}`, concurrency, 1, Number.MAX_SAFE_INTEGER);
  if (rate !== undefined) {
    checkOptionNames(`rate of ${what}`, rate, ['max', 'perMs']);
    checkInteger(`rate.max of ${what}`, rate.max, 1, Number.MAX_SAFE_INTEGER);
    checkInteger(`rate.perMs of ${what}`, rate.perMs, 1, TIMEOUT_MAX_MS);
  }
  if (limitBy !== undefined) checkFunction(`limitBy of ${what}`, limitBy);
  if (concurrency !== undefined || rate !== undefined) return { concurrency, rate: rate && { ...rate }, limitBy };
  if (limitBy === undefined) return undefined;
  throw new TercetError('INVALID_ARGUMENT', `limitBy of ${what} limits nothing. Add concurrency or rate.`);
}

/** Throws what `limitBy` throws. All objects would look alike as text, and so would all promises. */
export function limitedValue<Args extends unknown[]>(
  what: string,
  { limitBy }: Limits<Args>,
  args: () => Args,
): string {
  const value = limitBy?.(...args());
  if (Object(value) !== value) return String(value);
  // An async function's rejection would otherwise end the process.
  Promise.resolve(value).catch(() => {});
  throw invalid(`The result of limitBy of ${what}`, value, 'a string or a number');
}
