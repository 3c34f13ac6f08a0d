import { messageOf } from '../../kit/errors.js';
import type { LocalRun } from '../database/local-runner.js';
import type { LocalTransaction } from '../database/port.js';
import type { Service, Storage } from '../service.js';
import { type Barrier, type BranchRef, PLAIN_RECORD, type TryEntry } from './barrier.js';

type LocalWork<Tx, T> = (local: LocalTransaction<Tx>) => Promise<T>;

/** What differs between an action's try and a saga's step. */
export interface RunTerms extends Pick<LocalRun, 'queue' | 'returnable' | 'what' | 'overdue' | 'mayRerun'> {
  readonly branch: BranchRef;
  /** On the monotonic clock. It is asked afresh, because a try learns it when its branch is logged. */
  deadlineMs(): number;
  /** How long a local transaction that only reads or records may take. */
  readonly recordingMs: number;
  /** Warns that the end of an external run could not be recorded, and why. */
  endNotRecorded(why: string): void;
}

/**
 * One run of a try or a step behind the barrier. A local run is one local transaction: `runLocal`. An external one
 * cannot be rolled back, so it has two, before and after its body: `beginExternal`, and then `endExternal` or `giveUpExternal`.
 */
export class BarrierRun<Tx> {
  readonly service: Service<Tx>;
  readonly barrier: Barrier;
  readonly branch: BranchRef;
  readonly #storage: Storage<Tx>;
  readonly #terms: RunTerms;

  constructor(service: Service<Tx>, storage: Storage<Tx>, terms: RunTerms) {
    this.service = service;
    this.barrier = storage.barrier;
    this.branch = terms.branch;
    this.#storage = storage;
    this.#terms = terms;
  }

  get deadlineMs(): number {
    return this.#terms.deadlineMs();
  }

  isOverdue(graceMs = 0): boolean {
    return this.service.environment.clock.monotonicMs() >= this.deadlineMs + graceMs;
  }

  overdue(): Error {
    return this.#terms.overdue();
  }

  beforeDeadline<T>(work: LocalWork<Tx, T>): Promise<T> {
    const { queue, returnable } = this.#terms;
    return this.#transact({ queue, returnable, deadlineMs: this.deadlineMs }, work);
  }

  /** What only reads or records is not bound by the run's deadline. A step's does not queue behind its runs. */
  recording<T>(work: LocalWork<Tx, T>): Promise<T> {
    const { queue, recordingMs } = this.#terms;
    const deadlineMs = this.service.environment.clock.monotonicMs() + recordingMs;
    return this.#transact({ queue: queue.kind === 'step' ? { ...queue, kind: 'upkeep' } : queue, deadlineMs }, work);
  }

  /** Runs `body` only if the barrier has not seen this branch, and keeps the bytes of its result for any repeat. */
  async runLocal<Stored extends { readonly bytes: Uint8Array }>(
    local: LocalTransaction<Tx>,
    body: () => Promise<Stored>,
  ): Promise<{ readonly kind: 'ran'; readonly stored: Stored } | TryEntry> {
    const entry = await this.barrier.enterTry(local, this.branch, false);
    if (entry.kind !== 'first') return entry;
    const stored = await body();
    if (stored.bytes !== PLAIN_RECORD) await this.barrier.recordTry(local, this.branch, stored.bytes);
    return { kind: 'ran', stored };
  }

  /**
   * Commits the start before the body runs, so that even a crash leaves it known that the body may have acted.
   * `beforeRerun` shares that commit if an earlier run began and has not succeeded.
   */
  async beginExternal(beforeRerun?: LocalWork<Tx, void>): Promise<{ readonly kind: 'begun' } | TryEntry> {
    const entry = await this.beforeDeadline(async (local) => {
      const entered = await this.barrier.enterTry(local, this.branch, true);
      if (entered.kind === 'unfinished') await beforeRerun?.(local);
      return entered;
    });
    return entry.kind === 'first' || entry.kind === 'unfinished' ? { kind: 'begun' } : entry;
  }

  /** Gives what now stands, which may be another run's success, or a cancel. */
  endExternal(record: Uint8Array | undefined): Promise<TryEntry | undefined> {
    return this.recording((local) => this.barrier.endExternalTry(local, this.branch, record));
  }

  /** Ends a run that has failed. It never rejects, so that the run's own error is the one reported. */
  giveUpExternal(): Promise<TryEntry | undefined> {
    return this.endExternal(undefined).catch((error: unknown) => {
      this.warnEndNotRecorded(error);
      return undefined;
    });
  }

  warnEndNotRecorded(error: unknown): void {
    this.#terms.endNotRecorded(messageOf(error));
  }

  #transact<T>(turn: Pick<LocalRun, 'queue' | 'returnable' | 'deadlineMs'>, work: LocalWork<Tx, T>): Promise<T> {
    const { what, overdue, mayRerun } = this.#terms;
    const { transactionId } = this.branch;
    return this.#storage.runner.run({ ...turn, what, transactionId, overdue, mayRerun }, work);
  }
}
