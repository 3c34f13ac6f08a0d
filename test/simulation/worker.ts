// A child process that runs its share of the seeds, and stops at the first failure.
import type { Hits } from './coverage.js';
import { type Run, runSeed } from './run.js';
import { isMessageSeed, isWorkflowSeed, MESSAGE_SEED_STRIDE } from './world.js';

const SEEDS_WITH = { messages: isMessageSeed, workflows: isWorkflowSeed };

export interface Share {
  readonly from: number;
  readonly until: number;
  /** It runs the seeds that are dealt to this one of so many workers. */
  readonly worker: number;
  readonly workers: number;
  readonly only: keyof typeof SEEDS_WITH | undefined;
}

export interface Tally {
  readonly hits: Hits;
  seeds: number;
  events: number;
  simulatedMs: number;
  cpuMs: number;
  failure?: Run & { readonly seed: number };
}

async function runShare({ from, until, worker, workers, only }: Share): Promise<Tally> {
  const tally: Tally = { hits: new Map(), seeds: 0, events: 0, simulatedMs: 0, cpuMs: 0 };
  for (let seed = from; seed < until && !tally.failure; seed++) {
    // Dealt in blocks, so that each worker gets as many of the costlier kinds of seed.
    if (Math.floor(seed / MESSAGE_SEED_STRIDE) % workers !== worker) continue;
    if (only && !SEEDS_WITH[only](seed)) continue;
    const run = await runSeed(seed, tally.hits);
    tally.seeds++;
    tally.events += run.events;
    tally.simulatedMs += run.simulatedMs;
    if (run.violation) tally.failure = { ...run, seed };
  }
  const { user, system } = process.cpuUsage();
  tally.cpuMs = (user + system) / 1_000;
  return tally;
}

// Most of the cost of an error is its stack, and runs make many.
Error.stackTraceLimit = 0;
process.once('disconnect', () => process.exit());
process.once('message', (share: Share) => void runShare(share).then((tally) => process.send?.(tally)));
