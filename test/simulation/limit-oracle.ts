// Gives a run its `concurrency` and `rate`, and judges them by when handlers start and end.
import { RetryLater } from '../../packages/service/index.js';
import type { Process } from './scheduler.js';
import type { World } from './world.js';

interface Run {
  readonly line: string;
  readonly process: Process;
  readonly startMs: number;
  hasEnded: boolean;
}

export interface LimitTimes {
  readonly leaseMs: number;
  /** A handler that runs for longer has lost its place. */
  readonly timeoutMs: number;
}

export class LimitOracle {
  readonly limits: { concurrency?: number; rate?: { max: number; perMs: number } };
  readonly hasValues: boolean;
  readonly #world: World;
  readonly #times: LimitTimes;
  readonly #runs: Run[] = [];
  /** Few, since each is an answer, which clears work that has been killing its process of suspicion. */
  #asksLeft = 2;

  constructor(world: World, times: LimitTimes) {
    const { chance } = (this.#world = world);
    const concurrency = chance.pick([1, 1, 2]);
    const rate = { max: chance.pick([1, 2, 3]), perMs: chance.pick([30, 150, 600]) };
    this.limits = chance.pick([{ concurrency }, { rate }, { concurrency, rate }]);
    this.hasValues = chance.happens(0.4);
    this.#times = times;
  }

  /** Runs a limited handler, or now and then asks for later instead. Those with the same `line` share the limits. */
  async watch<T>(line: string, process: Process, handler: () => Promise<T>): Promise<T> {
    if (!process.alive) return handler();
    const { chance, scheduler } = this.#world;
    const run = { line, process, startMs: scheduler.nowMs, hasEnded: false };
    this.#judge(run);
    this.#runs.push(run);
    try {
      if (this.#asksLeft === 0 || !chance.happens(0.15)) return await handler();
      this.#asksLeft--;
      this.#world.saw('handler asked to run later');
      throw new RetryLater({ afterMs: chance.scale(1, 300) });
    } finally {
      run.hasEnded = true;
    }
  }

  #judge({ line, startMs: nowMs }: Run): void {
    const world = this.#world;
    const { concurrency = Infinity, rate = { max: Infinity, perMs: 0 } } = this.limits;
    const { leaseMs, timeoutMs } = this.#times;
    const earlier = this.#runs.filter((run) => run.line === line);
    const started = earlier.filter(({ startMs }) => nowMs - startMs < rate.perMs).length + 1;
    if (started > rate.max) world.violate('25 limits hold', `${started} of ${line} started within ${rate.perMs} ms`);
    // Under faults a lease may run out, but none can before the first of them has had its length.
    if (!world.calm && nowMs >= leaseMs) return;
    const isRunning = (run: Run): boolean => !run.hasEnded && run.process.alive && nowMs - run.startMs < timeoutMs;
    const running = earlier.filter(isRunning).length + 1;
    if (running > concurrency) world.violate('25 limits hold', `${running} of ${line} are running at once`);
    if (running === concurrency || started === rate.max) world.saw('limit reached');
  }
}
