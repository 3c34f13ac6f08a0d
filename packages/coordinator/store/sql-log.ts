import { TercetError } from '../../kit/errors.js';
import { isTransactionId } from '../../model/ids.js';
import { NAME_MAX_CHARS } from '../../model/limits.js';
import type { TransactionSummary } from '../../model/rpc/index.js';
import { type ChainSource, type Delta, readWithDeltas, WHOLE_MAX_CHARS } from './chains.js';
import { LogConnections } from './connections.js';
import type { Driver, LogSession } from './driver.js';
import { IncidentTables } from './incident-tables.js';
import { SqlLetters } from './messages/sql-letters.js';
import type { MessageStores } from './messages/port.js';
import { PROGRAM_VERSION, schemaVersion } from './migrations.js';
import { announcedOlder, isLiveProbe, probeForOlder } from './older-coordinators.js';
import type { OperatorStores } from './operator/port.js';
import type { DueScan, KnownStates, ListFilter, Log, LogRecord, LogWrite, QueuedWork, ScanOrder } from './port.js';
import type { Queries } from './queries.js';
import { checkWrites, heldKey, isPrintable, isStorableKey, QUEUE_MAX_CHARS } from './records.js';
import { SqlAudit } from './operator/sql-audit.js';
import { SqlMessageRecords } from './messages/sql-records.js';
import { SqlQueues } from './messages/sql-queues.js';
import { SqlNotices } from './operator/sql-notices.js';
import { SqlSearches } from './operator/sql-searches.js';
import { SqlServices } from './operator/sql-services.js';
import { type ScheduleStore, SqlSchedules } from './schedules.js';
import { isSwitched } from './second-format.js';
import type { WithStatements } from './statements.js';

/** Past 1,000 values, MariaDB plans an IN list as a join. */
const VALUES_PER_STATEMENT = 500;

/** SQLite takes at most 500 parts in a UNION. */
const PARTS_PER_STATEMENT = 50;

/** By whether the log is found switched after the command has failed. */
const SWITCH_ENDS = new Map([
  [
    false,
    'The log was not switched. That takes the right to create and alter tables, and a time with no backup running.',
  ],
  [true, 'The switch is half made, and upgraded coordinators go on. Run the command again to finish it.'],
  [undefined, 'Run the command again, which goes on from wherever the switch stopped.'],
]);

type ReadPool = 'others' | 'operators';

interface RecordRow {
  id: string;
  version: number | string;
  state: string | null;
}

/** The log on any SQL database. */
export class SqlLog implements Log {
  readonly wholeMaxChars = WHOLE_MAX_CHARS;
  readonly messages: MessageStores;
  readonly operator: OperatorStores;
  readonly schedules: ScheduleStore;
  readonly #connections: LogConnections;
  readonly #searches: SqlSearches;

  constructor(label: string, loadDriver: () => Promise<Driver>, poolSize?: number) {
    const connections = (this.#connections = new LogConnections(label, loadDriver, poolSize));
    const withStatements: WithStatements = (pool, work) =>
      connections.run(pool, (session, { driver }) =>
        work({
          dialect: driver.dialect,
          query: (sql) => session.query(sql),
          execute: (sql) => session.execute(sql),
          attempt: async (sql) => (await unlessConflict(driver, session, session.execute(sql))) ?? 0,
        }),
      );
    const incidents = new IncidentTables(withStatements);
    this.messages = {
      queues: new SqlQueues(withStatements),
      records: new SqlMessageRecords(withStatements),
      letters: new SqlLetters(incidents),
    };
    this.schedules = new SqlSchedules(withStatements);
    this.#searches = new SqlSearches(withStatements, (ids, stateMaxBytes) =>
      readWithDeltas(this.#chainsOn('operators'), ids, stateMaxBytes),
    );
    this.operator = {
      searches: this.#searches,
      audit: new SqlAudit(withStatements, incidents),
      notices: new SqlNotices(incidents),
      services: new SqlServices(withStatements, () => connections.columns),
      inspect: () =>
        connections.run('operators', async (session, { driver }) => ({
          store: label,
          schema: { version: await schemaVersion(driver, session), latest: PROGRAM_VERSION },
          durabilityWarnings: await session.durabilityWarnings(),
        })),
    };
  }

  open(options?: { createSchema?: boolean }): Promise<{ logId: string; warnings: string[] }> {
    return this.#connections.open(options);
  }

  close(): Promise<void> {
    this.#connections.close();
    return Promise.resolve();
  }

  get switched(): boolean {
    return isSwitched(this.#connections.columns);
  }

  async checkSwitched(): Promise<boolean> {
    await this.#connections.followSwitch();
    return this.switched;
  }

  async switchFormat(probeMs: number): Promise<void> {
    if (!(await this.checkSwitched())) await this.#refuseIfOlderRuns(probeMs);
    await this.#connections.switchFormat().catch(async (error: unknown) => {
      if (!(error instanceof TercetError)) throw error;
      const isHalfWay = await this.checkSwitched().catch(() => undefined);
      throw new TercetError(error.code, `${error.message} ${SWITCH_ENDS.get(isHalfWay)}`);
    });
  }

