import { messageOf, TercetError } from '../../core/errors.js';
import { isTransactionId } from '../../core/ids.js';
import { NAME_MAX_CHARS } from '../../core/limits.js';
import type { TransactionSummary } from '../../core/messages.js';
import { DEFAULT_SETTINGS } from '../settings.js';
import type { Driver, Session } from './driver.js';
import type { MessageStores } from './message-port.js';
import type { WithStatements } from './message-sql.js';
import { identityIfCurrent, migrate, PROGRAM_VERSION, schemaVersion } from './migrations.js';
import type { OperatorStores } from './operator-port.js';
import { Pool } from './pool.js';
import type { DueScan, ListFilter, Log, LogRecord, LogWrite, QueuedWork, ScanOrder } from './port.js';
import { Queries } from './queries.js';
import {
  checkWrites,
  heldKey,
  isPrintable,
  isStorableKey,
  QUEUE_MAX_CHARS,
  summaryOf,
  type SummaryRow,
} from './records.js';
import { SqlAudit } from './sql-audit.js';
import { SqlMessageRecords } from './sql-message-records.js';
import { SqlQueues } from './sql-queues.js';
import { SqlSearches } from './sql-searches.js';
import { SqlServices } from './sql-services.js';

/** Far above a healthy commit, and short enough that a failover is noticed soon. */
const OPERATION_TIMEOUT_MS = 5_000;
const MIGRATION_TIMEOUT_MS = 120_000;

/** Each use has sessions of its own, opened as needed, so that no listing or flood of messages holds up a write. */
function sessionsFor(poolSize: number): Record<PoolName, number> {
  return { writers: 2, others: poolSize, messages: poolSize, searches: 1, operators: 2 };
}

type PoolName = 'writers' | 'others' | 'messages' | 'searches' | 'operators';

/** Past 1,000 values, MariaDB plans an IN list as a join. */
const VALUES_PER_STATEMENT = 500;

/** SQLite takes at most 500 parts in a UNION. */
const QUEUES_PER_STATEMENT = 50;

interface Connected {
  readonly driver: Driver;
  readonly queries: Queries;
  readonly pools: Record<PoolName, Pool>;
}

interface RecordRow {
  id: string;
  version: number | string;
  state: string | null;
}

/** The log on any SQL database. */
export class SqlLog implements Log {
  readonly messages: MessageStores;
  readonly operator: OperatorStores;
  readonly #label: string;
  readonly #loadDriver: () => Promise<Driver>;
  readonly #poolSize: number;
  #connected: Connected | undefined;
  #closings = 0;

