import { type SettledMessage, Tercet } from 'tercet';
import { Bus } from 'tercet/messaging';
import { checkAction, TestCoordinator } from 'tercet/testing';
import { expect, onTestFinished, test } from 'vitest';
import { debitCheck, failureOf, openAccount, RIGHT_DEBIT, SILENT } from '../test-kit/support.js';
import { HOUR_MS, TOPICS } from './market.js';

async function openShop() {
  const [coordinator, db] = [new TestCoordinator({ logger: SILENT }), await openAccount()];
  const tercet = new Tercet({ service: 'shop', coordinator, db, logger: SILENT });
  onTestFinished(() => tercet.stop().then(() => coordinator.stop()));
  const debit = tercet.action('debit', RIGHT_DEBIT);
  const heard: string[] = [];
  const bus = new Bus(tercet);
  for (const topic of Object.values(TOPICS))
    bus.subscribe<SettledMessage>(topic, (_, { body }) => void heard.push(body.status));
  await tercet.start();
  await bus.start();
  const { transactionId } = await tercet.prepare(() => debit(30), { holdMs: HOUR_MS, onSettled: TOPICS });
  return { coordinator, tercet, transactionId, heard };
}

test('an extended hold ends at its new time, to the millisecond, and then publishes', async () => {
  const { coordinator, tercet, transactionId, heard } = await openShop();
  await coordinator.advance(HOUR_MS - 1);
  const { expiresAt } = await tercet.extend(transactionId, { holdMs: HOUR_MS });
  expect(expiresAt.getTime() - coordinator.now.getTime()).toBe(HOUR_MS);
  await coordinator.advance(HOUR_MS - 1);
  expect([(await tercet.status(transactionId))?.status, heard]).toEqual(['prepared', []]);
  await coordinator.advance(1);
  expect(heard).toEqual(['cancelled']);
  await expect(tercet.extend(transactionId, { holdMs: 1 })).rejects.toMatchObject({ code: 'TRANSACTION_CANCELLED' });
});

test.each(['fail', 'crash'] as const)('the publishing can be made to %s, and happens once', async (fault) => {
  const { coordinator, tercet, transactionId, heard } = await openShop();
  const struck = coordinator[fault]({ action: 'onSettled', phase: 'confirm' }, { times: 2 });
  await tercet.confirm(transactionId);
  await coordinator.advance(60_000);
  expect([struck.hits, heard]).toEqual([2, ['confirmed']]);
});

function captureCheck(db: Awaited<ReturnType<typeof openAccount>>, givesBack: (held: number, taken: number) => number) {
  const options = debitCheck(db, (tercet) => ({
    confirm(tx, cents) {
      const taken = (tercet.branch.decision as number | undefined) ?? cents;
      return tx('account').increment({ balance: givesBack(cents, taken), frozen: -cents });
    },
  }));
  const invariant: typeof options.invariant = (account, { confirmed, values = [] }) => {
    const taken = confirmed.reduce((sum, [cents], n) => sum + ((values[n] as number | undefined) ?? cents), 0);
    return account!.balance + account!.frozen === 100 - taken;
  };
  return { ...options, invariant, values: (cents: number) => [0, cents - 1], transactions: 1 };
}

test('checkAction passes a confirm that gives back what it does not take', async () => {
  const options = captureCheck(await openAccount(), (held, taken) => held - taken);
  const [plain, withValues] = [await checkAction({ ...options, values: undefined }), await checkAction(options)];
  expect(withValues.sequences).toBeGreaterThan(plain.sequences);
});

test('checkAction finds a confirm that ignores its value, and names the value', async () => {
  const { message } = await failureOf(captureCheck(await openAccount(), () => 0));
  expect(message).toMatch(/confirm.* 0.*does not cope with this value/s);
});
