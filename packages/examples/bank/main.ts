// The demo: starts a coordinator and two banks, plays the scenarios, and checks the books.
import { Command } from 'commander';
import { dollars } from '../support/story.js';
import { curlCommands, printAccounts, printRow } from './demo/report.js';
import { SCENARIOS } from './demo/scenarios.js';
import { BankStage, OPENING_CENTS } from './demo/stage.js';

const {
  keep,
  db,
  grpc = false,
} = new Command('npm start --')
  .description('Transfers between two banks, through failures.')
  .option('--keep', 'stay up afterwards, and print curl commands to try')
  .option('--grpc', 'the banks call each other by gRPC, in place of HTTP')
  .option('--db <url>', 'a mysql:// or postgres:// server, on which it creates three databases and drops them after')
  .parse()
  .opts<{ keep?: boolean; db?: string; grpc?: boolean }>();

const stage = new BankStage(db);

await stage.perform(async () => {
  await stage.open(grpc);
  console.log(`A coordinator and two banks, each a process with its own ${stage.engine} database.`);
  console.log(`The banks call each other by ${grpc ? 'gRPC' : 'HTTP'}.\n`);
  printRow('Scenario', 'What happened', ['alice', 'bob', 'frozen']);
  printAccounts('Opening balances', 'alice is at bank-a, and bob at bank-b.', await stage.accounts());
  for (const { title, play } of SCENARIOS) printAccounts(title, await play(stage), await stage.accounts());

  const accounts = await stage.accounts();
  const total = accounts.reduce((sum, { balance }) => sum + balance, 0);
  if (accounts.some(({ frozen }) => frozen !== 0)) throw new Error('Money is still frozen.');
  if (total !== 2 * OPENING_CENTS) throw new Error(`Money is not conserved: the banks hold ${dollars(total)}.`);
  console.log(`\nMoney is conserved: the databases hold ${dollars(total)}, as at the start, and nothing is frozen.`);

  if (keep) console.log(curlCommands(stage));
}, keep);
