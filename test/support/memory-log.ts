import {
  type ChainSource,
  type Delta,
  type DeltaRange,
  readWithDeltas,
  WHOLE_MAX_CHARS,
} from '../../packages/coordinator/store/chains.js';
import type {
  KnownStates,
  ListFilter,
  Log,
  LogRecord,
  LogWrite,
  QueuedWork,
  ScanOrder,
} from '../../packages/coordinator/store/port.js';
import { checkWrites, FINISHED, wholeMs } from '../../packages/coordinator/store/records.js';
import type { Clock } from '../../packages/kit/environment.js';
import type { TransactionSummary } from '../../packages/model/rpc/index.js';

interface Row extends LogWrite {
  readonly origin: NonNullable<LogWrite['origin']>;
}

/**
 * A log with no I/O, timers or chance, whose clock is `clock.wallMs()`. Each method takes effect when it is called,
 * though a read fetches deltas a moment later. Closing keeps the data, so coordinators can share one instance as they would a database.
 */
export class MemoryLog implements Log, ChainSource {
  switched = true;
  readonly wholeMaxChars = WHOLE_MAX_CHARS;
  readonly #clock: Clock;
  readonly #logId: string;
  readonly #rows = new Map<string, Row>();
  readonly #deltas = new Map<string, Delta[]>();
  readonly #keyHolders = new Map<string, string>();

  constructor(clock: Clock, logId = '0123456789abcdef') {
    this.#clock = clock;
    this.#logId = logId;
  }

  open(): Promise<{ logId: string; warnings: string[] }> {
    return Promise.resolve({ logId: this.#logId, warnings: [] });
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  checkSwitched(): Promise<boolean> {
    return Promise.resolve(this.switched);
  }

  now(): Promise<number> {
    return Promise.resolve(this.#nowMs());
  }

  read(ids: readonly string[], stateMaxBytes?: number, known?: KnownStates): Promise<LogRecord[]> {
    return readWithDeltas(this, ids, stateMaxBytes, known);
  }

  readDeltas(ranges: readonly DeltaRange[]): Promise<Delta[]> {
    const within = ({ id, fromVersion, toVersion }: DeltaRange): Delta[] =>
      (this.#deltas.get(id) ?? []).filter(({ version }) => version >= fromVersion && version <= toVersion);
    return Promise.resolve(ranges.flatMap(within));
  }

  readRows(ids: readonly string[], stateMaxBytes = Infinity): Promise<LogRecord[]> {
    const fetched = (state: string): string => (Buffer.byteLength(state) <= stateMaxBytes ? state : '');
    return Promise.resolve(this.#rowsOf(ids).map(({ id, version, state }) => ({ id, version, state: fetched(state) })));
  }

  findKeys(keys: readonly { service: string; key: string }[]): Promise<(string | undefined)[]> {
    return Promise.resolve(keys.map(({ service, key }) => this.#keyHolders.get(keyName(service, key))));
  }

  write(writes: readonly LogWrite[]): Promise<Set<string>> {
    return new Promise((resolve) => {
      checkWrites(writes);
      resolve(new Set(writes.filter((write) => this.#make(write)).map(({ id }) => id)));
    });
  }

  findDue(kinds: readonly string[], limit: number, order: ScanOrder): Promise<{ nowMs: number; ids: string[] }> {
    const nowMs = this.#nowMs();
    const rows = [...this.#rows.values()].filter((row) => !isFinished(row) && kinds.includes(row.origin.kind));
    return Promise.resolve({ nowMs, ids: takeDue(rows, nowMs, limit, order) });
  }

  findQueued(
    queues: readonly { queue: string; limit: number }[],
    nowMs: number,
    order: ScanOrder,
  ): Promise<QueuedWork[]> {
    const entries = [...this.#rows.values()].flatMap(({ id, queues = [] }) => queues.map((each) => ({ id, ...each })));
    return Promise.resolve(
      queues.flatMap(({ queue, limit }) => {
        const queued = entries.filter((entry) => entry.queue === queue);
        return takeDue(queued, Math.floor(nowMs), limit, order).map((transactionId) => ({ queue, transactionId }));
      }),
    );
  }

  findUnfinished(ids: readonly string[]): Promise<string[]> {
    return Promise.resolve(this.#rowsOf(ids).flatMap((row) => (isFinished(row) ? [] : [row.id])));
  }

  list({ status, stuckOnly, before, limit }: ListFilter): Promise<TransactionSummary[]> {
    const rows = [...this.#rows.values()]
      .filter((row) => (status === undefined || row.status === status) && (before === undefined || row.id < before))
      .filter((row) => !stuckOnly || (row.stuck && !isFinished(row)))
      .sort((first, second) => (first.id < second.id ? 1 : -1));
    return Promise.resolve(rows.slice(0, limit).map(summaryOf));
  }

  purge(beforeMs: number, limit: number): Promise<number> {
    const finished = [...this.#rows.values()].filter(isFinished);
    const rows = this.#rowsOf(takeDue(finished, wholeMs(beforeMs) - 1, limit, 'oldest'));
    for (const { id, origin } of rows) {
      this.#rows.delete(id);
      if (origin.key === undefined) continue;
      const name = keyName(origin.service, origin.key);
      if (this.#keyHolders.get(name) === id) this.#keyHolders.delete(name);
    }
    return Promise.resolve(rows.length);
  }

  #nowMs(): number {
    return Math.floor(this.#clock.wallMs());
  }

  #rowsOf(ids: readonly string[]): Row[] {
    return [...new Set(ids)].flatMap((id) => this.#rows.get(id) ?? []);
  }

  #make(write: LogWrite): boolean {
    const stored = this.#rows.get(write.id);
    const origin = stored?.origin ?? write.origin;
    if (!origin || write.version !== (stored?.version ?? 0) + 1) return false;
    if (!stored && origin.key !== undefined) {
      const name = keyName(origin.service, origin.key);
      const holder = this.#keyHolders.get(name);
      if (holder !== undefined && holder !== origin.takesKeyFrom) return false;
      this.#keyHolders.set(name, write.id);
    }
    this.#rows.set(write.id, { ...write, origin, queues: write.queues ?? stored?.queues });
    const { id, version, delta } = write;
    if (write.dropsDeltas) this.#deltas.delete(id);
    if (delta === undefined) return true;
    if (!this.#deltas.has(id)) this.#deltas.set(id, []);
    this.#deltas.get(id)?.push({ id, version, body: delta });
    return true;
  }
}

function keyName(service: string, key: string): string {
  return JSON.stringify([service, key]);
}

function isFinished({ status }: Row): boolean {
  return FINISHED.includes(status);
}

function takeDue(items: { id: string; dueMs: number }[], nowMs: number, limit: number, order: ScanOrder): string[] {
  const due = items.filter(({ dueMs }) => wholeMs(dueMs) <= nowMs).sort((first, second) => first.dueMs - second.dueMs);
  return (order === 'oldest' ? due : due.reverse()).slice(0, Math.max(limit, 0)).map(({ id }) => id);
}

function summaryOf({ id, status, stuck, origin: { kind, service, key, createdMs } }: Row): TransactionSummary {
  return { transactionId: id, kind, service, ...(key !== undefined && { key }), status, stuck, createdMs };
}
