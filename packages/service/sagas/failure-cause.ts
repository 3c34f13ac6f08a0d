// Whether a step failed, which counts against its policy, or its database did, which is always retried.
import { hasCode } from '../../kit/errors.js';
import { classifyFailure, isTrouble } from '../../sql/failures.js';
import type { LocalTransaction } from '../database/port.js';

/** Bad data, a broken constraint, bad SQL or a trigger's refusal, on MySQL and SQLite. */
const REFUSAL = /^(2[1-3]...|4[245]...|SQLITE_CONSTRAINT.*)$/;

interface DriverError {
  code?: unknown;
  sqlState?: unknown;
  severity?: unknown;
}

/** For an error that a step's run ended in. What its own connection said decides, since any error may look like an outage. */
export function isOutage(error: unknown, local: LocalTransaction<unknown> | undefined): boolean {
  const observed = local?.observed;
  return observed ? observed.trouble !== undefined : isTrouble(classifyFailure(error));
}

/** For an error that ended a step's local transaction, and is no outage: whether every rerun would meet it too. */
export function isRefusal(error: unknown): boolean {
  if (hasCode(error, 'TRANSACTION_CLOSED')) return isRefusal(error.cause);
  if (hasCode(error, 'INVALID_ARGUMENT') || hasCode(error, 'LIMIT_EXCEEDED')) return true;
  // The driver could not encode the statement.
  if (error instanceof TypeError || error instanceof RangeError) return true;
  const { code, sqlState, severity } = (error ?? {}) as DriverError;
  // PostgreSQL has answered, and it has a code for every kind of outage.
  if (severity !== undefined) return severity !== 'FATAL';
  return REFUSAL.test(String(sqlState ?? code));
}
