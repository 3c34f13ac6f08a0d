import { credentials, type ServiceError, status } from '@grpc/grpc-js';
import { Coordinator } from 'tercet/coordinator';
import { describe, expect, test } from 'vitest';
import type { MessageTransport, OutgoingMessage } from '../../packages/model/message/transport.js';
import { acknowledgeMessage } from '../../packages/messaging/ask.js';
import type { MessageService } from '../../packages/messaging/held/service/index.js';
import * as wire from '../../packages/protocol/generated/tercet/v1/messaging.js';
import { describeEngines } from '../support/databases.js';
import { until } from '../support/wait.js';
import { outcomeOf, refused } from '../support/world.js';
import { QUEUE as queue, Rig } from './service-rig.js';

const BRISK_RESENDS = { resendAfterMs: 10, resendCapMs: 40, sendsMax: 3 };

describeEngines('the message service', (engine) => {
  test('sends a message only once it is confirmed, with its body and fields as they left', async () => {
    const rig = await Rig.create(engine);
    const [{ messages }, books] = [await rig.service(), await rig.consumer()];
    const body = { cents: 10n ** 20n, at: new Date(0), note: `'\\\0🔑` };
    const head = { queue, businessType: 'payment', businessKey: 'P-1', fields: { user: 'ann' } };
    const { id, createdMs } = await messages.prepare({ ...head, body });
    expect(Math.abs(createdMs - Date.now())).toBeLessThan(60_000);
    const stored = { ...head, id, body, producer: 'shop', dataType: 'application/vnd.tercet.v1+json', createdMs };
    expect(await messages.get(id)).toMatchObject({ ...stored, state: 'prepared', version: 1, sendCount: 0 });
    await messages.saveAndSend({ queue, body: 'first' });
    await books.gets(1);

    expect(await messages.confirm(id)).toMatchObject({ state: 'sending', version: 2 });
    await books.gets(2);
    expect(books.bodies()).toEqual(['first', body]);
    const extensions = { businesstype: 'payment', businesskey: 'P-1' };
    expect(books.events[1]).toMatchObject({ id, ackId: id, type: queue, source: 'urn:tercet:shop', extensions });
    expect(await messages.acknowledge(id)).toMatchObject({ state: 'acknowledged', sendCount: 1, version: 4 });
    await messages.delete(id);
    await messages.delete(id);
    expect(await messages.get(id)).toBeUndefined();
  });

  test('allows each change only from its states, and a repeat changes nothing', async () => {
    const { messages } = await (await Rig.create(engine)).service();
    type Op = 'confirm' | 'discard' | 'acknowledge' | 'markDead' | 'resendById';
    const ops: Op[] = ['confirm', 'discard', 'acknowledge', 'markDead', 'resendById'];
    const no = 'CONFLICT';
    const table: [Op[], string[]][] = [
      [[], ['sending', 'discarded', no, no, no]],
      [['confirm'], ['sending', no, 'acknowledged', 'dead', 'sending']],
      [
        ['confirm', 'acknowledge'],
        ['acknowledged', no, 'acknowledged', no, 'acknowledged'],
      ],
      [
        ['confirm', 'markDead'],
        ['dead', no, 'acknowledged', 'dead', 'sending'],
      ],
      [['discard'], [no, 'discarded', no, no, no]],
    ];
    const outcome = (op: Op, id: string) =>
      messages[op](id).then(
        ({ state }) => state,
        ({ code }) => code,
      );
    for (const [history, expected] of table) {
      const twice = ops.map(async (op) => {
        const { id } = await messages.prepare({ queue, body: 1 });
        for (const step of history) await messages[step](id);
        return [await outcome(op, id), await outcome(op, id)];
      });
      expect([history, await Promise.all(twice)]).toEqual([history, expected.map((each) => [each, each])]);
    }
    for (const op of ops) await refused(messages[op]('none'), 'NOT_FOUND', /no message "none"/);
  });

  test('resends the same event until it is dead, and again on request', async () => {
    const rig = await Rig.create(engine, BRISK_RESENDS);
    const [{ messages, reaches }, books] = [await rig.service(), await rig.consumer()];
    const { id } = await messages.saveAndSend({ queue, body: 1 });
    const dead = await reaches(id, 'dead');
    expect(dead).toMatchObject({ sendCount: 3, lastError: expect.stringMatching(/after 3 sends/) });
    await messages.resendById(id);
    expect(await reaches(id, 'dead')).toMatchObject({ sendCount: 6 });
    await (await rig.service('operator')).messages.resend(dead);
    expect(await reaches(id, 'dead')).toMatchObject({ sendCount: 9 });
    await messages.delete(id);
    expect(await messages.resend(dead)).toMatchObject({ state: 'sending', version: 1 });
    await books.gets(10);
    const thrice = (resent?: string) => Array(3).fill({ ...books.events[0], resent });
    expect(books.events.slice(0, 9)).toEqual([...thrice(), ...thrice('1'), ...thrice('2')]);
    expect(books.events[9]).toMatchObject({ id, source: 'urn:tercet:shop' });
  });

  test("resends one queue's dead messages in batches, and lists with filters and pages", async () => {
    const { messages } = await (await Rig.create(engine)).service();
    const ids = ['a', 'b', 'c', 'd', 'e', 'other'];
    for (const id of ids) {
      await messages.saveAndSend({ id, queue: id === 'other' ? id : queue, body: 1, businessKey: id, fields: { id } });
      await messages.markDead(id);
    }
    expect(await pages(messages, { state: 'dead', queue, limit: 2 })).toEqual([['e', 'd'], ['c', 'b'], ['a']]);
    expect(await pages(messages, { fields: { id: 'c' }, producer: 'shop', limit: 1 })).toEqual([['c']]);
    expect(await pages(messages, { businessKey: 'd', createdFromMs: 1, createdBeforeMs: 2 ** 45 })).toEqual([['d']]);
    expect(await messages.resendDead(queue, { batchSize: 2 })).toBe(5);
    expect(await pages(messages, { state: 'dead' })).toEqual([['other']]);
  });

  test('on two coordinators, makes one decision for each message and sends it once', async () => {
    const rig = await Rig.create(engine);
    const second = { coordinator: (await rig.addCoordinator()).address };
    const [a, b, books] = [await rig.service(), await rig.service('shop', second), await rig.consumer()];
    const ids = Array.from({ length: 60 }, (_, n) => `m${n}`);
    await Promise.all(ids.flatMap((id) => [a, b].map(({ messages }) => messages.prepare({ id, queue, body: id }))));
    const confirmed: string[] = [];
    await Promise.all(
      ids.map(async (id, n) => {
        const [yes, no] = n % 2 ? [a, b] : [b, a];
        const outcomes = await Promise.allSettled([yes.messages.confirm(id), no.messages.discard(id)]);
        expect(outcomes.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
        if (outcomes[0].status === 'fulfilled') confirmed.push(id);
      }),
    );
    await books.gets(confirmed.length);
    await b.messages.sendDirect({ queue, body: 'end' });
    await until(() => books.bodies().includes('end'), 'the last message');
    expect(books.bodies().sort()).toEqual([...confirmed, 'end'].sort());
  });

  test('purges what has finished, and keeps the rest', async () => {
    const { messages } = await (await Rig.create(engine, { retentionMs: 30 })).service();
    for (const id of ['prepared', 'discarded']) await messages.prepare({ id, queue, body: 1 });
    for (const id of ['sending', 'dead', 'acknowledged']) await messages.saveAndSend({ id, queue, body: 1 });
    await messages.markDead('dead');
    await Promise.all([messages.discard('discarded'), messages.acknowledge('acknowledged')]);
    await until(async () => (await pages(messages, {})).flat().length <= 3, 'the purge');
    expect((await pages(messages, {})).flat().sort()).toEqual(['dead', 'prepared', 'sending']);
  });
});

describe('the message service', () => {
  test('keeps a message that nobody subscribes to, and uses up no sends', async () => {
    const rig = await Rig.create('sqlite', { sendsMax: 1 });
    const { messages } = await rig.service();
    await refused(messages.sendDirect({ queue, body: 0 }), 'NOT_FOUND', /Nobody subscribes/);
    const { id } = await messages.saveAndSend({ queue, body: 1 });
    await until(async () => {
      const { version, lastError, sendCount } = (await messages.get(id))!;
      return version > 6 && sendCount === 0 && lastError?.startsWith('Nobody subscribes');
    }, 'several attempts');
    const books = await rig.consumer();
    await books.gets(1);
    expect(await messages.get(id)).toMatchObject({ state: 'sending', sendCount: 1, lastError: undefined });

    const direct = await messages.sendDirect({ queue, body: '<a/>', dataType: 'text/xml' });
    await books.gets(2);
    expect([books.bodies(), books.events[1]?.ackId, await messages.get(direct)]).toEqual([
      [1, '<a/>'],
      undefined,
      undefined,
    ]);
  });

  test('waits longer after each send', async () => {
    const rig = await Rig.create('sqlite', { resendAfterMs: 40 });
    const [{ messages }] = [await rig.service(), await rig.consumer()];
    const { id } = await messages.saveAndSend({ queue, body: 1 });
    const late = await until(async () => {
      const message = (await messages.get(id))!;
      return message.sendCount >= 4 && message;
    }, 'four sends');
    expect(late.dueMs - late.updatedMs).toBeGreaterThanOrEqual(160);
  });

  test('goes on with the messages of a coordinator that has gone', async () => {
    const rig = await Rig.create();
    const second = await rig.addCoordinator();
    await (await rig.service('shop', { coordinator: second })).messages.saveAndSend({ queue, body: 1 });
    await second.stop();
    await (await rig.consumer()).gets(1);
  });

  test('sends through a broker, once that can be reached', async () => {
    const sent: OutgoingMessage[] = [];
    let down = true;
    let closed = false;
    const broker: MessageTransport = {
      label: 'a broker',
      async connect() {
        if (down) throw new Error('refused');
        return {
          send: async (batch) => batch.map((message) => (sent.push(message), { kind: 'sent' })),
          subscribe: async () => {},
          close: async () => void (closed = true),
        };
      },
    };
    const rig = await Rig.create('sqlite', { broker });
    const { messages } = await rig.service();
    const { id } = await messages.saveAndSend({ queue, body: 1 });
    await until(async () => (await messages.get(id))?.lastError?.includes('refused'), 'the failure to show');
    down = false;
    await until(() => sent.length > 0, 'the send');
    expect(sent).toMatchObject([{ id, topic: queue }]);
    await rig.coordinator.stop();
    expect(closed).toBe(true);
    const error = await refused(
      () => new Coordinator({ broker: 'redis://ann:hunter2@db' }),
      'INVALID_ARGUMENT',
      /amqp/,
    );
    expect(error.message).not.toContain('hunter2');
  });

  test('refuses bad input before any effect, and takes the largest body', async () => {
    const rig = await Rig.create();
    const [{ messages, link }, books] = [await rig.service(), await rig.consumer()];
    const cases: [object, RegExp, string?][] = [
      [{ queue: 'a b' }, /topic/],
      [{ id: 'a b' }, /id must be/],
      [{ id: 7 }, /id must be/],
      [{ key: 'k' }, /no option "key"/],
      [{ body: () => {} }, /Cannot encode/],
      [{ dataType: 'xml', body: '' }, /media type/],
      [{ dataType: 'text/xml' }, /text or bytes/],
      [{ dataType: 'application/json', body: 1n }, /plain JSON/],
      [{ fields: { a: 1 } }, /field's value/],
      [{ fields: { 'a"': '' } }, /field's name/],
      [{ fields: new Map() }, /plain object/],
      [{ businessKey: '' }, /key/],
      [{ fields: { a: 'x'.repeat(2_000) } }, /custom fields/, 'LIMIT_EXCEEDED'],
      [{ body: 'x'.repeat(700_000) }, /body is 700002 bytes/, 'LIMIT_EXCEEDED'],
      [{ dataType: 'text/plain', body: '\x01'.repeat(200_000) }, /encoded message/, 'LIMIT_EXCEEDED'],
    ];
    for (const [fault, message, code = 'INVALID_ARGUMENT'] of cases) {
      await refused(messages.prepare({ queue, body: 1, ...fault }), code as never, message);
    }
    for (const query of [
      { state: 'lost' },
      { cursor: 'x' },
      { limit: 0 },
      { status: 'dead' },
      { createdFromMs: NaN },
    ]) {
      await refused(messages.list(query as never), 'INVALID_ARGUMENT');
    }
    expect((await messages.list()).messages).toEqual([]);

    const large = { id: 'large', queue, dataType: 'image/png', body: Buffer.alloc(700_000, 0xff) };
    await messages.prepare(large);
    await refused(messages.prepare({ ...large, body: Buffer.alloc(1) }), 'CONFLICT', /another message/);
    await refused((await rig.service('other')).messages.prepare(large), 'CONFLICT', /another message/);
    for (const nothingToDo of ['large', 'none', 'a b']) await acknowledgeMessage(link, nothingToDo, 'shop');
    await messages.confirm('large');
    await books.gets(1);
    expect(large.body.equals(books.bodies()[0] as Buffer)).toBe(true);
  });

  test('serves a program in another language by unary calls alone', async () => {
    const rig = await Rig.create('sqlite', { checkAfterMs: 1, leaseMs: 60_000 });
    const client = new wire.MessageServiceClient(rig.coordinator.address!, credentials.createInsecure());
    rig.defer(() => client.close());
    const call = (method: string, request: object): Promise<any> =>
      new Promise((resolve, reject) =>
        (client as any)[method](request, (error: ServiceError | null, reply: unknown) =>
          error ? reject(error) : resolve(reply),
        ),
      );
    const head = { id: 'm', producer: 'shop', queue, dataType: 'application/json', fields: {} };
    await call('subscribe', { service: 'books', topics: [queue] });
    await call('prepare', { message: { head, body: Buffer.from('{"a":1}') } });
    const checks = await call('takeChecks', { producer: 'shop', limit: 10, waitMs: 30_000 });
    expect(checks.messages).toMatchObject([{ head, state: wire.MessageState.PREPARED, checkCount: 1 }]);
    await call('confirm', { messageId: 'm' });

    const consumer = { service: 'books', consumerId: 'a'.repeat(16), taken: [], waitMs: 30_000 };
    const [{ bytes, receipt }] = (await call('receive', consumer)).deliveries;
    expect(JSON.parse(bytes.toString())).toMatchObject({ id: 'm', tercetack: 'm', type: queue, data: { a: 1 } });
    expect(await call('receive', { ...consumer, consumerId: 'b'.repeat(16), waitMs: 0 })).toEqual({ deliveries: [] });
    expect(await call('receive', { ...consumer, taken: [receipt], waitMs: 0 })).toEqual({ deliveries: [] });
    expect((await call('acknowledge', { messageId: 'm' })).message.state).toBe(wire.MessageState.ACKNOWLEDGED);

    const bad: [string, object][] = [
      ['prepare', {}],
      ['prepare', { message: { head: { ...head, queue: "'" }, body: Buffer.alloc(0) } }],
      ['receive', { ...consumer, taken: ["'"] }],
      ['listMessages', { filter: { state: 99, fields: {} }, limit: 1 }],
    ];
    for (const [method, request] of bad) {
      expect(await outcomeOf(call(method, request))).toMatchObject({ code: status.INVALID_ARGUMENT });
    }
  });
});

async function pages(messages: MessageService, query: Parameters<MessageService['list']>[0]): Promise<string[][]> {
  const { messages: page, nextCursor: cursor } = await messages.list(query);
  return [page.map(({ id }) => id), ...(cursor === undefined ? [] : await pages(messages, { ...query, cursor }))];
}
