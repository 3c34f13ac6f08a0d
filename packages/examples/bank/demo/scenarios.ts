// Each scenario checks what it claims against the log and the banks' rows, and returns what happened.
import assert from 'node:assert/strict';
import type { Status } from 'tercet';
import { until } from '../../support/child.js';
import { dollars } from '../../support/story.js';
import type { Transfer } from '../transfers.js';
import type { BankStage, RunningBank } from './stage.js';

interface Scenario {
  title: string;
  play: (stage: BankStage) => Promise<string>;
}

export const SCENARIOS: Scenario[] = [
  { title: 'A transfer', play: transfer },
  { title: 'A root @Tcc method', play: rootTransfer },
  { title: 'Insufficient funds', play: insufficientFunds },
  { title: 'An unknown payee', play: unknownPayee },
  { title: 'A repeated request', play: repeatedRequest },
  { title: 'A try after its cancel', play: lateTry },
  { title: 'The coordinator killed', play: coordinatorKilled },
];

async function transfer(stage: BankStage): Promise<string> {
  assert.equal((await send(stage.bankA, aliceToBob('t-1', 30_00))).status, 200);
  await reaches(stage, 't-1', 'confirmed');
  await assertBalances(stage, 70_00, 130_00);
  return 'alice sends bob $30.00 in tercet.transaction(). Confirmed.';
}

async function rootTransfer(stage: BankStage): Promise<string> {
  const back = { number: 't-2', from: 'bob', to: 'alice', cents: 5_00 };
  assert.equal((await send(stage.bankB, back, '/root-transfers')).status, 200);
  await reaches(stage, 't-2', 'confirmed');
  await assertBalances(stage, 75_00, 125_00);
  return 'bob sends $5.00 back, by a try that calls the other bank. Confirmed.';
}

async function insufficientFunds(stage: BankStage): Promise<string> {
  const { status, error } = await send(stage.bankA, aliceToBob('t-3', 500_00));
  assert.equal(status, 422);
  await reaches(stage, 't-3', 'cancelled');
  await assertBalances(stage, 75_00, 125_00);
  return `alice sends $500.00. Cancelled: ${error}.`;
}

async function unknownPayee(stage: BankStage): Promise<string> {
  const { status, error } = await send(stage.bankA, { ...aliceToBob('t-4', 10_00), to: 'carol' });
  assert.equal(status, 422);
  const id = await reaches(stage, 't-4', 'cancelled');
  assert.equal(await countRows(stage.bankA, 'tercet_try_log', id, { origin: 'action', cancelled: 1 }), 1);
  await assertBalances(stage, 75_00, 125_00);
  return `$10.00 is frozen, but ${error}. The debit is released.`;
}

async function repeatedRequest(stage: BankStage): Promise<string> {
  const sendIt = async (): Promise<number> => (await send(stage.bankA, aliceToBob('t-5', 20_00))).status;
  assert.deepEqual([...(await Promise.all([sendIt(), sendIt()])), await sendIt()], [200, 200, 200]);
  await reaches(stage, 't-5', 'confirmed');
  await assertBalances(stage, 55_00, 145_00);
  return 'The same $20.00 transfer is sent three times. All succeed, and the money moves once.';
}

async function lateTry(stage: BankStage): Promise<string> {
  const { bankA, bankB } = stage;
  await bankB.set('hold tries');
  assert.equal((await send(bankA, aliceToBob('t-6', 15_00))).status, 502);
  const id = await reaches(stage, 't-6', 'cancelled');
  assert.equal(await countRows(bankB, 'tercet_try_log', id, { origin: 'cancel' }), 1);

  await bankB.set('release');
  await bankB.process.waitForOutput(new RegExp(`credit refused: .*${id}.*arrived after its cancel`));
  await assertBalances(stage, 55_00, 145_00);
  return "bank-b's try stalls and the call breaks. Its cancel comes first and leaves a marker. The try then wakes, and is refused.";
}

async function coordinatorKilled(stage: BankStage): Promise<string> {
  const banks = [stage.bankA, stage.bankB];
  for (const bank of banks) await bank.set('hold confirms');
  const answer = send(stage.bankA, aliceToBob('t-7', 25_00));
  const id = await reaches(stage, 't-7', 'confirming');
  for (const bank of banks) await bank.process.waitForOutput(/confirm held/);
  await stage.coordinator.kill();
  for (const bank of banks) await bank.set('release');

  assert.equal((await stage.logged('t-7'))?.status, 'confirming');
  for (const bank of banks) assert.equal(await countRows(bank, 'tercet_confirm_log', id), 0);
  const frozen = (await stage.accounts()).map((account) => account.frozen);
  assert.deepEqual(frozen, [25_00, 25_00]);

  await stage.startCoordinator();
  assert.equal((await answer).status, 200);
  await reaches(stage, 't-7', 'confirmed');
  await assertBalances(stage, 30_00, 170_00);
  return `SIGKILL with the log at "confirming", no confirm done, and ${dollars(25_00)} frozen at each bank. Restarted, it confirms both.`;
}

function aliceToBob(number: string, cents: number): Transfer {
  return { number, from: 'alice', to: 'bob', cents };
}

async function send(
  bank: RunningBank,
  body: Transfer,
  path = '/transfers',
): Promise<{ status: number; error?: string }> {
  try {
    const response = await fetch(bank.url + path, { method: 'POST', body: JSON.stringify(body) });
    return { status: response.status, ...((await response.json()) as { error?: string }) };
  } catch (error) {
    return { status: 0, error: String(error) };
  }
}

/** Returns the transaction's id. */
function reaches(stage: BankStage, number: string, status: Status): Promise<string> {
  return until(`transfer ${number} to be ${status}`, async () => {
    const logged = await stage.logged(number);
    return logged?.status === status ? logged.id : undefined;
  });
}

async function countRows(bank: RunningBank, table: string, transactionId: string, where: object = {}): Promise<number> {
  return (await bank.db(table).where({ transaction_id: transactionId, ...where })).length;
}

async function assertBalances(stage: BankStage, alice: number, bob: number): Promise<void> {
  assert.deepEqual(await stage.accounts(), [
    { id: 'alice', balance: alice, frozen: 0 },
    { id: 'bob', balance: bob, frozen: 0 },
  ]);
}
