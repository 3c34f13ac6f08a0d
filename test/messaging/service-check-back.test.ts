import { Bus } from 'tercet/messaging';
import { describe, expect, test, vi } from 'vitest';
import { Markers } from '../../packages/messaging/held/markers.js';
import { internalsOf } from '../../packages/service/internals.js';
import { describeDialects } from '../support/databases.js';
import { spawnNode } from '../support/process.js';
import { gate, until } from '../support/wait.js';
import { Wire } from '../support/world-wire.js';
import { fail, outcomeOf, refused } from '../support/world.js';
import { NEVER_MS, QUEUE as queue, Rig } from './service-rig.js';

const DOOMED = new URL('service-doomed.ts', import.meta.url);
const BRISK_CHECKS = { checkAfterMs: 10, checkCapMs: 100 };

const isCall = (request: any, op: string): boolean => request.call?.op === op;

describeDialects('a message that wraps a local transaction', (engine) => {
  test('is sent if the work commits, and discarded if it throws', async () => {
    const rig = await Rig.create(engine);
    const { db, payments } = await rig.database();
    const [{ messages }, books] = [await rig.service('shop', { db }), await rig.consumer()];
    const declined = new Error('declined');
    const failed = messages.transaction({ queue, body: 'no' }, async (tx) => {
      await tx('payment').insert({ id: 'no' });
      throw declined;
    });
    await expect(failed).rejects.toBe(declined);
    const id = await messages.transaction({ queue, body: 'yes' }, (tx, id) =>
      tx('payment')
        .insert({ id })
        .then(() => id),
    );
    await books.gets(1);
    expect([await payments(), books.bodies()]).toEqual([[id], ['yes']]);
    expect((await messages.list()).messages).toMatchObject([{ id, state: 'sending' }, { state: 'discarded' }]);
  });

  test('is settled both ways after its producer is killed, and only by an instance on the same database', async () => {
    const rig = await Rig.create(engine, BRISK_CHECKS);
    const { url, db, payments } = await rig.database();
    const checkBack = vi.fn(() => 'rollback' as const);
    const elsewhere = await rig.service('shop', { db: (await rig.database()).db, checkBack });
    const books = await rig.consumer();
    for (const when of ['after', 'before']) {
      const doomed = spawnNode(DOOMED, [rig.coordinator.address!, url, queue, when]);
      expect(await doomed.waitForExit(), doomed.output).toMatchObject({ signal: 'SIGKILL' });
    }
    const [before, after] = (await elsewhere.messages.list()).messages;
    expect([before, after]).toMatchObject(Array(2).fill({ state: 'prepared', checkCount: 0 }));

    const { reaches } = await rig.service('shop', { db, coordinator: (await rig.addCoordinator()).address });
    await Promise.all([reaches(before!.id, 'discarded'), reaches(after!.id, 'sending'), books.gets(1)]);
    expect([await payments(), books.bodies(), checkBack.mock.calls]).toEqual([['after'], ['after'], []]);
  });

  test.each(['commits', 'throws'])(
    'a check-back while the local transaction is still open, which then %s, gives both the write and the message or neither',
    async (ending) => {
      const rig = await Rig.create(engine, { checkAfterMs: 300, checkCapMs: 300 });
      const { url, db, payments } = await rig.database();
      // The producer hears no check-back and its decision is lost, so only the other instance can settle it.
      const wire = new Wire(rig.coordinator);
      wire.losesRequest = (request) => ['takeChecks', 'confirm', 'discard'].some((op) => isCall(request, op));
      const { messages } = await rig.service('shop', { db, coordinator: wire, shortWaitMs: 1 });
      const other = await rig.service('shop', { db: rig.open(url), lockWaitMs: 50 });
      await other.messages.stop();

      const [open, release] = [gate<string>(), gate()];
      const done = outcomeOf(
        messages.transaction({ queue, body: 1 }, async (tx, id) => {
          await tx('payment').insert({ id: 'p' });
          open.open(id);
          await release.promise;
          if (ending === 'throws') fail();
        }),
      );
      const id = await open.promise;
      await other.messages.start();
      const blocked = await until(async () => {
        const message = (await messages.get(id))!;
        return (message.state !== 'prepared' || message.lastError?.includes('check-back failed')) && message;
      }, 'a check-back to meet the open transaction');
      expect(blocked.state).toBe('prepared');
      release.open();
      await done;
      await other.reaches(id, ending === 'commits' ? 'sending' : 'discarded');
      expect(await payments()).toEqual(ending === 'commits' ? ['p'] : []);
    },
  );

  test('a check-back that comes first prevents the work, and any check-back keeps its answer', async () => {
    const rig = await Rig.create(engine);
    const { db, payments } = await rig.database();
    const { service, storage } = internalsOf((await rig.service('shop', { db })).tercet);
    const markers = new Markers(service, storage!, { name: () => 'test', undecided: async () => [] });
    const pay = (id: string) => markers.commit(id, (tx) => tx('payment').insert({ id }));
    const [late, early] = [markers.newId(), markers.newId()];
    expect(await markers.checkBack(late)).toBe(false);
    expect(await pay(late)).toMatchObject({ kind: 'rolledBack', error: { code: 'TRANSACTION_CANCELLED' } });
    expect(await pay(early)).toMatchObject({ kind: 'committed' });
    for (let n = 0; n < 2; n++)
      expect([await markers.checkBack(late), await markers.checkBack(early)]).toEqual([false, true]);

    const raced = await Promise.all(
      Array.from({ length: 30 }, async (_, n) => {
        const id = markers.newId();
        const first = n % 2 ? markers.checkBack(id) : undefined;
        const [{ kind }, committed] = await Promise.all([pay(id), first ?? markers.checkBack(id)]);
        expect(kind).toBe(committed ? 'committed' : 'rolledBack');
        return committed ? [id] : [];
      }),
    );
    expect(await payments()).toEqual([early, ...raced.flat()].sort());
  });
});

