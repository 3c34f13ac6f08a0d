// Exits with 0 if every check passed, 1 on a violation, and 2 if the run could not be completed.
import { randomInt } from 'node:crypto';
import { constants } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import { audit } from './audit.js';
import { Cluster } from './cluster.js';
import { Load } from './load.js';
import { Random } from './random.js';
import { printTotals, printViolations } from './report.js';
import { SCENARIOS } from './scenarios.js';
import { startStore, STORE_NAMES, type StoreName } from './stores.js';

const QUOTED_OUTPUT_CHARS = 1_000;

interface Flags {
  store: StoreName;
  scenario: keyof typeof SCENARIOS;
  seed: number;
  duration: number;
  transfers: number;
  faults: number;
  faultInterval: number;
  callers: number;
  settle: number;
  verbose: boolean;
}

const atLeast = (least: number) => (text: string) => {
  if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
  throw new InvalidArgumentError(`Give a whole number, ${least} or more.`);
};

const flags = new Command('npm run chaos --')
  .description('Runs three coordinators and four bank processes under load and faults, and then checks the books.')
  .addOption(new Option('--store <name>', 'for the log and the banks').choices(STORE_NAMES).default('sqlite'))
  .addOption(
    new Option('--scenario <name>', 'failover times the loss of a coordinator, three times, at default settings')
      .choices(Object.keys(SCENARIOS))
      .default('faults'),
  )
  .option('--seed <n>', 'fixes the random choices, though not the timing', atLeast(0), randomInt(2 ** 31))
  .option('--duration <seconds>', 'inject faults for at least this long', atLeast(1), 30)
  .option('--transfers <n>', 'go on until this many are confirmed', atLeast(1), 1)
  .option('--faults <n>', 'go on until this many have hit work in flight', atLeast(0), 1)
  .option('--fault-interval <ms>', 'the mean time between faults', atLeast(10), 900)
  .option('--callers <n>', 'the most for each bank instance', atLeast(1), 64)
  .option('--settle <seconds>', 'how long the system has to finish its work afterwards', atLeast(1), 60)
  .option('--verbose', 'print each fault, and the errors that callers saw', false)
  .exitOverride(({ exitCode }) => process.exit(exitCode && 2))
  .parse()
  .opts<Flags>();

// Exiting runs the hook that removes the processes and their data.
for (const signal of ['SIGINT', 'SIGTERM'] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

async function run(cluster: Cluster): Promise<number> {
  const { seed, store, verbose } = flags;
  const scenario = SCENARIOS[flags.scenario];
  await cluster.start(scenario.tuning);
  const startMs = performance.now();
  const elapsed = (): string => `${((performance.now() - startMs) / 1_000).toFixed(1)} s`;

  // SQLite has one write lock for a whole bank, so root tries in both directions would do little but deadlock.
  const rootBanks = !scenario.rootStyle ? [] : store === 'sqlite' ? [0] : [0, 1];
  const load = new Load(cluster.instances, new Random(seed, 'load'), { callersPerInstance: flags.callers, rootBanks });
  const outcome = await scenario.play({
    cluster,
    load,
    seed,
    durationMs: flags.duration * 1_000,
    faultIntervalMs: flags.faultInterval,
    transfersMin: flags.transfers,
    faultsMin: flags.faults,
    trace: (line) => verbose && console.log(`  ${elapsed()} [${load.confirmed}] ${line}`),
  });
  console.log(`The load ended after ${elapsed()}. Checking the books.`);
  const violations = [...outcome.violations, ...(await audit(cluster, load, flags.settle * 1_000))];

  printTotals(load, outcome.faults, verbose);
  printViolations(violations);
  if (verbose && violations.length > 0) {
    for (const { process } of cluster.members) {
      console.log(`\n${process.name}:\n${process.output.slice(-QUOTED_OUTPUT_CHARS)}`);
    }
  }
  console.log(`\n${violations.length > 0 ? 'FAILED' : 'PASSED'} on ${store} with seed ${seed}, in ${elapsed()}`);
  return violations.length > 0 ? 1 : 0;
}

console.log(`Scenario ${flags.scenario} on ${flags.store}, with seed ${flags.seed}`);
let cluster: Cluster | undefined;
try {
  cluster = new Cluster(await startStore(flags.store));
  process.exitCode = await run(cluster);
} catch (error) {
  console.error(`The run could not be completed: ${(error as Error).stack}`);
  process.exitCode = 2;
}
await cluster?.stop();
process.exit();
