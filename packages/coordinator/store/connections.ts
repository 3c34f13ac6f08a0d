import { messageOf, TercetError } from '../../kit/errors.js';
import { DEFAULT_SETTINGS } from '../settings.js';
import type { Driver, LogSession } from './driver.js';
import { examineLog, migrateLog, schemaVersion, switchLog, untilUnraced } from './migrations.js';
import { Pool } from './pool.js';
import { Queries } from './queries.js';
import { type Columns, FIRST_COLUMNS, readColumns, stillToRename } from './second-format.js';

/** Far above a healthy commit, and short enough that a failover is noticed soon. */
const OPERATION_TIMEOUT_MS = 5_000;
const MIGRATION_TIMEOUT_MS = 120_000;

/** Each use has sessions of its own, opened as needed, so that no listing or flood of messages holds up a write. */
function sessionsFor(poolSize: number): Record<PoolName, number> {
  return { writers: 2, others: poolSize, messages: poolSize, searches: 1, operators: 2 };
}

type PoolName = 'writers' | 'others' | 'messages' | 'searches' | 'operators';

interface Connected {
  readonly driver: Driver;
  /** Replaced when the log is switched. */
  queries: Queries;
  readonly pools: Record<PoolName, Pool>;
}

/** Opens and migrates the log's database, lends its sessions, and turns a driver's failures into `TercetError`s. */
export class LogConnections {
  /** Where the log is, without its password. */
  readonly label: string;
  readonly #loadDriver: () => Promise<Driver>;
  readonly #poolSize: number;
  #connected: Connected | undefined;
  #closings = 0;

  constructor(label: string, loadDriver: () => Promise<Driver>, poolSize = DEFAULT_SETTINGS.poolSize) {
    this.label = label;
    this.#loadDriver = loadDriver;
    this.#poolSize = poolSize;
  }

  async open({ createSchema = true } = {}): Promise<{ logId: string; warnings: string[] }> {
    const closings = this.#closings;
    const driver = await this.#loadDriver();
    if (closings !== this.#closings) throw this.#notOpen();
    const connected = (this.#connected ??= connectedTo(driver, this.#poolSize));
    const { others } = connected.pools;
    // On Galera, another node's change to the schema can abort even a read.
    const read = <T>(step: (session: LogSession) => Promise<T>): Promise<T> =>
      others.run(OPERATION_TIMEOUT_MS, (session) => untilUnraced(driver, () => step(session)));
    try {
      const found = await read((session) => examineLog(driver, session));
      const logId =
        createSchema && !found.isCurrent
          ? await others.run(MIGRATION_TIMEOUT_MS, (session) => migrateLog(driver, session))
          : found.logId;
      if (logId === undefined) {
        const message = `The log at ${this.label} lacks tables that this release needs, and createSchema is off. Run \`tercet migrate\` first.`;
        throw new TercetError('CONFLICT', message);
      }
      await read((session) => followSwitch(session, connected));
      return { logId, warnings: await read((session) => session.durabilityWarnings()) };
    } catch (error) {
      if (closings === this.#closings) this.close();
      throw this.#explain(driver, error, 'opening');
    }
  }

  /** 0 if the database holds no log. It needs no `open`, and changes no table. */
  async schemaVersion(): Promise<number> {
    const driver = await this.#loadDriver();
    const pool = new Pool(() => driver.newSession(), 1);
    try {
      return await pool.run(OPERATION_TIMEOUT_MS, (session) => schemaVersion(driver, session));
    } catch (error) {
      throw this.#explain(driver, error, 'opening');
    } finally {
      pool.close();
    }
  }

  close(): void {
    this.#closings++;
    for (const pool of Object.values(this.#connected?.pools ?? {})) pool.close();
    this.#connected = undefined;
  }

  /** As last seen. */
  get columns(): Columns {
    return this.#connected?.queries.columns ?? FIRST_COLUMNS;
  }

  followSwitch(): Promise<void> {
    return this.run('others', followSwitch);
  }

  async switchFormat(): Promise<void> {
    await this.run('others', (session, { driver }) => switchLog(driver, session), MIGRATION_TIMEOUT_MS);
    await this.followSwitch();
  }

  /** An operation that meets the switch is run again, from its start. */
  async run<T>(
    pool: PoolName,
    operation: (session: LogSession, log: Connected) => Promise<T>,
    timeoutMs = OPERATION_TIMEOUT_MS,
  ): Promise<T> {
    const connected = this.#connected;
    if (!connected) throw this.#notOpen();
    const { driver, queries } = connected;
    try {
      return await connected.pools[pool].run(timeoutMs, (session) => operation(session, connected));
    } catch (error) {
      if (operation !== followSwitch && driver.diagnose(error).kind === 'missingColumn') {
        await this.run(pool, followSwitch);
        if (connected.queries !== queries) return this.run(pool, operation, timeoutMs);
      }
      throw this.#explain(driver, error, 'running');
    }
  }

  /** The driver's error is not kept as the cause, because it can hold the statement and so users' payloads. */
  #explain(driver: Driver, error: unknown, stage: 'opening' | 'running'): TercetError {
    if (error instanceof TercetError) return error;
    const diagnosis = driver.diagnose(error);
    const cause = messageOf(error).replace(/\.$/, '');
    const failure = `Cannot ${stage === 'opening' ? 'open' : 'use'} the log at ${this.label}: ${cause}.`;
    switch (diagnosis.kind) {
      case 'badInput':
        return new TercetError('INVALID_ARGUMENT', `The log at ${this.label} refused a value: ${cause}.`);
      case 'conflict':
        return new TercetError('UNAVAILABLE', `${failure} Try again.`);
      case 'missingTable':
      case 'missingColumn':
        return new TercetError('UNAVAILABLE', `${failure} Check that the store URL still leads to the same database.`);
      case 'misconfigured':
        // Once the log has opened, a revoked password is an outage, and no fault of the request that meets it.
        return new TercetError(
          stage === 'opening' ? 'INVALID_ARGUMENT' : 'UNAVAILABLE',
          `${failure} ${diagnosis.remedy}`,
        );
      case 'unavailable':
        return new TercetError('UNAVAILABLE', `${failure} ${diagnosis.remedy}`);
    }
  }

  #notOpen(): TercetError {
    return new TercetError('UNAVAILABLE', `The log at ${this.label} is not open. Start the coordinator first.`);
  }
}

/** A reading that was overtaken by a later one changes nothing. */
async function followSwitch(session: LogSession, connected: Connected): Promise<void> {
  const columns = await readColumns(connected.driver, session);
  if (stillToRename(columns).length < stillToRename(connected.queries.columns).length) {
    connected.queries = new Queries(connected.driver, columns);
  }
}

function connectedTo(driver: Driver, poolSize: number): Connected {
  const newSession = (): LogSession => driver.newSession();
  const only = driver.singleSession ? new Pool(newSession, 1) : undefined;
  const pools = Object.entries(sessionsFor(poolSize)).map(([name, size]) => [name, only ?? new Pool(newSession, size)]);
  return {
    driver,
    queries: new Queries(driver, FIRST_COLUMNS),
    pools: Object.fromEntries(pools) as Connected['pools'],
  };
}
