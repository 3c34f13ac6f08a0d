import type { Bench, Measurement } from '../bench.js';
import type { Cell } from '../load.js';
import type { Contender, Options, Workload } from '../options.js';

const LEFT_OUT: Partial<Record<Workload, Contender[]>> = {
  // With no local transactions, there is nothing to group and nothing for the baseline to do.
  empty: ['baseline', 'ungrouped'],
  // A saga has no confirms, and DTM's is driven over HTTP only.
  saga: ['ungrouped', 'dtm-grpc'],
};

export interface Comparison extends Measurement {
  /** Ratios of median rates. Where DTM ran on both its interfaces, the better of them is used. */
  readonly toBaseline?: number;
  readonly toDtm?: number;
  readonly p50ToDtm?: number;
  readonly toEmptyLog?: number;
}

export function cellsOf({ workloads, callers: counts, wait: waits }: Options): Cell[] {
  return workloads.flatMap((workload) =>
    counts.flatMap((callers) => waits.map((wait) => ({ workload, callers, wait }))),
  );
}

export async function compare(bench: Bench): Promise<Comparison[]> {
  const results: Comparison[] = [];
  for (const cell of cellsOf(bench.options)) {
    const empty = cell.workload === 'empty';
    const contenders = bench.options.contenders.filter((name) => !LEFT_OUT[cell.workload]?.includes(name));
    const rigs = await bench.rigs(contenders.map((contender) => ({ name: contender, contender, empty })));
    const measured = await bench.measure(rigs, cell);
    const baseline = measured.find(({ name }) => name === 'baseline');
    const dtms = measured.filter(({ name }) => name.startsWith('dtm'));
    for (const one of measured) {
      const rate = one.perSecond.median;
      results.push({
        ...one,
        ...(baseline && { toBaseline: rate / baseline.perSecond.median }),
        ...(dtms.length > 0 && {
          toDtm: rate / Math.max(...dtms.map(({ perSecond }) => perSecond.median)),
          p50ToDtm: one.p50Ms / Math.min(...dtms.map(({ p50Ms }) => p50Ms)),
        }),
      });
    }
  }
  return results;
}
