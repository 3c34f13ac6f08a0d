// What an operator sees of holds, and can do about them, through the admin API and the commands.
import { expect, test } from 'vitest';
import { detailText } from '../../packages/cli/tx-text.js';
import { explain } from '../../packages/console/explain.js';
import { auditOf, type Node, openOffice, startNode, viewWhen } from '../operator/office.js';
import { until } from '../support/wait.js';
import { refused } from '../support/world.js';
import { asOlderLibrary, cardOf, holdIn, HOUR_MS, SETTLED, startBus, TOPICS } from './market.js';

async function open() {
  const office = await openOffice('sqlite');
  const [shop, payment] = [await office.bank('shop'), await office.bank('payment')];
  await startBus(shop);
  const card = cardOf(payment);
  const hold = () => holdIn(shop, payment, () => card(30), { onSettled: TOPICS });
  return { ...office, shop, payment, hold };
}

async function shown({ engine }: Node, transactionId: string): Promise<string> {
  return detailText(await engine.handle({ op: 'show', transactionId }), Date.now() + HOUR_MS);
}

async function explained({ admin }: Node, transactionId: string): Promise<string> {
  const { why } = explain(await admin.getTransaction({ transactionId }), await admin.listServices());
  return why.map((part) => (typeof part === 'string' ? part : part.name)).join('');
}

test('an operator extends a hold, which is audited, and cannot once it is decided', async () => {
  const { b, shop, hold } = await open();
  const { ref, transactionId, expiresAt } = await hold();
  const extend = (holdMs: number) => b.admin.extendHold({ transactionId, holdMs }, 'on-call');
  expect([await extend(1), await extend(3 * HOUR_MS)]).toMatchObject([{ changed: false }, { changed: true }]);
  expect((await shop.tercet.status(ref))!.expiresAt!.getTime() - expiresAt!.getTime()).toBeGreaterThan(HOUR_MS);
  await b.admin.cancelTransaction({ transactionId, reason: 'fraud' }, 'on-call');
  await refused(extend(HOUR_MS), 'CONFLICT', /only a prepared one/);
  expect((await auditOf(b))[1]).toMatch(/^on-call extendHold Its hold now ends/);
  expect((await shop.tercet.status(ref))?.reason).toMatchObject({ by: { kind: 'operator', name: 'on-call' } });
});

test("a service's own cancel is not shown as an operator's", async () => {
  const { b, shop, hold } = await open();
  const { ref, transactionId } = await hold();
  await shop.tercet.cancel(ref, { reason: 'out of stock', ...SETTLED });
  const { timeline } = await viewWhen(b, transactionId, ({ status }) => status === 'cancelled');
  expect(timeline.map(({ text }) => text)).toContain('shop decided to cancel: out of stock');
  expect(await shown(b, transactionId)).toMatch(/Reason +by the service shop: out of stock/);
  expect(await explained(b, transactionId)).toMatch(/^Cancelled by the service shop/);
});

test('a value is shown unless payloads are redacted, and a notice as the last branch', async () => {
  const { store, b, shop, hold } = await open();
  const { ref, transactionId } = await hold();
  await shop.tercet.confirm(ref, { value: { cents: 12 }, ...SETTLED });
  expect(await viewWhen(b, transactionId, ({ status }) => status === 'confirmed')).toMatchObject({
    value: { form: 'readable', text: '{"cents":12}' },
    onSettled: TOPICS,
    branches: [{ action: 'card' }, { publishes: 'order.paid', state: 'done' }],
  });
  expect(await shown(b, transactionId)).toMatch(/Value +13 bytes\nOnce confirmed +publishes order.paid/);
  const { admin } = await startNode(store, {}, { redactArguments: true });
  const view = await admin.getTransaction({ transactionId });
  expect(view.value).toEqual({ form: 'redacted', bytes: 13 });
  expect(JSON.stringify(view)).not.toContain('cents');
});

test('a notice that no instance can publish is explained, and can be given up', async () => {
  const { a, b, bank, shop, hold } = await open();
  const { ref, transactionId } = await hold();
  await shop.tercet.stop();
  const { tercet } = await bank('shop', a, { url: shop.url });
  await tercet.confirm(ref, { wait: 'decided' });
  await until(async () => /has started a bus/.test(await explained(b, transactionId)), 'the explanation');
  expect(await shown(b, transactionId)).toContain('waits for an instance of shop that has started a Bus');
  await b.admin.resolveBranch({ transactionId, position: '9999', reason: 'shipped by hand' }, 'on-call');
  await viewWhen(b, transactionId, ({ status }) => status === 'confirmed');
});

test('values and notices are reported as waiting only if no instance could take them', async () => {
  const { a, b, bank, shop, payment, hold } = await open();
  const holds = [await hold(), await holdIn(shop, shop, () => {}, { onSettled: TOPICS })];
  for (const service of ['shop', 'payment']) await a.admin.pauseService({ service }, 'on-call');
  for (const { ref } of holds) await shop.tercet.confirm(ref, { value: { cents: 12 }, wait: 'decided' });
  expect((await a.admin.listServices()).waiting).toEqual([]);

  await payment.tercet.stop();
  await a.admin.resumeService({ service: 'payment' }, 'on-call');
  const engine = asOlderLibrary({ label: 'older', connect: (receiver) => a.engine.connect(receiver) });
  cardOf(await bank('payment', { ...a, engine: engine as never }, { url: payment.url }));
  await until(async () => /too old to take/.test(await explained(b, holds[0]!.transactionId)), 'the explanation');
});
