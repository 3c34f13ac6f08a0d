// How the log talks to each database. All else is written once, on top of this and of the dialect.
import type { Failure, SqlDialect } from '../../sql/dialect.js';
import type { LogWrite } from './port.js';
import type { Columns } from './second-format.js';

/** How long a frozen coordinator can hold row locks before the server ends its connection. */
export const IDLE_IN_TRANSACTION_MAX_S = 2;

/** Outlasts a frozen coordinator's locks, and ends before the client gives up, so that waits do not pile up. */
export const LOCK_WAIT_MAX_S = 3;

/** One connection, used by one operation at a time. */
export interface LogSession {
  /** False once the connection has ended, for any reason. */
  readonly alive: boolean;
  /** Fails if the server cannot take writes, since its reads could then be stale. */
  connect(): Promise<void>;
  /** Integers may come as strings. */
  query<Row>(sql: string): Promise<Row[]>;
  /** Says how many rows changed. */
  execute(sql: string): Promise<number>;
  /** Runs statements that are each harmless to repeat, while other nodes may be running the same. */
  changeSchema(statements: readonly string[]): Promise<void>;
  begin(): Promise<void>;
  commit(): Promise<void>;
  /** Harmless outside a transaction. */
  rollback(): Promise<void>;
  /** Makes the writes whose conditions hold, ignoring `takesKeyFrom`. Commits, unless `begin` came first. */
  write(sortedWrites: readonly LogWrite[], columns: Columns): Promise<string[]>;
  durabilityWarnings(): Promise<string[]>;
  /** Says goodbye to the server if that takes no waiting. */
  close(): void;
  /** Drops the connection at once, whatever it is doing. */
  destroy(): void;
}

export type DriverDiagnosis =
  /** Another writer won, and nothing was written. */
  | { readonly kind: 'conflict' | 'missingTable' | 'missingColumn' | 'badInput' }
  | { readonly kind: 'misconfigured' | 'unavailable'; readonly remedy: string };

interface LogDialect extends SqlDialect {
  /** Where a write can leave an inert row behind: the condition that finds those, by the status index. */
  readonly ghosts?: string;
}

export interface Driver {
  readonly dialect: LogDialect;
  /** The data lives in one connection, so there can be no second. */
  readonly singleSession?: boolean;
  newSession(): LogSession;
  diagnose(error: unknown): DriverDiagnosis;
}

export const UNREACHABLE = {
  kind: 'unavailable',
  remedy: 'Check that the database is running, and that the store URL has the right host, port and options.',
} as const satisfies DriverDiagnosis;

export const NOT_PRIMARY: DriverDiagnosis = {
  kind: 'unavailable',
  remedy: 'Point the store URL at a server that takes writes, or wait for the failover to end.',
};

const LOCKED: DriverDiagnosis = {
  kind: 'unavailable',
  remedy: 'If this goes on, look for a session that holds locks on the tercet tables, and end it.',
};

export const BAD_CREDENTIALS = {
  kind: 'misconfigured',
  remedy: 'Check the user and password in the store URL.',
} as const satisfies DriverDiagnosis;

export const UNKNOWN_DATABASE: DriverDiagnosis = {
  kind: 'misconfigured',
  remedy: 'Create the database, or correct its name in the store URL.',
};

export const NOT_PERMITTED = {
  kind: 'misconfigured',
  remedy: 'Check that the database exists, and grant the user the rights to create, read and change tables in it.',
} as const satisfies DriverDiagnosis;

const BY_FAILURE: Partial<Record<Failure, DriverDiagnosis>> = {
  deadlock: { kind: 'conflict' },
  missingTable: { kind: 'missingTable' },
  unusable: NOT_PRIMARY,
  lockTimeout: LOCKED,
};

/** For the error codes that mean the same to the log as to a participant. */
export function diagnoseCode(dialect: SqlDialect, code: unknown): DriverDiagnosis | undefined {
  return BY_FAILURE[dialect.failures.get(code) ?? 'other'];
}

export class ReadOnlyError extends Error {
  constructor() {
    super('the server is read-only');
  }
}

export function fieldOf(error: unknown, name: string): unknown {
  return error instanceof Error ? Reflect.get(error, name) : undefined;
}
