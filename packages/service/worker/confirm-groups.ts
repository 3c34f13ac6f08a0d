import type { Clock } from '../../kit/environment.js';
import { classifyFailure } from '../../sql/failures.js';
import { PutBack } from '../database/local-runner.js';
import type { Executor } from './executor.js';
import type { WorkerJob } from './job.js';

const GROUP_MAX_JOBS = 32;
/** A group holds the locks of all its members until it ends, so it must be brief. */
const GROUP_MAX_MS = 500;
/** Whatever arrives while a group runs goes into the next. Only a full one starts beside it, up to this many. */
const GROUPS_AT_ONCE = 4;
/** After a group that was slow, deadlocked or changed its session, the action's confirms run alone for this long. */
const REST_MS = 5_000;

export interface GroupPorts<Tx> {
  readonly clock: Clock;
  readonly executor: Executor<Tx>;
  /** Runs the job by itself and answers for it. Never rejects. */
  runAlone(job: WorkerJob<Tx>): Promise<void>;
  committed(job: WorkerJob<Tx>): void;
  putBack(job: WorkerJob<Tx>): void;
  /** Whether any group might now have a member that waits for a locked row. */
  meetsLocks(): boolean;
}

/** Shares one local commit among the confirms of one action. A group that fails costs its members no attempt. */
export class ConfirmGroups<Tx> {
  readonly #ports: GroupPorts<Tx>;
  readonly #waiting: WorkerJob<Tx>[] = [];
  #running = 0;
  #restUntilMs = -Infinity;

  constructor(ports: GroupPorts<Tx>) {
    this.#ports = ports;
  }

  add(job: WorkerJob<Tx>): void {
    this.#waiting.push(job);
  }

  startWaiting(): void {
    const { clock } = this.#ports;
    const isResting = clock.monotonicMs() < this.#restUntilMs || this.#ports.meetsLocks();
    if (isResting) this.#runEachAlone(this.#waiting.splice(0));
    while (this.#running < GROUPS_AT_ONCE && this.#waiting.length >= (this.#running === 0 ? 1 : GROUP_MAX_JOBS)) {
      this.#running++;
      let counted = true;
      const makeRoom = (): void => {
        cancelTimer();
        if (counted) this.#running--;
        counted = false;
        this.startWaiting();
      };
      // A lone confirm may take its time, but must not keep the others waiting.
      const cancelTimer = clock.after(GROUP_MAX_MS, makeRoom);
      void this.#run(this.#waiting.splice(0, GROUP_MAX_JOBS)).then(makeRoom);
    }
  }

  async #run(jobs: WorkerJob<Tx>[]): Promise<void> {
    // Arguments usually name the row, so this gives every group the same lock order.
    const [first, ...others] = jobs.sort((a, b) => Buffer.compare(a.work.payload, b.work.payload));
    if (!first) return;
    if (others.length === 0) return this.#ports.runAlone(first);
    try {
      await this.#ports.executor.runTogether([first, ...others], GROUP_MAX_MS, () => this.#rest());
    } catch (error) {
      if (error instanceof PutBack) return jobs.forEach((job) => this.#ports.putBack(job));
      if (classifyFailure(error) === 'deadlock') this.#rest();
      return this.#runEachAlone(jobs);
    }
    for (const job of jobs) this.#ports.committed(job);
  }

  #runEachAlone(jobs: readonly WorkerJob<Tx>[]): void {
    for (const job of jobs) void this.#ports.runAlone(job);
  }

  #rest(): void {
    this.#restUntilMs = this.#ports.clock.monotonicMs() + REST_MS;
  }
}