  async now(): Promise<number> {
    const [row] = await this.#select<{ now_ms: number | string }>((queries) => [queries.now()]);
    if (row) return Number(row.now_ms);
    const message = `The log at ${this.#connections.label} has lost its tercet_meta row. Restore it.`;
    throw new TercetError('UNAVAILABLE', message);
  }

  read(ids: readonly string[], stateMaxBytes?: number, known?: KnownStates): Promise<LogRecord[]> {
    return readWithDeltas(this.#chainsOn('others'), ids, stateMaxBytes, known);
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
    if (!this.switched && writes.some(({ delta }) => delta !== undefined)) {
      throw new TercetError('INVALID_ARGUMENT', 'The log takes no deltas until it is switched.');
    }
    // Every coordinator locks rows in the same order, which leaves few deadlocks.
    const sorted = writes.toSorted((first, second) => (first.id < second.id ? -1 : 1));
    const takers = sorted.filter(takesKey);
    const plain = takers.length === 0 ? sorted : sorted.filter((write) => !takesKey(write));
    return this.#connections.run('writers', async (session, { driver, queries }) => {
      const made = new Set(
        plain.length === 0 ? [] : await unlessConflict(driver, session, session.write(plain, queries.columns)),
      );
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
    const ids = rows.flatMap(({ id }) => (id && !isLiveProbe(id, nowMs) ? id : []));
    return { nowMs, ids, ...(pausesStamp ? { pausesStamp } : {}) };
  }

  findQueued(
    queues: readonly { queue: string; limit: number }[],
    nowMs: number,
    order: ScanOrder,
  ): Promise<QueuedWork[]> {
    const storable = queues.filter(({ queue }) => isPrintable(queue, QUEUE_MAX_CHARS));
    return this.#connections.run('others', async (session, { queries }) => {
      const work: QueuedWork[] = [];
      for (const chunk of chunks(storable, PARTS_PER_STATEMENT)) {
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
    return this.#searches.list(filter);
  }

  purge(beforeMs: number, limit: number): Promise<number> {
    // Rows are found without locks and then deleted by id, so that no range is locked against live writes.
    return this.#connections.run('others', async (session, { driver, queries }) => {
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

  async #refuseIfOlderRuns(probeMs: number): Promise<void> {
    const removeProbe = (id: string): Promise<number> =>
      this.#connections.run('others', (session, { queries }) => session.execute(queries.deleteProbe(id)));
    const refusal = (evidence: string, remedy: string): TercetError =>
      new TercetError(
        'CONFLICT',
        `The log at ${this.#connections.label} was not switched, because ${evidence}. ${remedy}`,
      );
    const remedy = 'Upgrade or stop every older coordinator, sidecars and embedded ones too, and then try again.';
    const announced = await announcedOlder(this.operator.services, await this.now());
    if (announced.length > 0) {
      throw refusal(
        `older coordinators have services connected (${announced.join(', ')})`,
        `${remedy} One that was killed still counts for 60 times its recoveryInterval, by default 30 s.`,
      );
    }
    if (await probeForOlder(this, probeMs, removeProbe)) throw refusal('an older coordinator is running on it', remedy);
  }

  #chainsOn(pool: ReadPool): ChainSource {
    return {
      readRows: async (ids, stateMaxBytes) => {
        const statementsOf = (queries: Queries): string[] =>
          idChunks(ids).map((chunk) => queries.read(chunk, stateMaxBytes));
        const rows = await this.#select<RecordRow>(statementsOf, pool);
        return rows.map(({ id, version, state }) => ({ id, version: Number(version), state: state ?? '' }));
      },
      readDeltas: async (ranges) => {
        const statementsOf = (queries: Queries): string[] =>
          chunks(ranges, PARTS_PER_STATEMENT).map((chunk) => queries.readDeltas(chunk));
        const rows = await this.#select<Delta>(statementsOf, pool);
        return rows.map((row) => ({ ...row, version: Number(row.version) }));
      },
    };
  }

  #select<Row>(statementsOf: (queries: Queries) => string[], pool: ReadPool = 'others'): Promise<Row[]> {
    return this.#connections.run(pool, async (session, { queries }) => {
      const results: Row[][] = [];
      for (const sql of statementsOf(queries)) results.push(await session.query<Row>(sql));
      return results.flat();
    });
  }
}

function takesKey({ version, origin }: LogWrite): boolean {
  return version === 1 && origin?.key !== undefined && isTransactionId(origin.takesKeyFrom);
}

/** A holder may lose its key only to a write that is made, so this commits only a round in which all are. */
async function takeKeys(session: LogSession, queries: Queries, takers: readonly LogWrite[]): Promise<string[]> {
  while (takers.length > 0) {
    await session.begin();
    for (const taker of takers) await session.execute(queries.releaseKey(taker));
    const made = await session.write(takers, queries.columns);
    if (made.length === takers.length) {
      await session.commit();
      return made;
    }
    await session.rollback();
    takers = takers.filter(({ id }) => made.includes(id));
  }
  return [];
}

async function unlessConflict<T>(driver: Driver, session: LogSession, change: Promise<T>): Promise<T | undefined> {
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
