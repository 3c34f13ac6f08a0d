import type { Environment } from '../core/environment.js';
import { TercetError } from '../core/errors.js';
import type { LocalRunner } from '../runtime/database/local-runner.js';
import type { Dialect, SqlRunner } from '../runtime/database/port.js';
import { BUS_SQL, type BusSql } from './sql.js';

/** Far longer than a batch takes, so that only a database that has stopped answering meets it. */
const BOOKKEEPING_TIMEOUT_MS = 30_000;

/** One service's share of the bus's tables. */
export class Store<Tx = unknown> {
  readonly dialect: Dialect;

  constructor(
    readonly service: string,
    readonly runner: LocalRunner<Tx>,
    readonly environment: Environment,
  ) {
    this.dialect = runner.database.dialect;
  }

  /** Under the test kit, its clock stands in for the database's, so read this afresh for each statement. */
  get sql(): BusSql {
    const { clock } = this.environment;
    const sql = BUS_SQL[this.dialect];
    return clock.realTime ? { ...sql, nowMs: String(clock.wallMs()) } : sql;
  }

  /** One short transaction of the bus's own, run again after a deadlock. */
  run<T>(work: (sql: SqlRunner) => Promise<T>): Promise<T> {
    const what = "The bus's bookkeeping";
    const deadlineMs = this.environment.clock.monotonicMs() + BOOKKEEPING_TIMEOUT_MS;
    const overdue = (): Error => new TercetError('UNAVAILABLE', `${what} took over ${BOOKKEEPING_TIMEOUT_MS} ms.`);
    return this.runner.run({ lane: 'try', what, deadlineMs, overdue }, work);
  }
}
