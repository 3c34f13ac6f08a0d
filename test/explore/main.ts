// `npm run explore`. Exits with 1 if a guarantee is violated, and with 2 if the search fails in any other way.
import { Argument, Command, InvalidArgumentError } from 'commander';
import { explore } from './explore.js';
import { FAULTS } from './moves.js';
import { type Size, type World, WORLDS } from './worlds.js';

const BUDGET_MAX = 9;
/** The requests that these worlds can have answered before the write. */
const PROVISIONAL = ['begin', 'report', 'commit'];

interface Run {
  readonly world: World;
  readonly size: Size;
}

function budget(text: string): number {
  if (/^\d$/.test(text)) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 0 to ${BUDGET_MAX}.`);
}

function printRow(name: string, ...figures: (string | number)[]): void {
  console.log(name.padEnd(18) + figures.map((figure) => figure.toLocaleString('en').padStart(12)).join(''));
}

/** Gives what the runs never met, or nothing if one of them had a counterexample. */
async function exploreAll(runs: readonly Run[], audit: boolean): Promise<Set<string> | undefined> {
  const unmet = new Set([...FAULTS, ...PROVISIONAL.map(provisionalAnswerTo)]);
  let total = 0;
  printRow('WORLD', 'FAULTS', 'TICKS', 'STATES', 'STEPS', 'DEPTH', 'CPU SECONDS');
  for (const { world, size } of runs) {
    const before = process.cpuUsage();
    const { states, steps, depth, faultsSeen, answeredEarly, counterexample } = await explore(world, size, audit);
    const { user, system } = process.cpuUsage(before);
    printRow(world.name, size.faults, size.ticks, states, steps, depth, ((user + system) / 1e6).toFixed(1));
    total += states;
    for (const met of [...faultsSeen, ...[...answeredEarly].map(provisionalAnswerTo)]) unmet.delete(met);
    if (!counterexample) continue;
    console.log(`\nThe shortest counterexample in ${world.name}, which has ${world.about}:\n`);
    console.log(`${counterexample.story}\n\nVIOLATED ${counterexample.violation}`);
    console.log(`See it again with: npm run explore -- ${world.name} --faults ${size.faults} --ticks ${size.ticks}`);
    return undefined;
  }
  console.log(`\nAll ${total.toLocaleString('en')} states keep the guarantees, and each can still finish.`);
  return unmet;
}

function provisionalAnswerTo(op: string): string {
  return `a ${op} is answered before its write`;
}

const program = new Command('npm run explore --')
  .description('Visits every interleaving of small worlds, and checks the guarantees in each state.')
  .addArgument(new Argument('[worlds...]', 'by default, all of them').choices(WORLDS.map(({ name }) => name)))
  .option('--faults <count>', "how many faults may strike in one run, instead of the world's own sizes", budget)
  .option('--ticks <count>', "how many of the clock's ticks may come at any moment, likewise", budget)
  .option('--audit', 'also check that no two different states of a program were taken for one, which is slow', false)
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse();
const { audit, ...given } = program.opts<Partial<Size> & { audit: boolean }>();
const hasOwnSizes = Object.keys(given).length === 0;
const runs = WORLDS.filter(({ name }) => program.args.length === 0 || program.args.includes(name)).flatMap((world) =>
  (hasOwnSizes ? world.sizes : [{ faults: 0, ticks: 0, ...given }]).map((size) => ({ world, size })),
);

try {
  const unmet = await exploreAll(runs, audit);
  if (!unmet) process.exitCode = 1;
  else if (hasOwnSizes && program.args.length === 0 && unmet.size > 0) {
    throw new Error(`The search proves too little, since it never saw this happen: ${[...unmet].join('; ')}.`);
  }
} catch (error) {
  console.error(error);
  process.exitCode = 2;
}
