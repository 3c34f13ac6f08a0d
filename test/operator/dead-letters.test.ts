import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { MessageService } from 'tercet/messaging';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startWebhook } from '../../packages/coordinator/observability/webhook.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import { FakeClock } from '../../packages/testing/fake-clock.js';
import { keyed, type NodeOptions, Rig } from '../messaging/bus-rig.js';
import { SILENT } from '../security/secured.js';
import { describeEngines, type Engine } from '../support/databases.js';
import { LOOPBACK } from '../support/ports.js';
import { until } from '../support/wait.js';
import { fail } from '../support/world.js';
import { commandsOf, commit, NEVER_MS, type Node, openOffice, transportTo, viewWhen } from './office.js';

async function open(engine: Engine, defaults: NodeOptions = {}) {
  const office = await openOffice(engine, { resendAfterMs: NEVER_MS });
  const rig = new Rig(engine, { retryMax: 1, tercet: { coordinator: transportTo(office.a) }, ...defaults });
  const letters = (expected: object[]) =>
    expect
      .poll(async () => (await office.b.admin.listDeadLetters({ limit: 50 })).letters, { timeout: 30_000 })
      .toMatchObject(expected);
  return { ...office, rig, letters, tercet: await commandsOf(office.b) };
}

describeEngines("a broker's dead letters", (engine) => {
  test('are listed with what waits behind them, and are resent or discarded by key', async () => {
    const { b, rig, letters, tercet } = await open(engine);
    let broken = true;
    const stock = await rig.node('stock', {
      on: { paid: (_, { body }) => broken && fail(`no shelf for ${String(body)}`) },
    });
    await rig.broker.deliver('stock', keyed('k1', 'a1'), keyed('k1', 'a2'), keyed('k1', 'a3'));
    const first = { service: 'stock', place: 'inbox', state: 'dead', key: 'k1', error: 'no shelf for a1', behind: 2 };
    await letters([first]);
    await rig.broker.deliver('stock', keyed('k2', 'b1'));
    await letters([{ key: 'k2', behind: 0 }, first]);
    expect((await tercet('dead', 'list', '--key', ' k1 ')).stdout).toMatch(/stock +paid +k1 +dead .* 2 +a1 +no shelf/);
    expect((await tercet('dead', 'list', '--service', 'other')).stdout).toContain('No dead letters.');
    expect((await b.engine.gauges()).letters).toMatchObject([{ service: 'stock', topic: 'paid', count: 2 }]);

    broken = false;
    expect(await tercet('dead', 'discard')).toMatchObject({ code: 1, stderr: expect.stringContaining('Give') });
    expect((await tercet('dead', 'discard', '--topic', 'paid', '--dry-run')).stdout).toContain('match: 2.');
    await tercet('dead', 'discard', '--key', 'k2');
    await letters([first]);
    await tercet('dead', 'resend', '--service', 'stock', '--topic', 'paid');
    await letters([]);
    await stock.expectEffects('a1', 'a2', 'a3');
    expect((await tercet('audit', '--key', 'k1')).stdout).toContain('resendDeadLetters');
  });

  test('include those that are failing, and an outbox that is stalled', async () => {
    const { rig, letters, tercet } = await open(engine, { retryMax: 9, retryBaseMs: NEVER_MS, retryCapMs: NEVER_MS });
    let broken = true;
    const stock = await rig.node('stock', { on: { paid: () => broken && fail('no shelf') } });
    await rig.broker.deliver('stock', keyed('k1', 'a1'));
    await stock.publish('unheard', 'x', { key: 'k9' });
    const unsent = { place: 'outbox', state: 'unsent', topic: 'unheard', key: 'k9' };
    await letters([{ state: 'failing', error: 'no shelf', failures: 1 }, unsent]);
    broken = false;
    await tercet('dead', 'resend', '--key', 'k1');
    await letters([unsent]);
    await stock.expectEffects('a1');
  });
});

