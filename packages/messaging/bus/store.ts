import type { Environment } from '../../kit/environment.js';
import { bookkeeping, BOOKKEEPING_ISOLATION, type IsolationLevel, type LocalRunner } from '../../service/extension.js';
import type { SqlDialect } from '../../sql/dialect.js';
import type { SqlRunner } from '../../sql/runner.js';

/** MariaDB would otherwise refuse to lock a row that has changed since the transaction's first read. */
const IGNORE_SNAPSHOT = 'SET STATEMENT innodb_snapshot_isolation = OFF FOR ';
const CHANGED_SINCE_SNAPSHOT = 1020;
const LOCKS_ROWS = /^(?:INSERT|UPDATE|DELETE)\b| FOR UPDATE\b/;

/** One service's share of the bus's tables. */
export class BusStore<Tx = unknown> {
  /** Whether handlers' transactions cannot write a row that has changed since they began. Unknown until first needed. */
  #keepsToSnapshot: boolean | undefined;

  constructor(
    readonly service: string,
    readonly runner: LocalRunner<Tx>,
    readonly environment: Environment,
    readonly dialect: SqlDialect,
    /** The relay and the inbox take turns at the pool, and neither waits behind the other. */
    private readonly queueName: 'outbox' | 'inbox',
  ) {}

  /** One short transaction of the bus's own, run again after a deadlock. */
  run<T>(work: (sql: SqlRunner) => Promise<T>): Promise<T> {
    return this.#runAt(BOOKKEEPING_ISOLATION[this.dialect.name], async (sql) => work(await this.borrow(sql)));
  }

  /** The way for the bus's statements into a transaction, so that they meet its tables as they are now. */
  async borrow(sql: SqlRunner): Promise<SqlRunner> {
    if (this.dialect.name !== 'mysql') return sql;
    this.#keepsToSnapshot ??= await showsAny(sql, "VARIABLES LIKE 'innodb_snapshot_isolation'", ['ON']);
    return {
      query: (text, values) =>
        sql
          .query(this.#keepsToSnapshot && LOCKS_ROWS.test(text) ? IGNORE_SNAPSHOT + text : text, values)
          .catch((error: unknown) => {
            // The setting has been turned on since, or only for some sessions.
            if ((error as { errno?: unknown }).errno === CHANGED_SINCE_SNAPSHOT) this.#keepsToSnapshot = true;
            throw error;
          }),
    };
  }

  /** PostgreSQL cannot exempt a statement from its transaction's snapshot, as `borrow` does on MariaDB. */
  async refusesStaleWrites(): Promise<boolean> {
    if (this.dialect.name !== 'postgres') return false;
    const levels = ['repeatable read', 'serializable'];
    return (this.#keepsToSnapshot ??= await this.#runAt(undefined, (sql) =>
      showsAny(sql, 'transaction_isolation', levels),
    ));
  }

  #runAt<T>(isolation: IsolationLevel | undefined, work: (sql: SqlRunner) => Promise<T>): Promise<T> {
    const terms = bookkeeping("The bus's bookkeeping", this.queueName, this.environment.clock);
    return this.runner.run({ ...terms, isolation }, work);
  }
}

async function showsAny(sql: SqlRunner, setting: string, values: readonly string[]): Promise<boolean> {
  const { rows } = await sql.query(`SHOW ${setting}`);
  return rows.flatMap((row) => Object.values(row)).some((value) => values.includes(String(value)));
}