describe('a check-back', () => {
  test('that fails with an error is unknown: asked again, and never taken for a commit', async () => {
    const rig = await Rig.create('sqlite', BRISK_CHECKS);
    const books = await rig.consumer();
    const answers: (() => any)[] = [
      () => fail('no database'),
      () => true,
      () => 'unknown',
      () => new Promise(() => {}),
    ];
    const seen: unknown[] = [];
    const { messages, reaches } = await rig.service('shop', {
      requestTimeoutMs: 4_000,
      checkBack({ body, state, lastError }) {
        if (body === 'no') return 'rollback';
        seen.push([state, books.events.length, lastError]);
        return answers.shift()?.() ?? 'commit';
      },
    });
    const [yes, no] = [await messages.prepare({ queue, body: 'yes' }), await messages.prepare({ queue, body: 'no' })];
    expect(await reaches(yes.id, 'sending')).toMatchObject({ checkCount: 5, lastError: undefined });
    await Promise.all([reaches(no.id, 'discarded'), books.gets(1)]);
    const errors = [/not answered/, /failed: no database/, /answered true/, /"unknown"/, /did not answer within/];
    expect(seen).toEqual(errors.map((error) => ['prepared', 0, expect.stringMatching(error)]));
    expect(books.bodies()).toEqual(['yes']);
  });

  test('still finds the marker of a message that has been prepared for longer than the retention', async () => {
    const rig = await Rig.create('sqlite', { checkAfterMs: NEVER_MS });
    const { db } = await rig.database();
    const wire = new Wire(rig.coordinator);
    const { messages } = await rig.service('shop', {
      db,
      coordinator: wire,
      shortWaitMs: 1,
      retentionMs: 50,
      timeoutMs: 2_500,
    });
    let undecided = '';
    wire.losesRequest = (request: any) => isCall(request, 'confirm') && request.call.messageId === undecided;
    await messages.transaction({ queue, body: 1 }, (_, id) => (undecided = id));
    await messages.transaction({ queue, body: 2 }, () => {});
    const markers = () => db('tercet_try_log').pluck('transaction_id');
    await until(async () => (await markers()).length < 2, 'the purge');
    expect(await markers()).toEqual([undecided]);
  });

  test('finds out a commit whose answer was lost', async () => {
    const rig = await Rig.create();
    const { db, payments } = await rig.database();
    const { tercet, messages } = await rig.service('shop', { db });
    const { database } = internalsOf(tercet).storage!.runner;
    const transaction = database.transaction.bind(database);
    const lose = (...args: Parameters<typeof transaction>) => transaction(...args).then(() => fail('connection reset'));
    const pay = (id: string) =>
      messages.transaction({ queue, body: id }, (tx) =>
        tx('payment')
          .insert({ id })
          .then(() => id),
      );
    const spy = vi.spyOn(database, 'transaction').mockImplementationOnce(lose);
    expect(await pay('a')).toBe('a');
    spy.mockImplementation(lose);
    await refused(pay('b'), 'OUTCOME_UNKNOWN');
    expect(await payments()).toEqual(['a', 'b']);
    expect((await messages.list()).messages.map(({ state }) => state)).toEqual(['prepared', 'sending']);
  });
});

test('transaction is refused where it could not keep its promise', async () => {
  const rig = await Rig.create();
  const { tercet, messages } = await rig.service('shop', { db: (await rig.database()).db });
  const run = (through = messages, more = {}) => through.transaction({ queue, body: 1, ...more }, () => fail());
  await refused(run((await rig.service()).messages), 'INVALID_ARGUMENT', /needs a database/);
  await refused(run(messages, { id: 'mine' }), 'INVALID_ARGUMENT', /chooses the id/);
  const action = tercet.action('pay', { try: () => run(), cancel() {} }, { root: true });
  await refused(action(), 'INVALID_ARGUMENT', /inside a handler/);
  await messages.stop();
  await refused(run(), 'UNAVAILABLE', /messages.start/);
  expect((await messages.list()).messages).toEqual([]);
});

test('a Bus handles a message once however often it is sent, and acknowledges it', async () => {
  const rig = await Rig.create();
  const { db, payments } = await rig.database();
  const bus = new Bus((await rig.service('books', { db })).tercet);
  let handled = 0;
  bus.subscribe(queue, (tx, { body }) => tx('payment').insert({ id: `${String(body)} ${++handled}` }));
  rig.defer(() => bus.stop());
  await bus.start();
  const { messages, reaches } = await rig.service();
  const { id } = await messages.saveAndSend({ queue, body: 5n });
  const stored = await reaches(id, 'acknowledged');
  await messages.delete(id);
  await messages.resend(stored);
  await reaches(id, 'acknowledged');
  expect(await payments()).toEqual(['5 1']);
});