test('an order that waits for its service does not touch what dies after it was given', async () => {
  const { rig, letters, tercet } = await open('sqlite');
  const on = { paid: () => fail() };
  const first = await rig.node('stock', { on });
  await rig.broker.deliver('stock', keyed('k1', 'a1'));
  await letters([{ key: 'k1' }]);
  await first.bus.stop().then(() => first.tercet.stop());
  const unseen = await rig.node('stock', { url: first.url, on, tercet: {} });
  expect((await tercet('dead', 'discard', '--service', 'stock')).stdout).toContain('discard 1 from its inbox');
  expect((await tercet('dead', 'resend', '--key', 'k1')).stdout).toMatch(
    /^For 1 in stock a discard is ordered[^.]*\.\n$/,
  );
  await rig.broker.deliver('stock', keyed('k2', 'b1'));
  await unseen.untilDead(2);
  await rig.node('stock', { url: first.url, on });
  await letters([{ key: 'k2', ordered: undefined }]);
});

test('a copy that a consumer has taken cannot be withdrawn, and the answer says so', async () => {
  const { b, rig, letters } = await open('sqlite', { transport: undefined });
  const stock = await rig.node('stock', { on: { paid: () => fail() } });
  await new MessageService(stock.tercet).saveAndSend({ id: 'm1', queue: 'paid', body: 'a', businessKey: 'order-1' });
  await letters([{ businessKey: 'order-1', place: 'inbox' }]);
  expect((await b.admin.markMessageDead({ messageId: 'm1' }, 'on-call')).message).toMatch(/may have reached stock/);
  await b.admin.deleteMessage({ messageId: 'm1' }, 'on-call');
  expect((await b.admin.searchAudit({ target: 'order-1', limit: 9 })).entries).toMatchObject([
    { action: 'deleteMessage', key: 'order-1' },
    { action: 'markMessageDead' },
  ]);
});

test('a stored message that its only subscriber discards does not come back from the message service', async () => {
  const { b, rig, letters, tercet } = await open('sqlite', { transport: undefined });
  const stock = await rig.node('stock', { on: { paid: () => fail() } });
  await new MessageService(stock.tercet).saveAndSend({ id: 'm1', queue: 'paid', body: 'a', businessKey: 'order-1' });
  await letters([{ place: 'inbox' }]);
  await b.admin.markMessageDead({ messageId: 'm1' }, 'on-call');
  await tercet('dead', 'discard', '--key', 'order-1');
  await letters([]);
});

test('a notice that its coordinator took to its grave is sent by another, and then no more', async () => {
  const { a, b, bank: start, rig, letters } = await open('sqlite');
  const received: any[] = [];
  const server = createServer(
    (request, response) => void json(request).then((n) => response.end(void received.push(n))),
  );
  await once(server.listen(0, LOOPBACK), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const bank = await start();
  const post = bank.action('post', { confirm: () => fail('card 4111') });
  await viewWhen(b, await commit(bank, () => post(), 'order-1'), ({ stuck }) => stuck);
  await rig.node('stock', { on: { paid: () => fail('card 4111') } });
  await rig.broker.deliver('stock', keyed('k1', 'a1'));
  await letters([{ key: 'k1' }]);

  /** Runs a webhook that has heard no event, until it has searched the log a few times after `isDone`. */
  async function runWebhook({ engine }: Node, isDone: () => Promise<boolean>) {
    const clock = new FakeClock();
    const url = `http://${LOOPBACK}:${(server.address() as AddressInfo).port}`;
    const searches = vi.spyOn(engine.alarms, 'open');
    const webhook = startWebhook(engine, { url, secret: 'a'.repeat(32) }, { ...systemEnvironment(SILENT), clock });
    await until(async () => (await isDone()) || (await clock.advance(1_000), false), 'the notices');
    searches.mockClear();
    await until(async () => searches.mock.calls.length > 2 || (await clock.advance(5_000), false), 'the searches');
    await Promise.all([webhook.stop(), clock.advance(1_000)]);
  }
  await until(async () => (await b.engine.alarms.open()).length === 2, 'both alarms');
  await runWebhook(b, async () => (await a.engine.alarms.open()).length === 0 && received.length >= 2);
  const count = received.length;
  await runWebhook(a, async () => true);
  expect(received).toHaveLength(count);
  expect(new Set(received.map(({ type, key }) => `${type} ${key}`))).toEqual(
    new Set(['transaction.stuck order-1', 'inbox.dead k1']),
  );
  expect(JSON.stringify(received)).not.toContain('4111');
});