  constructor(label: string, loadDriver: () => Promise<Driver>, poolSize = DEFAULT_SETTINGS.poolSize) {
    this.#poolSize = poolSize;
    this.#label = label;
    this.#loadDriver = loadDriver;
    const withStatements: WithStatements = (pool, work) =>
      this.#run(pool, (session, { driver }) =>
        work({
          dialect: driver.dialect,
          query: (sql) => session.query(sql),
          execute: (sql) => session.execute(sql),
          attempt: async (sql) => (await unlessConflict(driver, session, session.execute(sql))) ?? 0,
        }),
      );
    this.messages = { queues: new SqlQueues(withStatements), records: new SqlMessageRecords(withStatements) };
    this.operator = {
      searches: new SqlSearches(withStatements),
      audit: new SqlAudit(withStatements),
      services: new SqlServices(withStatements),
      inspect: () =>
        this.#run('operators', async (session, { driver }) => ({
          store: label,
          schema: { version: await schemaVersion(driver, session), latest: PROGRAM_VERSION },
          durabilityWarnings: await session.durabilityWarnings(),
        })),
    };
  }

  async open({ createSchema = true } = {}): Promise<{ logId: string; warnings: string[] }> {
    const closings = this.#closings;
    const driver = await this.#loadDriver();
    if (closings !== this.#closings) throw this.#notOpen();
    const { others } = (this.#connected ??= connectedTo(driver, this.#poolSize)).pools;
    try {
      const current = await others.run(OPERATION_TIMEOUT_MS, (session) => identityIfCurrent(driver, session));
      if (current === undefined && !createSchema) {
        const message = `The log at ${this.#label} lacks tables that this release needs, and createSchema is off. Run \`tercet migrate\` first.`;
        throw new TercetError('CONFLICT', message);
      }
      const logId = current ?? (await others.run(MIGRATION_TIMEOUT_MS, (session) => migrate(driver, session)));
      return { logId, warnings: await others.run(OPERATION_TIMEOUT_MS, (session) => session.durabilityWarnings()) };
    } catch (error) {
      if (closings === this.#closings) await this.close();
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

  close(): Promise<void> {
    this.#closings++;
    for (const pool of Object.values(this.#connected?.pools ?? {})) pool.close();
    this.#connected = undefined;
    return Promise.resolve();
  }

  async now(): Promise<number> {
    const [row] = await this.#select<{ now_ms: number | string }>((queries) => [queries.now()]);
    if (!row)
      throw new TercetError('UNAVAILABLE', `The log at ${this.#label} has lost its tercet_meta row. Restore it.`);
    return Number(row.now_ms);
  }

  async read(ids: readonly string[], stateMaxBytes?: number): Promise<LogRecord[]> {
    const rows = await this.#select<RecordRow>((queries) =>
      idChunks(ids).map((chunk) => queries.read(chunk, stateMaxBytes)),
    );
    return rows.map(({ id, version, state }) => ({ id, version: Number(version), state: state ?? '' }));
  }

  async findKeys(keys: readonly { service: string; key: string }[]): Promise<(string | undefined)[]> {
    const wanted = keys.map(({ service, key }) => (isStorableKey(service, key) ? heldKey(service, key) : undefined));
    const storable = wanted.filter((key) => key !== undefined);
    const rows = await this.#select<{ id: string; held_key: Buffer }>((queries) =>
      chunks(storable, VALUES_PER_STATEMENT).map((chunk) => queries.findKeys(chunk)),
    );
    const holders = new Map(rows.map((row) => [row.held_key.toString('latin1'), row.id]));
    return wanted.map((key) => key && holders.get(key.toString('latin1')));
  }

  async write(writes: readonly LogWrite[]): Promise<Set<string>> {
    checkWrites(writes);
    if (writes.length === 0) return new Set();
    // Every coordinator locks rows in the same order, which leaves few deadlocks.
    const sorted = writes.toSorted((first, second) => (first.id < second.id ? -1 : 1));
    const takers = sorted.filter(takesKey);
    const plain = takers.length === 0 ? sorted : sorted.filter((write) => !takesKey(write));
    return this.#run('writers', async (session, { driver, queries }) => {
      const made = new Set(plain.length === 0 ? [] : await unlessConflict(driver, session, session.write(plain)));
      if (takers.length > 0) {
        for (const id of (await unlessConflict(driver, session, takeKeys(session, queries, takers))) ?? [])
          made.add(id);
      }
      return made;
    });
  }

  async findDue(kinds: readonly string[], limit: number, order: ScanOrder): Promise<DueScan> {
    const storable = kinds.filter((kind) => isPrintable(kind, NAME_MAX_CHARS));
    if (storable.length === 0) return { nowMs: await this.now(), ids: [] };
    const rows = await this.#select<{ id: string | null; due_ms: number | string }>((queries) => [
      queries.findDue(storable, limit, order),
    ]);
    const direction = order === 'oldest' ? 1 : -1;
    rows.sort((first, second) => direction * (Number(first.due_ms) - Number(second.due_ms)));
    const [nowMs = NaN, pausesStamp] = [null, ''].map((mark) => Number(rows.find(({ id }) => id === mark)?.due_ms));
    return { nowMs, ids: rows.flatMap(({ id }) => id || []), ...(pausesStamp ? { pausesStamp } : {}) };
  }

  findQueued(
    queues: readonly { queue: string; limit: number }[],
    nowMs: number,
    order: ScanOrder,
  ): Promise<QueuedWork[]> {
    const storable = queues.filter(({ queue }) => isPrintable(queue, QUEUE_MAX_CHARS));
    return this.#run('others', async (session, { queries }) => {
      const work: QueuedWork[] = [];
      for (const chunk of chunks(storable, QUEUES_PER_STATEMENT)) {
        const sql = queries.findQueued(chunk, nowMs, order);
        for (const row of await session.query<{ place: number; transaction_id: string }>(sql)) {
          const source = chunk[row.place];
          if (source) work.push({ queue: source.queue, transactionId: row.transaction_id });
        }
      }
      return work;
    });
  }

  async findUnfinished(ids: readonly string[]): Promise<string[]> {
    return idsOf(await this.#select((queries) => idChunks(ids).map((chunk) => queries.findUnfinished(chunk))));
  }

  async list(filter: ListFilter): Promise<TransactionSummary[]> {
    if (filter.before !== undefined && !/^[0-9a-f]{0,36}$/.test(filter.before)) {
      throw new TercetError('INVALID_ARGUMENT', 'To list the next page, give the last id of the previous one.');
    }
    const rows = await this.#select<SummaryRow>((queries) => [queries.list(filter)]);
    return rows.map(summaryOf);
  }

  purge(beforeMs: number, limit: number): Promise<number> {
    // Rows are found without locks and then deleted by id, so that no range is locked against live writes.
    return this.#run('others', async (session, { driver, queries }) => {
      const remove = (sql: string): Promise<number | undefined> =>
        unlessConflict(driver, session, session.execute(sql));
      const { ghosts } = driver.dialect;
      if (ghosts) {
        const ids = idsOf(await session.query(queries.findGhosts(ghosts, VALUES_PER_STATEMENT)));
        if (ids.length > 0) await remove(queries.deleteGhosts(ghosts, ids));
      }
      let purged = 0;
      for (const ids of idChunks(idsOf(await session.query(queries.findFinished(beforeMs, limit))))) {
        // Queue entries go first: once their transaction is gone, nothing would find them.
        if ((await remove(queries.deleteWork(ids))) === undefined) continue;
        purged += (await remove(queries.deleteFinished(ids, beforeMs))) ?? 0;
      }
      return purged;
    });
  }

  #select<Row>(statementsOf: (queries: Queries) => string[]): Promise<Row[]> {
    return this.#run('others', async (session, { queries }) => {
      const results: Row[][] = [];
      for (const sql of statementsOf(queries)) results.push(await session.query<Row>(sql));
      return results.flat();
    });
  }

  async #run<T>(pool: PoolName, operation: (session: Session, log: Connected) => Promise<T>): Promise<T> {
    const connected = this.#connected;
    if (!connected) throw this.#notOpen();
    try {
      return await connected.pools[pool].run(OPERATION_TIMEOUT_MS, (session) => operation(session, connected));
    } catch (error) {
      throw this.#explain(connected.driver, error, 'running');
    }
  }

  /** The driver's error is not kept as the cause, because it can hold the statement and so users' payloads. */
  #explain(driver: Driver, error: unknown, stage: 'opening' | 'running'): TercetError {
    if (error instanceof TercetError) return error;
    const diagnosis = driver.diagnose(error);
    const cause = messageOf(error).replace(/\.$/, '');
    const failure = `Cannot ${stage === 'opening' ? 'open' : 'use'} the log at ${this.#label}: ${cause}.`;
    switch (diagnosis.kind) {
      case 'badInput':
        return new TercetError('INVALID_ARGUMENT', `The log at ${this.#label} refused a value: ${cause}.`);
      case 'conflict':
        return new TercetError('UNAVAILABLE', `${failure} Try again.`);
      case 'missingTable':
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
    return new TercetError('UNAVAILABLE', `The log at ${this.#label} is not open. Start the coordinator first.`);
  }
}

