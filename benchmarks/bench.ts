import { type Cell, type Run, runLoad } from './load.js';
import type { Options } from './options.js';
import { Rig, type RigPlan } from './rig.js';
import { inTurn, median, type Spread, spreadOf } from './statistics.js';
import type { Store } from './store.js';

/** A rig that has rested must reconnect and fill its pools, and Node has dropped some of its optimised code. */
const REWARM_MAX_S = 6;

/** The medians of a rig's repeats in one cell. Memory is the highest. */
export interface Measurement extends Cell, Pick<Run, 'p50Ms' | 'p99Ms' | 'cpuMs' | 'commits' | 'peakMb'> {
  readonly engine: string;
  readonly name: string;
  readonly perSecond: Spread;
  readonly runs: readonly Run[];
}

export function progress(text: string): void {
  process.stderr.write(`${process.uptime().toFixed(0).padStart(4)} s  ${text}\n`);
}

/** The rigs on one store. Each is started once, and only one is awake at a time. */
export class Bench {
  readonly #rigs = new Map<string, Rig>();

  constructor(
    readonly store: Store,
    readonly options: Options,
  ) {}

  async rigs(plans: readonly RigPlan[]): Promise<Rig[]> {
    const started = await Promise.allSettled(plans.map((plan) => this.rig(plan)));
    return started.map((outcome) => {
      if (outcome.status === 'rejected') throw outcome.reason;
      return outcome.value;
    });
  }

  async rig(plan: RigPlan): Promise<Rig> {
    const key = JSON.stringify(plan);
    let rig = this.#rigs.get(key);
    if (!rig) {
      progress(`starting ${plan.name} on ${this.store.engine}`);
      this.#rigs.set(key, (rig = new Rig(plan, this.store, this.options)));
      await rig.start();
    }
    return rig;
  }

  /** The first warm-up is at full load whatever the cell, since one caller would leave the code unoptimised. */
  async warmUp(rig: Rig, cell: Cell): Promise<void> {
    const { warmup, accounts } = this.options;
    await rig.wake();
    if (warmup === 0) return;
    if (!rig.warm) await runLoad(rig, { ...cell, callers: 64 }, warmup, accounts);
    await runLoad(rig, cell, Math.min(warmup, REWARM_MAX_S), accounts);
    rig.warm = true;
  }

  async measure(rigs: readonly Rig[], cell: Cell): Promise<Measurement[]> {
    const { repeats, seconds, accounts } = this.options;
    const { engine } = this.store;
    const results = rigs.map((rig) => ({ rig, runs: [] as Run[] }));
    for (let repeat = 0; repeat < repeats; repeat++) {
      for (const { rig, runs } of inTurn(results, repeat)) {
        await this.warmUp(rig, cell);
        const run = await runLoad(rig, cell, seconds, accounts);
        await rig.rest();
        runs.push(run);
        const what = `${engine} ${cell.workload} ${cell.callers} ${cell.wait} ${repeat + 1}/${repeats}`;
        progress(`${what} ${rig.plan.name}: ${run.perSecond.toFixed(0)}/s, p50 ${run.p50Ms.toFixed(1)} ms`);
      }
    }
    return results.map(({ rig, runs }) => ({ engine, ...cell, name: rig.plan.name, ...summarise(runs), runs }));
  }

  async close(): Promise<void> {
    await Promise.all([...this.#rigs.values()].map((rig) => rig.close())).finally(() => this.store.close());
  }
}

function summarise(runs: readonly Run[]): Omit<Measurement, keyof Cell | 'engine' | 'name' | 'runs'> {
  const commits = runs.flatMap((run) => run.commits ?? []);
  const byProcess = (figure: 'cpuMs' | 'peakMb', combine: (values: number[]) => number): Record<string, number> =>
    Object.fromEntries(
      Object.keys(runs[0]?.[figure] ?? {}).map((role) => [
        role,
        combine(runs.flatMap((run) => run[figure][role] ?? [])),
      ]),
    );
  return {
    perSecond: spreadOf(runs.map((run) => run.perSecond)),
    p50Ms: median(runs.map((run) => run.p50Ms)),
    p99Ms: median(runs.map((run) => run.p99Ms)),
    cpuMs: byProcess('cpuMs', median),
    commits: commits.length > 0 ? median(commits) : undefined,
    peakMb: byProcess('peakMb', (values) => Math.max(...values)),
  };
}
