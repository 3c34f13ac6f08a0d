import type { Bench, Measurement } from '../bench.js';
import type { Cell } from '../load.js';
import type { Contender, Options, Workload } from '../options.js';
import { median } from '../statistics.js';

const ONLY_SAGAS: Contender[] = ['dbos', 'restate'];

const LEFT_OUT: Partial<Record<Workload, Contender[]>> = {
  // With no local transactions, there is nothing to group and nothing for the baseline to do. There is one bank.
  empty: ['baseline', 'ungrouped', 'two-coordinators'],
  // A saga has no confirms, and DTM's is driven over HTTP only.
  saga: ['ungrouped', 'dtm-grpc'],
  workflow: ['ungrouped', 'dtm-grpc'],
};

export interface Comparison extends Measurement {
  readonly toBaseline?: number;
  readonly toOtherBuild?: number;
  readonly toDbos?: number;
  readonly toRestate?: number;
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
    const contenders = bench.options.contenders.filter((name) => takesPart(name, cell.workload));
    const rigs = await bench.rigs(contenders.map((contender) => ({ name: contender, contender, empty })));
    const measured = await bench.measure(rigs, cell);
    for (const one of measured) {
      results.push({
        ...one,
        toBaseline: ratio(one, measured, 'baseline'),
        toOtherBuild: ratio(one, measured, 'other-build'),
        toDbos: ratio(one, measured, 'dbos'),
        toRestate: ratio(one, measured, 'restate'),
        toDtm: ratio(one, measured, 'dtm'),
        p50ToDtm: ratio(one, measured, 'dtm', 'p50Ms'),
      });
    }
  }
  return results;
}

function takesPart(contender: Contender, workload: Workload): boolean {
  return ONLY_SAGAS.includes(contender)
    ? workload === 'saga' || workload === 'workflow'
    : !LEFT_OUT[workload]?.includes(contender);
}

/**
 * The machine's speed drifts, so each run is compared with the other's run in the same round, and the median is taken.
 * Of several whose names begin alike, the faster is used.
 */
function ratio(
  one: Measurement,
  all: readonly Measurement[],
  otherName: string,
  figure: 'perSecond' | 'p50Ms' = 'perSecond',
): number | undefined {
  const [other] = all
    .filter(({ name }) => name.startsWith(otherName))
    .sort((first, second) => second.perSecond.median - first.perSecond.median);
  return other && median(one.runs.map((run, round) => run[figure] / (other.runs[round]?.[figure] ?? NaN)));
}
