import type { Dialect } from '../port.js';
import type { StatementGate } from './gate.js';
import { MysqlSession } from './mysql.js';
import { PostgresSession } from './postgres.js';
import type { DriverSession } from './session.js';
import { SqliteSession } from './sqlite.js';

const SESSIONS = { mysql: MysqlSession, postgres: PostgresSession, sqlite: SqliteSession };

/** `connection` is mysql2's, pg's or better-sqlite3's. */
export function openSession(dialect: Dialect, connection: object, gate: StatementGate): DriverSession {
  return new SESSIONS[dialect](connection, gate);
}
