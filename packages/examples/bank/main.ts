// The demo: starts a coordinator and two banks, plays the scenarios, and checks the books.
import { constants } from 'node:os';
import { Command } from 'commander';
import { curlCommands, dollars, printAccounts, printRow } from './demo/report.js';
import { SCENARIOS } from './demo/scenarios.js';
import { OPENING_CENTS, Stage } from './demo/stage.js';

const PARENT_CHECK_MS = 250;

const { keep, db } = new Command('npm start --')
  .description('Transfers between two banks, through failures.')
  .option('--keep', 'stay up afterwards, and print curl commands to try')
  .option('--db <url>', 'a mysql:// or postgres:// server, on which it creates three databases and drops them after')
  .parse()
  .opts<{ keep?: boolean; db?: string }>();

const stage = new Stage(db);
let leaving = false;

async function leave(exitCode: number): Promise<void> {
  if (leaving) return;
  leaving = true;
  await stage.close();
  process.exit(exitCode);
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  process.on(signal, () => void leave(128 + constants.signals[signal]));
}
// A launcher that is killed outright passes on no signal.
const parent = process.ppid;
setInterval(() => process.ppid !== parent && void leave(1), PARENT_CHECK_MS);

try {
  await stage.open();
  console.log(`A coordinator and two banks, each a process with its own ${stage.engine} database.\n`);
  printRow('Scenario', 'What happened', ['alice', 'bob', 'frozen']);
  printAccounts('Opening balances', 'alice is at bank-a, and bob at bank-b.', await stage.accounts());
  for (const { title, play } of SCENARIOS) printAccounts(title, await play(stage), await stage.accounts());

  const accounts = await stage.accounts();
  const total = accounts.reduce((sum, { balance }) => sum + balance, 0);
  if (accounts.some(({ frozen }) => frozen !== 0)) throw new Error('Money is still frozen.');
  if (total !== 2 * OPENING_CENTS) throw new Error(`Money is not conserved: the banks hold ${dollars(total)}.`);
  console.log(`\nMoney is conserved: the databases hold ${dollars(total)}, as at the start, and nothing is frozen.`);

  if (keep) console.log(curlCommands(stage));
  else await leave(0);
} catch (error) {
  if (!leaving) console.error(`\nThe demo failed: ${(error as Error).message}\n${stage.recentOutput()}`);
  await leave(1);
}
