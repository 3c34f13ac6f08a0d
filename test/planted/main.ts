// `npm run planted`. Exits with 0 only if every bug is caught, by each of its catchers, as a violated invariant.
import { execFileSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { constants } from 'node:os';
import { Argument, Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../../packages/kit/errors.js';
import { type Bug, BUGS } from './bugs.js';
import { Catchers } from './catchers.js';
import { CHECKOUT, Copy } from './copy.js';
import { patchedFiles } from './patch.js';
import { SEARCHES } from './searches.js';

type Catcher = Bug['catcher'];

const CATCHERS: readonly Catcher[] = ['simulation', 'search', 'chaos'];

function catchersOf({ name, catcher }: Bug): Catcher[] {
  return CATCHERS.filter((each) => each === catcher || (each === 'search' && name in SEARCHES));
}

function count(text: string): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 1 up.');
}

/** One commit always gets the same part, so that a failure can be repeated, and the next commit gets another. */
function sampleOf(bugs: readonly Bug[], size: number): Bug[] {
  const commit = execFileSync('git', ['rev-parse', 'HEAD'], { cwd: CHECKOUT, encoding: 'utf8' });
  const lot = ({ name }: Bug): string => hash('sha256', commit + name);
  return bugs.toSorted((first, second) => (lot(first) < lot(second) ? -1 : 1)).slice(0, size);
}

const program = new Command('npm run planted --')
  .description('Plants bugs, one at a time, in a temporary copy, and checks that each is caught.')
  .addArgument(new Argument('[bugs...]', 'by default, all of them').choices(BUGS.map(({ name }) => name)))
  .addOption(new Option('--catcher <name>', 'only this one, and the bugs that it is to catch').choices(CATCHERS))
  .option('--sample <count>', 'only so many of them, drawn by the commit that is checked out', count)
  .parse();
const { catcher, sample } = program.opts<{ catcher?: Catcher; sample?: number }>();
let bugs = BUGS.filter(({ name }) => program.args.length === 0 || program.args.includes(name)).filter(
  (bug) => catcher === undefined || catchersOf(bug).includes(catcher),
);
if (bugs.length === 0) program.error(`None of these bugs is for ${catcher} to catch. Leave out --catcher.`);
try {
  if (sample !== undefined) bugs = sampleOf(bugs, sample);
  for (const bug of bugs) patchedFiles(bug, CHECKOUT);
} catch (error) {
  program.error(messageOf(error));
}

// Exiting runs the hook that removes the copy.
for (const signal of ['SIGINT', 'SIGTERM'] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

const printRow = (bug: string, by: string, violated: string): void =>
  console.log(bug.padEnd(40) + by.padEnd(28) + violated);

const catchers = new Catchers(new Copy());
let caught = 0;
printRow('BUG', 'CAUGHT BY', 'VIOLATED');
for (const bug of bugs) {
  const name = bug.inSql ? `${bug.name} (SQL)` : bug.name;
  let isCaughtByAll = true;
  for (const each of catcher ? [catcher] : catchersOf(bug)) {
    const verdict = await catchers[each](bug);
    if (verdict.kind === 'caught') {
      printRow(name, verdict.by, verdict.violated);
    } else {
      isCaughtByAll = false;
      printRow(name, `${verdict.kind.toUpperCase()} (${each})`, verdict.kind === 'survived' ? '' : verdict.why);
    }
  }
  if (isCaughtByAll) caught++;
}
console.log(`\n${caught} of ${bugs.length} planted bugs were caught.`);
process.exitCode = caught === bugs.length ? 0 : 1;