function connectedTo(driver: Driver, poolSize: number): Connected {
  const newSession = (): Session => driver.newSession();
  const only = driver.singleSession ? new Pool(newSession, 1) : undefined;
  const pools = Object.entries(sessionsFor(poolSize)).map(([name, size]) => [name, only ?? new Pool(newSession, size)]);
  return { driver, queries: new Queries(driver.dialect), pools: Object.fromEntries(pools) as Connected['pools'] };
}

function takesKey({ version, origin }: LogWrite): boolean {
  return version === 1 && origin?.key !== undefined && isTransactionId(origin.takesKeyFrom);
}

/** A holder may lose its key only to a write that is made, so this commits only a round in which all are. */
async function takeKeys(session: Session, queries: Queries, takers: readonly LogWrite[]): Promise<string[]> {
  while (takers.length > 0) {
    await session.begin();
    for (const taker of takers) await session.execute(queries.releaseKey(taker));
    const made = await session.write(takers);
    if (made.length === takers.length) {
      await session.commit();
      return made;
    }
    await session.rollback();
    takers = takers.filter(({ id }) => made.includes(id));
  }
  return [];
}

async function unlessConflict<T>(driver: Driver, session: Session, change: Promise<T>): Promise<T | undefined> {
  try {
    return await change;
  } catch (error) {
    if (driver.diagnose(error).kind !== 'conflict') throw error;
    await session.rollback();
    return undefined;
  }
}

function idsOf(rows: readonly { id: string }[]): string[] {
  return rows.map(({ id }) => id);
}

function idChunks(ids: readonly string[]): string[][] {
  return chunks([...new Set(ids)].filter(isTransactionId), VALUES_PER_STATEMENT);
}

function chunks<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}
