import { type Bench, progress } from '../bench.js';
import { runLoad } from '../load.js';
import { median } from '../statistics.js';
import { memoryMb } from '../usage.js';
import { cellsOf } from './compare.js';

const SAMPLES = 240;
/** The balances are checked, and progress is shown, after each part. */
const PARTS = 20;
/** The collector's own swings stay below this. */
const FLAT_GROWTH_MAX = 0.05;

export interface Soak {
  readonly engine: string;
  readonly workload: string;
  readonly transfers: number;
  readonly peakMb: number | undefined;
  /** From the median of the second quarter to that of the last. The first quarter is the heap finding its size. */
  readonly growthMb: number;
  readonly flat: boolean;
  /** The coordinator's resident memory, at even intervals. */
  readonly samplesMb: number[];
}

export function judgeFlatness(samplesMb: readonly number[]): Pick<Soak, 'growthMb' | 'flat'> {
  const quarter = (index: number): number =>
    median(samplesMb.slice((samplesMb.length * index) / 4, (samplesMb.length * (index + 1)) / 4));
  const growthMb = quarter(3) - quarter(1);
  return { growthMb, flat: growthMb <= quarter(1) * FLAT_GROWTH_MAX };
}

export async function soak(bench: Bench): Promise<Soak[]> {
  const { minutes, accounts } = bench.options;
  const results: Soak[] = [];
  for (const cell of cellsOf(bench.options)) {
    const rig = await bench.rig({ name: 'soak', contender: 'tercet', empty: cell.workload === 'empty' });
    const pid = rig.pids.coordinator ?? NaN;
    if (memoryMb(pid, 'VmRSS') === undefined) throw new Error('The soak reads memory from /proc, so it needs Linux.');
    await bench.warmUp(rig, cell);
    const samplesMb: number[] = [];
    const sampler = setInterval(() => samplesMb.push(memoryMb(pid, 'VmRSS') ?? NaN), (minutes * 60_000) / SAMPLES);
    let transfers = 0;
    try {
      for (let part = 1; part <= PARTS; part++) {
        const run = await runLoad(rig, cell, (minutes * 60) / PARTS, accounts);
        transfers += run.transfers;
        progress(`soak ${part}/${PARTS}: ${run.perSecond.toFixed(0)}/s, ${samplesMb.at(-1)?.toFixed(0)} MB`);
      }
    } finally {
      clearInterval(sampler);
    }
    await rig.rest();
    const figures = { transfers, peakMb: memoryMb(pid, 'VmHWM'), ...judgeFlatness(samplesMb), samplesMb };
    results.push({ engine: bench.store.engine, workload: cell.workload, ...figures });
  }
  return results;
}
