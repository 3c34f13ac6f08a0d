import { expect, test } from 'vitest';
import type { MessageStores, RecordWrite } from '../../packages/coordinator/store/messages/port.js';
import type { MessageFilter, QueuedEvent } from '../../packages/model/message/calls.js';
import type { MessageRecord } from '../../packages/model/message/record.js';
import { range } from './log-fixtures.js';

const AWKWARD = `'"\\%_\0 é🔑 `;

const event = (text: string, topic = 't'): QueuedEvent => ({ topic, bytes: Buffer.from(text) });
const textsOf = (events: readonly QueuedEvent[]): string[] => events.map(({ bytes }) => Buffer.from(bytes).toString());

function written(id: string, fields: Partial<MessageRecord> = {}, dueIndex = 'lane', body = 'body'): RecordWrite {
  const record: MessageRecord = {
    ...{ id, producer: 'shop', queue: 'q', dataType: 'text/plain', fields: {}, digest: 'd', state: 'prepared' },
    ...{ version: 1, sendCount: 0, checkCount: 0, roundSends: 0, failures: 0, dueMs: 10, createdMs: 5, updatedMs: 5 },
    bodyBytes: Buffer.byteLength(body),
    ...fields,
  };
  return { record, dueIndex, body: Buffer.from(body) };
}

