// In whose name messages, receipts and acknowledgements may be given, and the lists of the tokens file.
import { Bus, MessageService } from 'tercet/messaging';
import { expect, onTestFinished, test } from 'vitest';
import { Caller } from '../../packages/coordinator/servers/security/caller.js';
import type { MessageCall, MessageReply } from '../../packages/model/message/calls.js';
import { type CloudEvent, encodeEvent, sourceOf } from '../../packages/model/message/event.js';
import { receiptTopicOf } from '../../packages/model/message/receipt.js';
import { DATABASE, newId } from '../grpc-support/clients.js';
import { createDatabase, openKnex } from '../support/databases.js';
import { until } from '../support/wait.js';
import { refused } from '../support/world.js';
import { SILENT, startSecured, tokenOf, writeTokens } from './secured.js';

const JSON_TYPE = 'application/json';
const denied = (request: Promise<unknown>, cause: RegExp) => refused(request, 'PERMISSION_DENIED', cause);
const entriesOf = (lists: Record<string, object>) =>
  Object.fromEntries(Object.entries(lists).map(([service, entry]) => [service, { service, ...entry }]));

/** Each service has a token, with the lists that are given. */
async function start(lists: Record<string, object>) {
  const tokensFile = writeTokens(entriesOf(lists));
  const { engine, security, service } = await startSecured({ tokensFile });

  function as(name: string) {
    const caller = new Caller(engine, security.tokens!, tokenOf(name));
    const ask = <Call extends MessageCall>(call: Call) =>
      caller.handle({ op: 'messaging', call, waitMs: 0 }) as Promise<MessageReply<Call['op']>>;
    return {
      ask,
      subscribe: (topic: string) => ask({ op: 'subscribe', service: name, topics: [topic] }),
      acknowledge: (messageId: string) => ask({ op: 'acknowledge', messageId }),
      send(op: 'prepare' | 'saveAndSend' | 'sendDirect' | 'resend', queue: string, body = {}, dataType = JSON_TYPE) {
        const message = { id: newId(), producer: name, queue, dataType, fields: {} };
        return ask({ op, message: { ...message, body: Buffer.from(JSON.stringify(body)) } }).then(() => message.id);
      },
      enqueue(topic: string, event: Partial<CloudEvent> = {}, requiredSubscribers: string[] = []) {
        const bytes = encodeEvent({ id: newId(), source: sourceOf(name), type: topic, ...event });
        return ask({ op: 'enqueue', events: [{ topic, bytes, requiredSubscribers }] });
      },
      async waitingTopics() {
        const { deliveries } = await ask({ op: 'receive', service: name, consumerId: DATABASE, taken: [] });
        return deliveries.map(({ topic }) => topic);
      },
    };
  }

  async function busOf(name: string, options: ConstructorParameters<typeof Bus>[1] = {}, logger = SILENT) {
    const db = openKnex((await createDatabase('sqlite')).url);
    const tercet = await service(name, { token: tokenOf(name), db, logger });
    const bus = new Bus(tercet, options);
    onTestFinished(() => bus.stop().then(() => tercet.stop().then(() => db.destroy())));
    return { bus, db, tercet };
  }

  async function rewrite(next: Record<string, object>) {
    const reloaded = new Promise<void>((resolve) => security.tokens!.onChange(resolve));
    writeTokens(entriesOf(next), tokensFile);
    await reloaded;
  }
  return { as, busOf, service, rewrite };
}

test('a receipt is given only in the name of its sender, by any route', async () => {
  const { as } = await start({ shop: {}, analytics: {} });
  const [shop, analytics] = [as('shop'), as('analytics')];
  const topic = receiptTopicOf('shop');
  await shop.subscribe(topic);
  const forged = { id: newId(), service: 'courses' };
  const bodyOf = (receipt: object) => ({ contentType: JSON_TYPE, bytes: Buffer.from(JSON.stringify(receipt)) });

  for (const op of ['prepare', 'saveAndSend', 'sendDirect', 'resend'] as const) {
    for (const type of [JSON_TYPE, 'application/octet-stream']) {
      await denied(analytics.send(op, topic, forged, type), /cannot act as "courses"/);
    }
  }
  for (const source of [sourceOf('analytics'), 'https://elsewhere.example']) {
    await denied(analytics.enqueue(topic, { source, body: bodyOf(forged) }), /cannot act as "courses"/);
  }
  // An honest subscriber would report the shop's message as handled, having seen only this one.
  await denied(analytics.enqueue('paid', { id: forged.id, receiptTopic: topic }), /the owner of/);
  await denied(analytics.enqueue('paid', { ackId: 'order-1' }), /tercetack/);
  expect(await shop.waitingTopics()).toEqual([]);

  await analytics.enqueue(topic, { body: bodyOf({ ...forged, service: 'analytics' }) });
  expect(await shop.waitingTopics()).toEqual([topic]);
});

