// `npm run simulate`. Exits with 1 if an invariant is violated, and with 2 if the run fails in any other way.
import { fork } from 'node:child_process';
import { Command, InvalidArgumentError } from 'commander';
import { formatHits, type Hits, neverHit } from './coverage.js';
import { isAboutMessages } from './messages/coverage.js';
import type { Run } from './run.js';
import type { Share, Tally } from './worker.js';
import { isAboutWorkflows } from './workflows/coverage.js';

const QUICK_SEEDS = 4_200;
const SEED_MAX = 2 ** 31;

function wholeNumber(low: number, high: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= low && Number(text) <= high) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${low} to ${high}.`);
  };
}

/** Prints the seed's trace and verdict, and returns the exit code. `first` is how it went without a trace. */
async function show(seed: number, first?: Run): Promise<number> {
  const { replay } = await import('./run.js');
  const { trace, violation, events } = await replay(seed);
  console.log(`${trace}\n`);
  if (first && (first.events !== events || first.violation?.message !== violation?.message)) {
    console.log(
      `Seed ${seed} failed (${first.violation?.message}), and its replay differs: the run is not deterministic.`,
    );
    return 2;
  }
  if (!violation) {
    console.log(`Seed ${seed} passed, in ${events} events.`);
    return 0;
  }
  const { invariant, message } = violation;
  console.log(invariant ? `VIOLATED ${invariant}: ${message}` : `The simulation itself failed: ${message}`);
  console.log(`Seed ${seed} failed. Replay it with: npm run simulate -- --seed ${seed}`);
  return invariant ? 1 : 2;
}

/** Ends early at the first failure. */
function runShares(shares: readonly Share[]): Promise<Tally[]> {
  // Nearly all garbage dies with its seed, and helper threads would only compete with the other workers.
  const execArgv = [
    ...process.execArgv,
    '--min-semi-space-size=64',
    '--max-semi-space-size=64',
    '--single-threaded-gc',
  ];
  const workers = shares.map(() =>
    fork(new URL('worker.ts', import.meta.url), { serialization: 'advanced', execArgv }),
  );
  return new Promise<Tally[]>((resolve, reject) => {
    const tallies: Tally[] = [];
    workers.forEach((worker, index) => {
      worker.once('exit', (code, signal) => reject(new Error(`A worker ended with ${signal ?? code}`)));
      worker.once('message', (tally: Tally) => {
        if (tallies.push(tally) === shares.length || tally.failure) resolve(tallies);
      });
      worker.send(shares[index] as Share);
    });
  }).finally(() => workers.forEach((worker) => worker.kill()));
}

async function runMany(from: number, seeds: number, workers: number, only: Share['only']): Promise<number> {
  const startMs = performance.now();
  const shares = Array.from({ length: workers }, (_, worker) => ({
    from,
    until: from + seeds,
    worker,
    workers,
    only,
  }));
  const tallies = await runShares(shares);
  const failure = tallies.find((tally) => tally.failure)?.failure;
  if (failure) return show(failure.seed, failure);

  const hits: Hits = new Map();
  for (const tally of tallies) for (const [name, count] of tally.hits) hits.set(name, (hits.get(name) ?? 0) + count);
  const sum = (field: 'seeds' | 'events' | 'simulatedMs' | 'cpuMs'): number =>
    tallies.reduce((total, tally) => total + tally[field], 0);
  console.log(`${formatHits(hits)}\n`);
  console.log(
    `${sum('seeds')} seeds from ${from} kept every invariant: ${sum('events')} events and ` +
      `${(sum('simulatedMs') / 3_600_000).toFixed(1)} simulated hours in ${((performance.now() - startMs) / 1_000).toFixed(1)} s, ` +
      `${(sum('cpuMs') / sum('seeds')).toFixed(1)} ms of CPU a seed.`,
  );
  const missed = neverHit(hits).filter(
    (name) => !only || { messages: isAboutMessages, workflows: isAboutWorkflows }[only](name),
  );
  if (missed.length === 0) return 0;
  console.log(`Never hit, so not tested: ${missed.join('; ')}. Run more seeds, or mend the simulation.`);
  return 2;
}

const { seed, seeds, from, workers, messages, workflows } = new Command('npm run simulate --')
  .description('Runs the coordinator and the runtime on a simulated clock, network and storage, under faults.')
  .option('--seeds <count>', 'how many seeds to run', wholeNumber(1, SEED_MAX), QUICK_SEEDS)
  .option('--from <seed>', 'the first of them', wholeNumber(0, SEED_MAX), 1)
  .option('--workers <count>', 'how many processes share them', wholeNumber(1, 256), 1)
  .option('--messages', 'of those seeds, run only the ones with messages', false)
  .option('--workflows', 'or only the ones with workflows', false)
  .option('--seed <seed>', 'replay one seed, and print its trace', wholeNumber(0, 2 * SEED_MAX))
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse()
  .opts<{ seed?: number; seeds: number; from: number; workers: number; messages: boolean; workflows: boolean }>();
const only = messages ? 'messages' : workflows ? 'workflows' : undefined;

process.exitCode = await (seed === undefined ? runMany(from, seeds, workers, only) : show(seed)).catch(
  (error: unknown) => {
    console.error(error);
    return 2;
  },
);
