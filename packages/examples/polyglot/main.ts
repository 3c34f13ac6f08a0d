// Transfers between the TypeScript bank of ../bank and the Python one of bank.py, each checked in both databases.
import { Command } from 'commander';
import { check, dollars, tell } from '../support/story.js';
import { pythonWithTercet, whyNoPython } from './demo/python.js';
import { OPENING_CENTS, PolyglotStage } from './demo/stage.js';

new Command('npm run example -- polyglot').description('Transfers between a TypeScript bank and a Python one.').parse();

const missing = whyNoPython();
if (missing) {
  console.error(`This example needs what is ${missing}. On Debian or Ubuntu: apt install python3 python3-venv`);
  process.exit(1);
}

const stage = new PolyglotStage(undefined);

async function checkBooks(alice: number, bob: number): Promise<void> {
  check('The accounts', await stage.accounts(), [
    { id: 'alice', balance: alice, frozen: 0 },
    { id: 'bob', balance: bob, frozen: 0 },
  ]);
}

async function transfer(): Promise<void> {
  const { status } = await stage.send('typescript', { number: 't-1', from: 'alice', to: 'bob', cents: 30_00 });
  check('The answer', status, 200);
  await stage.reaches('t-1', 'confirmed');
  await checkBooks(70_00, 130_00);
  tell('A transfer', 'alice sends bob $30.00. The Python bank joins, and both banks confirm.');
}

async function refusal(): Promise<void> {
  const { status, error } = await stage.send('typescript', { number: 't-2', from: 'alice', to: 'carol', cents: 10_00 });
  check('The answer', status, 422);
  await stage.reaches('t-2', 'cancelled');
  await checkBooks(70_00, 130_00);
  tell('A refusal', `alice's $10.00 is frozen, but ${error}. The debit is released.`);
}

async function fromPython(): Promise<void> {
  const back = { number: 't-3', from: 'bob', to: 'alice', cents: 5_00 };
  const send = async (changes = {}): Promise<number> => (await stage.send('python', { ...back, ...changes })).status;
  check('The answers', [await send(), await send(), await send({ number: 't-4', to: 'dave' })], [200, 200, 422]);
  await stage.reaches('t-3', 'confirmed');
  await stage.reaches('t-4', 'cancelled');
  await checkBooks(75_00, 125_00);
  tell('From Python', 'bob sends $5.00 back. Asked twice, it moves once. Another $5.00, to nobody, is released.');
}

async function pythonKilled(): Promise<void> {
  // The trigger fails every confirm, so the kill is sure to come before one has committed.
  const { python } = stage.db;
  await python.raw("CREATE TRIGGER hold BEFORE INSERT ON tercet_confirm_log BEGIN SELECT RAISE(ABORT, 'held'); END");
  const { status } = await stage.send('typescript', { number: 't-5', from: 'alice', to: 'bob', cents: 25_00 });
  check('The answer', status, 200);
  await stage.killPythonBank();
  await python.raw('DROP TRIGGER hold');
  await stage.reaches('t-5', 'confirming');
  check("bob's account", (await stage.accounts())[1], { id: 'bob', balance: 125_00, frozen: 25_00 });

  await stage.startPythonBank();
  await stage.reaches('t-5', 'confirmed');
  await checkBooks(50_00, 150_00);
  tell(
    'Python killed',
    'SIGKILL after the decision, with $25.00 for bob still frozen. Restarted, the bank confirms it.',
  );
}

await stage.perform(async () => {
  console.log('Preparing Python. The first run installs the library and grpcio in a virtual environment.');
  await stage.open(await pythonWithTercet());
  console.log("alice's bank is in TypeScript, and bob's in Python. Each is a process with its own SQLite database.\n");
  for (const play of [transfer, refusal, fromPython, pythonKilled]) await play();
  console.log(
    `\nThe databases agree: they hold ${dollars(2 * OPENING_CENTS)}, as at the start, and nothing is frozen.`,
  );
});
