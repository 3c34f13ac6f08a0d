import { type Bench, progress } from '../bench.js';
import { post } from '../http.js';
import { nextTransfer } from '../load.js';
import type { Rig } from '../rig.js';
import { inTurn, median } from '../statistics.js';
import { memoryMb } from '../usage.js';

const SHORT_STEPS = 100;
const CELL = { workload: 'workflow', wait: 'settled', callers: 1 } as const;

export interface StepCost {
  readonly engine: string;
  readonly steps: number;
  readonly msPerStep: number;
  /** The median of each round's ratio to the short runs. */
  readonly toShort: number;
  readonly coordinatorPeakMb: number | undefined;
  readonly servicePeakMb: number | undefined;
}

/** One workflow at a time debits and credits in a loop. Each round has one long run, and as many steps in short ones. */
export async function longRun(bench: Bench): Promise<StepCost[]> {
  const { steps: longSteps, repeats } = bench.options;
  const rig = await bench.rig({ name: 'long-run', contender: 'tercet', empty: false });
  const sizes = [SHORT_STEPS, longSteps].map((steps) => ({ steps, rounds: [] as number[] }));
  try {
    await bench.warmUp(rig, CELL);
    for (let round = 0; round < repeats; round++) {
      for (const { steps, rounds } of inTurn(sizes, round)) {
        rounds.push(await timeSteps(bench, rig, steps, Math.ceil(longSteps / steps)));
        progress(`${steps} steps: ${rounds.at(-1)?.toFixed(2)} ms each`);
      }
    }
  } catch (error) {
    throw rig.explain(error);
  }
  return sizes.map(({ steps, rounds }) => ({
    engine: bench.store.engine,
    steps,
    msPerStep: median(rounds),
    toShort: median(rounds.map((ms, round) => ms / (sizes[0]?.rounds[round] ?? NaN))),
    coordinatorPeakMb: memoryMb(rig.pids.coordinator ?? NaN, 'VmHWM'),
    servicePeakMb: memoryMb(rig.pids.bankA ?? NaN, 'VmHWM'),
  }));
}

async function timeSteps({ options }: Bench, rig: Rig, steps: number, runs: number): Promise<number> {
  const times = Math.ceil(steps / 2);
  const startMs = performance.now();
  for (let run = 0; run < runs; run++) {
    const transfer = { ...nextTransfer(CELL, options.accounts), amount: 1 };
    await post(rig.bankA, '/workflow/each', { ...transfer, times });
    rig.books.record({ ...transfer, amount: times });
  }
  const elapsedMs = performance.now() - startMs;
  await rig.books.check();
  return elapsedMs / (runs * times * 2);
}
