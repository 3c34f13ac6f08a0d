import type { Tercet } from 'tercet';
import { expect, test } from 'vitest';
import type { Transport } from '../../packages/model/rpc/transport.js';
import { createLogOfVersion } from '../conformance/log-fixtures.js';
import { createDatabase } from '../support/databases.js';
import { refused, World } from '../support/world.js';
import { SILENT, startSecured, tokenOf, writeTokens } from './secured.js';

const timeoutMs = 60_000;
const checkout = (shop: Tercet, from?: string[]) =>
  shop.saga('checkout', [{ name: 'paid', signal: true, from, timeoutMs }]);

async function start(names: string[]) {
  const tokensFile = writeTokens(Object.fromEntries(names.map((service) => [service, { service }])));
  const { service } = await startSecured({ tokensFile });
  return Promise.all(names.map((name) => service(name, { token: tokenOf(name) })));
}

test("only the services in from, and the saga's own, may signal", async () => {
  const [shop, payments, analytics] = await start(['shop', 'payments', 'analytics']);
  const buy = checkout(shop!, ['payments']);
  for (const sender of [payments!, shop!]) {
    const { transactionId } = await buy.start(0);
    await refused(analytics!.signal(transactionId, 'paid', 'forged'), 'PERMISSION_DENIED', /analytics may not send/);
    expect(await sender.signal(transactionId, 'paid', 'receipt')).toMatchObject({ accepted: true });
    expect(await buy.result(transactionId)).toEqual({ paid: 'receipt' });
    // Or it could test guesses of the value.
    await refused(analytics!.signal(transactionId, 'paid', 'receipt'), 'PERMISSION_DENIED');
  }
});

test("an empty from leaves only the saga's own service", async () => {
  const [shop, payments] = await start(['shop', 'payments']);
  const { transactionId } = await checkout(shop!, []).start(0);
  await refused(payments!.signal(transactionId, 'paid'), 'PERMISSION_DENIED');
  expect(await shop!.signal(transactionId, 'paid')).toMatchObject({ status: 'confirmed' });
});

test('with no from any service may signal, and a service with a token is warned once', async () => {
  const tokensFile = writeTokens({ shop: { service: 'shop' }, analytics: { service: 'analytics' } });
  const { service } = await startSecured({ tokensFile });
  const warnings: object[] = [];
  const logger = { ...SILENT, warn: (fields: object) => void warnings.push(fields) };
  const shop = await service('shop', { token: tokenOf('shop'), logger });
  const analytics = await service('analytics', { token: tokenOf('analytics') });
  shop.saga('guarded', [{ name: 'paid', signal: true, from: [], timeoutMs }]);
  const buy = checkout(shop);
  for (const order of [1, 2]) {
    const { transactionId } = await buy.start(order);
    expect(await analytics.signal(transactionId, 'paid')).toMatchObject({ status: 'confirmed' });
  }
  expect(warnings).toEqual([{ saga: 'checkout', steps: ['paid'] }]);
});

test('a coordinator that would ignore from is not sent the saga', async () => {
  const world = await World.create();
  const older: Transport = {
    label: 'older',
    connect: (receiver) =>
      world.coordinator.connect({
        frame: (frame) => receiver.frame({ ...frame, welcome: frame.welcome && { logId: frame.welcome.logId } }),
        closed: (cause) => receiver.closed(cause),
      }),
  };
  const shop = await world.service('shop', { coordinator: older });
  await refused(checkout(shop, []).start(0, { key: 'k' }), 'INVALID_ARGUMENT', /from needs a newer coordinator/);
  expect(await shop.status({ key: 'k' })).toBeUndefined();
  await shop.saga('open', [{ name: 'paid', signal: true, timeoutMs }]).start(0);
});

test('from is refused while an older coordinator could take the signal from the same log', async () => {
  const world = await World.create();
  const { url: store } = await createDatabase('sqlite');
  await createLogOfVersion(store, 3);
  const shop = await world.service('shop', { coordinator: await world.addCoordinator({ store }) });
  await refused(checkout(shop, []).start(0), 'INVALID_ARGUMENT', /from cannot be used yet.*migrate --switch/);
});
