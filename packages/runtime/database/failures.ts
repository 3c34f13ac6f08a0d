export type Failure = 'deadlock' | 'lockTimeout' | 'duplicateKey' | 'missingTable' | 'other';

/** Ends the walk along a chain of causes that loops. */
const CAUSES_MAX = 16;

const MYSQL_ERROR_DURING_COMMIT = 1180;

/** By number, because mysql2 gives MariaDB's own errors the names of unrelated MySQL ones. */
const BY_MYSQL_NUMBER = new Map<unknown, Failure>([
  [1213, 'deadlock'], // Also Galera's failed certification.
  [1020, 'deadlock'], // MariaDB's snapshot isolation.
  [3101, 'deadlock'], // Group Replication's failed certification.
  [1205, 'lockTimeout'],
  [3572, 'lockTimeout'], // NOWAIT
  [1022, 'duplicateKey'],
  [1062, 'duplicateKey'],
  [1586, 'duplicateKey'],
  [1146, 'missingTable'],
]);

/** PostgreSQL's SQLSTATEs, and SQLite's extended result codes. */
const BY_CODE = new Map<unknown, Failure>([
  ['40001', 'deadlock'],
  ['40P01', 'deadlock'],
  ['55P03', 'lockTimeout'],
  ['23505', 'duplicateKey'],
  ['42P01', 'missingTable'],
  ['SQLITE_BUSY_SNAPSHOT', 'deadlock'],
  ['SQLITE_BUSY', 'lockTimeout'],
  ['SQLITE_BUSY_RECOVERY', 'lockTimeout'],
  ['SQLITE_BUSY_TIMEOUT', 'lockTimeout'],
  ['SQLITE_CONSTRAINT_PRIMARYKEY', 'duplicateKey'],
  ['SQLITE_CONSTRAINT_ROWID', 'duplicateKey'],
  ['SQLITE_CONSTRAINT_UNIQUE', 'duplicateKey'],
]);

interface DriverError {
  code?: unknown;
  errno?: unknown;
  sqlState?: unknown;
  sqlMessage?: unknown;
  message?: unknown;
  cause?: unknown;
  /** TypeORM */
  driverError?: unknown;
  /** Sequelize */
  original?: unknown;
  /** Prisma keeps only the driver's code and message, two levels down. */
  meta?: { driverAdapterError?: unknown };
  originalCode?: unknown;
  originalMessage?: unknown;
}

/**
 * What a driver's error, or an error caused by one, means. `deadlock` stands for every conflict after which the
 * right thing is to run the whole transaction again.
 */
export function classifyFailure(error: unknown): Failure {
  for (let depth = 0; depth < CAUSES_MAX && typeof error === 'object' && error !== null; depth++) {
    const failure = classifyOne(error);
    if (failure) return failure;
    const { cause, driverError, original, meta } = error as DriverError;
    error = cause ?? driverError ?? original ?? meta?.driverAdapterError;
  }
  return 'other';
}

/** Whether a driver or a data layer threw this, and not a handler that gave their error as the cause of its own. */
export function comesFromDatabase(error: Error): boolean {
  // Prisma 7.5 passes on its driver adapter's error as it is.
  if (error.name === 'DriverAdapterError') return true;
  // Drizzle's has a cause too, and no name to know it by.
  return error.cause === undefined || ('query' in error && 'params' in error);
}

function classifyOne(error: DriverError): Failure | undefined {
  const { code, errno, sqlState, sqlMessage, message, originalCode, originalMessage } = error;
  if (typeof originalCode === 'string') {
    // MySQL's numbers have four digits, and PostgreSQL's codes five characters.
    return /^\d{4}$/.test(originalCode)
      ? classifyOne({ errno: Number(originalCode), sqlState: '', sqlMessage: originalMessage })
      : classifyOne({ code: originalCode, message: originalMessage });
  }
  if (typeof sqlState === 'string') {
    // Galera can report a conflict as a failed commit that quotes the storage engine's number for a deadlock.
    if (errno === MYSQL_ERROR_DURING_COMMIT && /\b149\b/.test(String(sqlMessage))) return 'deadlock';
    return BY_MYSQL_NUMBER.get(errno);
  }
  // SQLite has no code for this. Knex puts the statement, with the user's values, in front of the message.
  if (code === 'SQLITE_ERROR' && /(^| - )no such table: \S+$/.test(String(message))) return 'missingTable';
  return BY_CODE.get(code);
}