test('a message is acknowledged only by a service that it was sent to, or by its producer', async () => {
  const { as } = await start({ shop: {}, courses: {}, analytics: {} });
  const [shop, courses, analytics] = [as('shop'), as('courses'), as('analytics')];
  await courses.subscribe('paid');
  await denied(courses.acknowledge(await shop.send('prepare', 'paid')), /was not sent to courses/);
  const ids = [await shop.send('saveAndSend', 'paid'), await shop.send('saveAndSend', 'paid')] as const;
  await until(async () => (await courses.waitingTopics()).length === 2, 'the messages');

  await denied(analytics.acknowledge(ids[0]), /was not sent to analytics/);
  await analytics.subscribe('paid');
  await denied(analytics.acknowledge(ids[0]), /was not sent to analytics/);
  expect(await shop.ask({ op: 'getMessage', messageId: ids[0] })).toMatchObject({ message: { state: 'sending' } });

  await courses.ask({ op: 'unsubscribe', service: 'courses', topic: 'paid' });
  const acknowledged = { message: { state: 'acknowledged' } };
  expect([await courses.acknowledge(ids[0]), await shop.acknowledge(ids[1])]).toMatchObject([
    acknowledged,
    acknowledged,
  ]);
});

test('a service publishes and subscribes only to what its lists name', async () => {
  const { as } = await start({
    shop: { publish: ['paid', 'refund.*'] },
    courses: { publish: [], subscribe: ['paid'] },
  });
  const [shop, courses] = [as('shop'), as('courses')];
  await courses.subscribe('paid');
  await shop.subscribe('anything');
  for (const topic of ['paid.late', 'Paid', receiptTopicOf('shop')]) {
    await denied(courses.subscribe(topic), /cannot subscribe to .* list "subscribe"/);
  }
  for (const op of ['prepare', 'saveAndSend', 'sendDirect', 'resend'] as const) {
    await denied(shop.send(op, 'refund'), /cannot publish to "refund"/);
  }
  await denied(courses.enqueue('paid'), /cannot publish to "paid"/);

  // A publisher can put a message in the queue of a service that never subscribed.
  await shop.enqueue('refund.made', {}, ['courses']);
  await shop.enqueue('paid');
  expect(await courses.waitingTopics()).toEqual(['paid']);
});

test('a change of the lists holds on open streams, and loses no message', async () => {
  const { as, service, rewrite } = await start({ shop: { publish: [] }, courses: {}, sales: {} });
  const [courses, sales] = [as('courses'), as('sales')];
  const messages = new MessageService(await service('shop', { token: tokenOf('shop') }));
  await denied(messages.sendDirect({ queue: 'paid', body: {} }), /cannot publish/);
  await courses.subscribe('paid');
  const stored = await sales.send('saveAndSend', 'paid');
  await until(async () => (await courses.waitingTopics()).length > 0, 'the message');

  await rewrite({ shop: { publish: ['paid'] }, courses: { subscribe: [] }, sales: { publish: [] } });
  await messages.sendDirect({ queue: 'paid', body: {} });
  expect(await courses.waitingTopics()).toEqual([]);
  await denied(courses.acknowledge(stored), /was not sent/);
  await denied(sales.ask({ op: 'resendById', messageId: stored }), /cannot publish to "paid"/);

  await rewrite({ courses: {} });
  expect(await courses.waitingTopics()).toEqual(['paid', 'paid']);
});

test('on a bus, receipts need no listing, and a topic that is not listed fails loudly and alone', async () => {
  const { busOf } = await start({
    shop: { publish: ['paid'], subscribe: [] },
    courses: { publish: [], subscribe: ['paid'] },
    analytics: { subscribe: [] },
  });
  const logged: object[] = [];
  const log = (fields?: object) => void logged.push(fields ?? {});
  const shop = await busOf('shop', { receipts: true }, { ...SILENT, warn: log, error: log });
  const [courses, analytics] = [await busOf('courses'), await busOf('analytics')];
  for (const { bus } of [courses, analytics]) bus.subscribe('paid', () => {});
  await denied(analytics.bus.start(), /cannot subscribe to "paid"/);
  await Promise.all([courses.bus.start(), shop.bus.start()]);

  await shop.db.transaction(async (tx) => {
    for (const topic of ['secret', 'hidden', 'paid'])
      await shop.bus.publish(tx, topic, {}, { requiredSubscribers: ['courses'] });
  });
  const done = await until(async () => (await shop.bus.history({})).items[0], 'the receipt');
  expect(done).toMatchObject({ topic: 'paid', completedBy: ['courses'] });
  const isLogged = (topic: string) => new RegExp(`cannot publish to ..${topic}`).test(JSON.stringify(logged));
  await until(() => isLogged('secret') && isLogged('hidden'), 'each refusal to be logged');
  expect(await shop.db('tercet_outbox').orderBy('topic').pluck('topic')).toEqual(['hidden', 'secret']);
});

test("a saga runs only those of other services' steps that its list names", async () => {
  const { busOf } = await start({ shop: { steps: ['payments/charge', 'stock/*'] } });
  const { tercet: shop } = await busOf('shop');
  const allowed = shop.saga('buy', [
    { name: 'own', run() {} },
    { name: 'charge', service: 'payments' },
    { name: 'again', service: 'payments', step: 'charge', version: 2 },
    { name: 'lock', service: 'stock' },
    { name: 'paid', signal: true, from: ['payments'], timeoutMs: 60_000 },
  ]);
  expect(await allowed.start(0)).toMatchObject({ status: 'trying' });
  const renamed = shop.saga('steal', [{ name: 'charge', service: 'payments', step: 'refund' }]);
  await denied(renamed.start(0, { key: 'k' }), /cannot run the step "payments\/refund"/);
  expect(await shop.status({ key: 'k' })).toBeUndefined();
});
