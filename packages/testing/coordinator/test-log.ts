import { loadDriver } from '../../coordinator/store/index.js';
import type { LogWrite } from '../../coordinator/store/port.js';
import { FINISHED } from '../../coordinator/store/records.js';
import { SqlLog } from '../../coordinator/store/sql-log.js';
import type { Driver } from '../../coordinator/store/driver.js';
import type { Clock } from '../../kit/environment.js';
import type { Status } from '../../model/rpc/index.js';

interface Unfinished {
  readonly status: Status;
  /** When its queued work is due. These are on the log's clock. */
  readonly queuedMs: readonly number[];
  /** On the monotonic clock. */
  readonly lookAtMs: number;
  cancelTimer(): void;
}

export interface TestLogPorts {
  /** Loading a transaction is what moves it on. */
  load(transactionId: string): void;
  written(): void;
}

/** The SQLite log in memory, on the test's clock. It has each transaction loaded when due, not at the next poll. */
export class TestLog extends SqlLog {
  readonly #clock: Clock;
  readonly #ports: TestLogPorts;
  readonly #unfinished = new Map<string, Unfinished>();

  constructor(clock: Clock, ports: TestLogPorts) {
    super('the test kit', () => driverOn(clock));
    this.#clock = clock;
    this.#ports = ports;
  }

  get nextDueMs(): number {
    const nowMs = this.#clock.monotonicMs();
    let nextMs = Infinity;
    for (const { lookAtMs } of this.#unfinished.values()) if (lookAtMs > nowMs) nextMs = Math.min(nextMs, lookAtMs);
    return nextMs;
  }

  nextDueOf(transactionId: string): number {
    return this.#unfinished.get(transactionId)?.lookAtMs ?? Infinity;
  }

  /** `undefined` once it is finished. */
  statusOf(transactionId: string): Status | undefined {
    return this.#unfinished.get(transactionId)?.status;
  }

  loadQueued(): void {
    for (const [id, { queuedMs }] of this.#unfinished) if (queuedMs.length > 0) this.#ports.load(id);
  }

  /** Without the warning that it is not durable. */
  override async open(): Promise<{ logId: string; warnings: string[] }> {
    return { ...(await super.open()), warnings: [] };
  }

  override async write(writes: readonly LogWrite[]): Promise<Set<string>> {
    const made = await super.write(writes);
    for (const write of writes) if (made.has(write.id)) this.#follow(write);
    this.#ports.written();
    return made;
  }

  #follow({ id, status, dueMs, queues }: LogWrite): void {
    const before = this.#unfinished.get(id);
    before?.cancelTimer();
    this.#unfinished.delete(id);
    if (FINISHED.includes(status)) return;
    const queuedMs = queues?.map((entry) => entry.dueMs) ?? before?.queuedMs ?? [];
    const nowMs = this.#clock.wallMs();
    const delayMs = Math.min(...[dueMs, ...queuedMs].filter((atMs) => atMs > nowMs)) - nowMs;
    const cancelTimer = this.#clock.after(delayMs, () => this.#ports.load(id));
    this.#unfinished.set(id, { status, queuedMs, lookAtMs: this.#clock.monotonicMs() + delayMs, cancelTimer });
  }
}

async function driverOn(clock: Clock): Promise<Driver> {
  const driver = await loadDriver({ engine: 'sqlite', path: ':memory:', label: 'sqlite::memory:' });
  return { ...driver, dialect: { ...driver.dialect, logNowMs: () => String(clock.wallMs()) } };
}