/** Every promise of the log's storage for messages. `open` gives two clients of one new log. */
export function describeMessageStores(open: () => Promise<[MessageStores, MessageStores]>): void {
  test('subscriptions and queues keep names that look alike apart', async () => {
    const [{ queues }, { queues: other }] = await open();
    const services = ['a', 'A', 'a ', `'\\%`];
    for (const service of [...services, 'a']) await queues.subscribe(service, ['t', 'T', 't']);
    await queues.unsubscribe('a', 'T');
    const found = await other.subscribers(['t', 'T', 'none']);
    expect([...found].map(([topic, all]) => [topic, all.length]).sort()).toEqual([
      ['T', 3],
      ['t', 4],
    ]);
    expect(found.get('t')?.sort()).toEqual(services.toSorted());

    await queues.append(services.slice(1).map((service) => ({ service, event: { ...event(service), key: AWKWARD } })));
    expect((await other.findWaiting([...range(60).map(String), ...services])).sort()).toEqual(services.slice(1).sort());
    expect(await other.head('a ')).toMatchObject([{ topic: 't', key: AWKWARD, bytes: Buffer.from('a ') }]);
  });

  test('the front of a queue can be narrowed to whole topics and beginnings, letter for letter', async () => {
    const [{ queues }] = await open();
    const topics = ['paid', 'Paid', 'paid.late', 'a_b.c', 'axb.c', 'A_b.c'];
    await queues.append(topics.map((topic) => ({ service: 's', event: { ...event(topic), topic } })));
    expect(textsOf(await queues.head('s', ['paid', 'a_b.*']))).toEqual(['paid', 'a_b.c']);
    expect(textsOf(await queues.head('s', ['*']))).toEqual(topics);
    expect(await queues.head('s', [])).toEqual([]);
  });

  test('a queue keeps the order of appends from any client, and its front stays until it is removed', async () => {
    const clients = await open();
    const [{ queues }] = clients;
    for (const n of range(20))
      await clients[n % 2]?.queues.append([`${n}a`, `${n}b`].map((text) => ({ service: 's', event: event(text) })));
    const all = range(20).flatMap((n) => [`${n}a`, `${n}b`]);
    const front = await queues.head('s');
    expect(textsOf(front)).toEqual(all);
    const receipts = front.map(({ receipt }) => receipt);
    await queues.remove('s', receipts.slice(0, 3));
    expect(textsOf(await queues.head('s'))).toEqual(all.slice(3));

    await queues.remove('s', receipts);
    await queues.append([{ service: 's', event: event('') }]);
    await queues.remove('s', receipts);
    expect(textsOf(await queues.head('s'))).toEqual(['']);
  });

  test('appends that race lose nothing', async () => {
    const clients = await open();
    await Promise.all(
      range(40).map(async (n) => clients[n % 2]?.queues.append([{ service: 's', event: event(`${n}`) }])),
    );
    expect(textsOf(await clients[0].queues.head('s')).sort()).toEqual(range(40).map(String).sort());
  });

  test('the front of a queue is bounded in number and in bytes, and one topic can be dropped', async () => {
    const [{ queues }] = await open();
    await queues.append(range(600).map((n) => ({ service: 'many', event: event(`${n}`, n > 2 ? 'old' : 'new') })));
    expect(await queues.head('many')).toHaveLength(500);
    expect([await queues.drop('many', 'old', 500), await queues.drop('many', 'old', 500)]).toEqual([500, 98]);
    expect(textsOf(await queues.head('many'))).toEqual(['1', '2']);

    const texts = ['small', ...['a', 'b', 'c'].map((letter) => letter.repeat(1_000_000))];
    await queues.append(texts.map((text) => ({ service: 'large', event: event(text) })));
    expect(textsOf(await queues.head('large')).join() === texts.slice(0, 3).join()).toBe(true);
  });

  test('a lease has one holder, until it ends or is released', async () => {
    const clients = await open();
    const lease = (n: number, nowMs: number) =>
      clients[n % 2]!.queues.lease('s', { consumerId: String(n).repeat(16), untilMs: nowMs + 100 }, nowMs);
    const race = async (nowMs: number, among: number[]): Promise<number[]> => {
      const leases = await Promise.all(among.map((n) => lease(n, nowMs)));
      return among.filter((n, index) => leases[index]?.consumerId.startsWith(String(n)));
    };
    expect(await race(0, [1, 2, 3])).toHaveLength(1);
    expect(await race(99, [4, 5])).toEqual([]);
    const [holder = 0, ...others] = await race(100, [4, 5, 6]);
    expect(others).toEqual([]);
    expect(await lease(holder, 150)).toMatchObject({ untilMs: 250 });
    await clients[0].queues.release('s', '9'.repeat(16));
    expect(await race(200, [7])).toEqual([]);
    await clients[0].queues.release('s', String(holder).repeat(16));
    expect(await race(200, [7])).toEqual([7]);
  });

  test('a record comes back as it was written, and is changed only from the version before', async () => {
    const [{ records }, { records: other }] = await open();
    const head = { producer: `'\\ `, businessType: '€'.repeat(100), businessKey: AWKWARD, fields: { note: AWKWARD } };
    const first = written(`a'\\`, { ...head, lastError: AWKWARD }, 'lane', AWKWARD);
    expect((await records.write([first, written(`A'\\`, {}, 'lane', '')])).size).toBe(2);
    expect(await other.read([`a'\\`, 'none'])).toEqual([first.record]);

    const next = written(`a'\\`, { ...head, version: 2, state: 'sending', dueMs: 2 ** 45 }, 'other', AWKWARD);
    const batch = [next, written(`A'\\`), written('gone', { version: 2 }), written('new')];
    expect([...(await other.write(batch))].sort()).toEqual([`a'\\`, 'new']);
    expect((await records.write([next, written('new', { version: 3 })])).size).toBe(0);
    expect(await records.read([`a'\\`, 'gone'])).toEqual([next.record]);
    expect(await records.readBodies([`a'\\`, `A'\\`])).toEqual(
      new Map([
        [`a'\\`, Buffer.from(AWKWARD)],
        [`A'\\`, Buffer.alloc(0)],
      ]),
    );
  });

  test('of two writes of one version, at most one is made, and that one is stored', async () => {
    const clients = await open();
    const ids = range(50).map(String);
    for (const version of range(4)) {
      const made = await Promise.all(
        clients.map(({ records }, sendCount) => records.write(ids.map((id) => written(id, { version, sendCount })))),
      );
      const stored = await clients[0].records.read(ids);
      expect(stored.map((record) => record.version)).toEqual(ids.map(() => version));
      for (const { id, sendCount } of stored) expect(made.map((set) => set.has(id))).toEqual([!sendCount, !!sendCount]);
    }
  });

  test('a due index is read and purged by due time', async () => {
    const [{ records }] = await open();
    await records.write([
      ...[3, 1, 2].map((dueMs) => written(`m${dueMs}`, { dueMs })),
      written('x', { dueMs: 0 }, 'lane '),
    ]);
    expect(await records.earliest('lane', 2)).toEqual(
      [1, 2].map((dueMs) => ({ id: `m${dueMs}`, dueMs, bodyBytes: 4 })),
    );
    expect(await records.firstDue(['lane', 'lane ', 'none'])).toEqual(
      new Map([
        ['lane', 1],
        ['lane ', 0],
      ]),
    );
    expect([await records.purge('lane', 3, 1), await records.purge('lane', 3, 10)]).toEqual([1, 1]);
    await records.delete('x');
    expect(await records.read(['m1', 'm2', 'm3', 'x'])).toMatchObject([{ id: 'm3' }]);
  });

  test('a listing matches every filter exactly, and pages through equal times', async () => {
    const [{ records }] = await open();
    await records.write([
      written('a', { businessKey: 'k', businessType: 'pay', fields: { to: 'ann', from: 'bob' } }),
      written('b', { businessKey: 'K', state: 'dead', fields: { to: 'anna', note: '"to":"ann"', auto: 'ann' } }),
      written('c', { businessKey: 'k ', queue: 'Q', producer: 'shop ', fields: { to: 'Ann' } }),
      written('0', { createdMs: 6, fields: { to: AWKWARD } }),
    ]);
    const ids = async (filter: MessageFilter, after?: MessageRecord, limit = 10) =>
      (await records.list(filter, after, limit)).map(({ id }) => id).join('');
    const cases: [MessageFilter, string][] = [
      [{}, '0cba'],
      [{ state: 'prepared', queue: 'q' }, '0a'],
      [{ producer: 'shop ' }, 'c'],
      [{ businessKey: 'k' }, 'a'],
      [{ businessType: 'pay', state: 'dead' }, ''],
      [{ fields: { to: 'ann' } }, 'a'],
      [{ fields: { to: 'ann', from: 'ann' } }, ''],
      [{ fields: { to: AWKWARD } }, '0'],
      [{ createdFromMs: 6 }, '0'],
      [{ createdBeforeMs: 6 }, 'cba'],
    ];
    for (const [filter, expected] of cases) expect([filter, await ids(filter)]).toEqual([filter, expected]);
    expect([await ids({}, undefined, 2), await ids({}, written('c').record)]).toEqual(['0c', 'ba']);
  });
}
