import { quote } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import type { Check } from '../trial.js';
import { BARRIER_CHECKS } from './barrier.js';
import { HOLD_CHECKS } from './hold.js';
import { JOIN_CHECKS } from './join.js';
import { OPTIONAL_CHECKS } from './optional.js';
import { PROVISIONAL_CHECKS } from './provisional.js';
import { RACE_CHECKS } from './races.js';
import { REFUSAL_CHECKS } from './refusal.js';
import { SCOPE_CHECKS } from './scope.js';
import { STREAM_CHECKS } from './stream.js';
import { TRANSACTION_CHECKS } from './transaction.js';
import { TRY_CHECKS } from './try.js';
import { VALUE_CHECKS } from './values.js';

/** Roughly in the order in which a library is written, so that the first failure is the one to mend. */
export const CHECKS: readonly Check[] = [
  ...JOIN_CHECKS,
  ...TRY_CHECKS,
  ...BARRIER_CHECKS,
  ...RACE_CHECKS,
  ...SCOPE_CHECKS,
  ...VALUE_CHECKS,
  ...STREAM_CHECKS,
  ...TRANSACTION_CHECKS,
  ...OPTIONAL_CHECKS,
  ...REFUSAL_CHECKS,
  ...HOLD_CHECKS,
  ...PROVISIONAL_CHECKS,
];

/** Each name is that of a check or a group. A misspelt one is refused, since it would pass by running nothing. */
export function selectChecks(only: readonly string[] = [], skip: readonly string[] = []): Check[] {
  const isNamed = (check: Check, name: string): boolean => `${check.name}/`.startsWith(`${name}/`);
  const unknown = [...only, ...skip].find((name) => !CHECKS.some((check) => isNamed(check, name)));
  if (unknown !== undefined) {
    throw new TercetError('INVALID_ARGUMENT', `There is no check or group ${quote(unknown)}. --list shows them all.`);
  }
  const isAmong = (check: Check, names: readonly string[]): boolean => names.some((name) => isNamed(check, name));
  const checks = CHECKS.filter((check) => (only.length === 0 || isAmong(check, only)) && !isAmong(check, skip));
  if (checks.length > 0) return checks;
  throw new TercetError('INVALID_ARGUMENT', '--only and --skip leave no check to run.');
}
