// Exits with 0 if every check passed, 1 on a violation, and 2 if the run could not be completed.
import { randomInt } from 'node:crypto';
import { constants } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import { audit } from './audit.js';
import { Cluster } from './cluster.js';
import { messages } from './messages/workload.js';
import { Random } from './random.js';
import { printTotals, printViolations } from './report.js';
import { sagas, workflows } from './sagas/workload.js';
import { SCENARIOS } from './scenarios.js';
import { startStore, STORE_NAMES, type StoreName } from './stores.js';
import { transfers } from './transfers/workload.js';
import { startTransport, TRANSPORT_NAMES, type TransportName } from './transports.js';

const WORKLOADS = { transfers, messages, sagas, workflows };

const QUOTED_OUTPUT_CHARS = 1_000;

interface Flags {
  workload: keyof typeof WORKLOADS;
  transport: TransportName;
  store: StoreName;
  scenario: keyof typeof SCENARIOS;
  seed: number;
  duration: number;
  count: number;
  faults: number;
  faultInterval: number;
  serverRest?: number;
  callers: number;
  settle: number;
  verbose: boolean;
}

const atLeast = (least: number) => (text: string) => {
  if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
  throw new InvalidArgumentError(`Give a whole number, ${least} or more.`);
};

const program = new Command('npm run chaos --')
  .description('Runs coordinators and services as real processes under load and faults, and then checks their rows.')
  .addOption(
    new Option('--workload <name>', 'what the services do').choices(Object.keys(WORKLOADS)).default('transfers'),
  )
  .addOption(new Option('--transport <name>', 'for messages').choices(TRANSPORT_NAMES).default('coordinator'))
  .addOption(new Option('--store <name>', 'for the log and the services').choices(STORE_NAMES).default('sqlite'))
  .addOption(
    new Option('--scenario <name>', 'failover times the loss of a coordinator, three times, at default settings')
      .choices(Object.keys(SCENARIOS))
      .default('faults'),
  )
  .option('--seed <n>', 'fixes the random choices, though not the timing', atLeast(0), randomInt(2 ** 31))
  .option('--duration <seconds>', 'inject faults for at least this long', atLeast(1), 30)
  .option('--count <n>', 'go on until this many transfers are confirmed, or messages handled', atLeast(1), 1)
  .option('--faults <n>', 'go on until this many have hit work in flight', atLeast(0), 1)
  .option('--fault-interval <ms>', 'the mean time between faults', atLeast(10), 900)
  .option('--server-rest <seconds>', 'between kills of the database, and of the broker (default: 20 to 40)', atLeast(1))
  .option('--callers <n>', 'the most for each instance that takes requests', atLeast(1), 64)
  .option('--settle <seconds>', 'how long the system has to finish its work afterwards', atLeast(1), 60)
  .option('--verbose', 'print each fault, and the errors that callers saw', false)
  .exitOverride(({ exitCode }) => process.exit(exitCode && 2))
  .parse();
const flags = program.opts<Flags>();
if (flags.transport !== 'coordinator' && flags.workload !== 'messages') {
  program.error('Only messages use a broker. Add --workload messages, or leave out --transport.');
}
if (flags.scenario === 'failover' && flags.workload !== 'transfers') {
  program.error('The failover scenario times transfers. Leave out --workload.');
}
const scenario = SCENARIOS[flags.scenario];

// Exiting runs the hook that removes the processes and their data.
for (const signal of ['SIGINT', 'SIGTERM'] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

async function run(cluster: Cluster): Promise<number> {
  const { seed, store, verbose } = flags;
  const workload = WORKLOADS[flags.workload];
  await cluster.startCoordinators(workload.coordinators);
  const load = await workload.start(cluster, {
    random: new Random(seed, 'load'),
    callersPerInstance: flags.callers,
    gentle: scenario.gentle,
  });
  const startMs = performance.now();
  const elapsed = (): string => `${((performance.now() - startMs) / 1_000).toFixed(1)} s`;

  const outcome = await scenario.play({
    cluster,
    load,
    seed,
    durationMs: flags.duration * 1_000,
    pace: { intervalMs: flags.faultInterval, serverRestMs: flags.serverRest && flags.serverRest * 1_000 },
    completedMin: flags.count,
    faultsMin: flags.faults,
    trace: (line) => verbose && console.log(`  ${elapsed()} [${load.completed}] ${line}`),
  });
  console.log(`The load ended after ${elapsed()}. Checking the rows.`);
  const findings = await audit(cluster, load, flags.settle * 1_000);
  const violations = [...outcome.violations, ...findings.violations];

  printTotals(findings.totals, outcome.faults, load.errors, verbose);
  printViolations(violations);
  if (verbose && violations.length > 0) {
    for (const { process } of cluster.members) {
      console.log(`\n${process.name}:\n${process.output.slice(-QUOTED_OUTPUT_CHARS)}`);
    }
  }
  console.log(`\n${violations.length > 0 ? 'FAILED' : 'PASSED'} on ${store} with seed ${seed}, in ${elapsed()}`);
  return violations.length > 0 ? 1 : 0;
}

const via = flags.workload === 'messages' ? ` through ${flags.transport}` : '';
console.log(`Scenario ${flags.scenario}: ${flags.workload}${via} on ${flags.store}, with seed ${flags.seed}`);
let cluster: Cluster | undefined;
try {
  const [store, broker] = await Promise.all([startStore(flags.store), startTransport(flags.transport)]);
  cluster = new Cluster(scenario.tuning, store, broker);
  process.exitCode = await run(cluster);
} catch (error) {
  console.error(`The run could not be completed: ${(error as Error).stack}`);
  process.exitCode = 2;
}
await cluster?.stop();
process.exit();
