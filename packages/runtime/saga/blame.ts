// Whether a step failed, which counts against its policy, or its database did, which is always retried.
import { hasCode } from '../../core/errors.js';
import { classifyFailure } from '../database/failures.js';

/** Bad data, a broken constraint, bad SQL, a trigger's refusal, or a statement after one of those. */
const REFUSAL = /^(2[1-3]...|25P02|4[245]...|P0...|SQLITE_CONSTRAINT.*)$/;

/** A lost connection, a full disk, a shutdown, or a server that has become a read-only replica. */
const OUTAGE = /^(08...|25006|53...|57P..|58...|SQLITE_(FULL|IOERR|READONLY).*)$/;

/** Those of the above that MySQL gives no SQLSTATE of their own. */
const MYSQL_OUTAGES: readonly unknown[] = [1021, 1114, 1290, 1836];

interface DriverError {
  code?: unknown;
  errno?: unknown;
  sqlState?: unknown;
  severity?: unknown;
}

/** For an error that a step threw while its local transaction still answered. */
export function isOutage(error: unknown): boolean {
  const failure = classifyFailure(error);
  if (failure === 'deadlock' || failure === 'lockTimeout') return true;
  const { errno, sqlState } = (error ?? {}) as DriverError;
  return OUTAGE.test(stateOf(error)) || (sqlState !== undefined && MYSQL_OUTAGES.includes(errno));
}

/** For an error that ended a step's local transaction: whether every rerun would meet it too. */
export function isRefusal(error: unknown): boolean {
  if (hasCode(error, 'TRANSACTION_CLOSED')) return isRefusal(error.cause);
  return hasCode(error, 'INVALID_ARGUMENT') || error instanceof TypeError || REFUSAL.test(stateOf(error));
}

/** Empty unless a driver made the error: a user's own may have any `code`. */
function stateOf(error: unknown): string {
  const { code, sqlState, severity } = (error ?? {}) as DriverError;
  if (typeof sqlState === 'string') return sqlState;
  return typeof code === 'string' && (severity !== undefined || code.startsWith('SQLITE_')) ? code : '';
}
