// `npm run planted`. Exits with 0 only if every bug is caught by a violated invariant.
import { constants } from 'node:os';
import { Argument, Command, Option } from 'commander';
import { messageOf } from '../../packages/core/errors.js';
import { type Bug, BUGS } from './bugs.js';
import { Catchers } from './catchers.js';
import { CHECKOUT, Copy } from './copy.js';
import { patchedFiles } from './patch.js';

const program = new Command('npm run planted --')
  .description('Plants bugs, one at a time, in a temporary copy, and checks that each is caught.')
  .addArgument(new Argument('[bugs...]', 'by default, all of them').choices(BUGS.map(({ name }) => name)))
  .addOption(new Option('--catcher <name>', 'only the bugs that this one is to catch').choices(['simulation', 'chaos']))
  .parse();
const { catcher } = program.opts<{ catcher?: Bug['catcher'] }>();
const bugs = BUGS.filter(({ name }) => program.args.length === 0 || program.args.includes(name)).filter(
  (bug) => catcher === undefined || bug.catcher === catcher,
);
if (bugs.length === 0) program.error(`None of these bugs is for ${catcher} to catch. Leave out --catcher.`);
try {
  for (const bug of bugs) patchedFiles(bug, CHECKOUT);
} catch (error) {
  program.error(messageOf(error));
}

// Exiting runs the hook that removes the copy.
for (const signal of ['SIGINT', 'SIGTERM'] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

const printRow = (bug: string, by: string, violated: string): void =>
  console.log(bug.padEnd(38) + by.padEnd(24) + violated);

const catchers = new Catchers(new Copy());
let caught = 0;
printRow('BUG', 'CAUGHT BY', 'VIOLATED');
for (const bug of bugs) {
  const verdict = await catchers[bug.catcher](bug);
  const name = bug.inSql ? `${bug.name} (SQL)` : bug.name;
  if (verdict.kind === 'caught') {
    caught++;
    printRow(name, verdict.by, verdict.violated);
  } else {
    printRow(name, verdict.kind.toUpperCase(), verdict.kind === 'survived' ? '' : verdict.why);
  }
}
console.log(`\n${caught} of ${bugs.length} planted bugs were caught.`);
process.exitCode = caught === bugs.length ? 0 : 1;
