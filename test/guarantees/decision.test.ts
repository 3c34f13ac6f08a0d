import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { fail, InsufficientFunds, outcomeOf, reaches, refused, remote } from '../support/world.js';
import { SHORT_TIMEOUT_MS, thenCancel, UNTOUCHED, World } from '../support/world.js';

describeEngines('guarantee 1: one decision', (engine) => {
  test('a transfer is confirmed on both sides, or cancelled on both', async () => {
    const world = await World.create(engine);
    const [a, b] = [await world.bank('bank-a'), await world.bank('bank-b')];
    const transfer = (cents: number) =>
      a.tercet.transaction(async () => {
        await remote(a.tercet, b.tercet, () => b.credit(cents));
        return a.debit(cents);
      });
    expect(await transfer(70)).toBe('held 70');
    await expect(transfer(70)).rejects.toBeInstanceOf(InsufficientFunds);
    expect(await a.account()).toEqual({ balance: 30, frozen: 0 });
    expect(await b.account()).toEqual({ balance: 170, frozen: 0 });
    expect(await b.journal()).toEqual(['credit.try', 'credit.confirm', 'credit.try', 'credit.cancel']);
  });

  test('of a confirm and a cancel that race through two coordinators, one wins and both are told so', async () => {
    const world = await World.create(engine);
    const a = await world.bank();
    const twin = await world.service('bank-a', { coordinator: await world.addCoordinator() });
    const race = async (round: number) => {
      const { transactionId } = await a.tercet.prepare(() => a.debit(1), { holdMs: 60_000 });
      const [one, other] = round % 2 ? [a.tercet, twin] : [twin, a.tercet];
      const heard = await Promise.all(
        [one.confirm(transactionId), other.cancel(transactionId)].map((decision) =>
          decision.then(({ status }) => status).catch((error) => error.code),
        ),
      );
      expect(['confirmed,CONFLICT', 'TRANSACTION_CANCELLED,cancelled']).toContain(heard.join());
      return heard[0] === 'confirmed';
    };
    const confirmed = (await Promise.all(Array.from({ length: 16 }, (_, round) => race(round)))).filter(Boolean).length;
    expect(await a.account()).toEqual({ balance: 100 - confirmed, frozen: 0 });
    expect(await a.barrierRows()).toEqual([16, confirmed, 16 - confirmed]);
  });

  test('a decision is final while its phase two is still to come, and outlives the coordinator', async () => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank()];
    const { transactionId } = await shop.prepare(() => remote(shop, a.tercet, () => a.debit(10)), { holdMs: 60_000 });
    await a.tercet.stop();
    await shop.confirm(transactionId, { wait: 'decided' });
    await world.coordinator.stop();
    await world.coordinator.start();
    await refused(shop.cancel(transactionId, { wait: 'decided' }), 'CONFLICT', /final/);
    await a.tercet.start();
    await reaches(shop, transactionId, 'confirmed');
    expect(await a.journal()).toEqual(['debit.try', 'debit.confirm']);
  });

  test.for([true, false])('an attempt has one fate (kept: %s), and a delivery that disagrees fails', async (keep) => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank()];
    const other = await world.bank('bank-a', { url: a.url, coordinator: await world.addCoordinator() });
    await shop.transaction(() =>
      shop.call(async (headers) => {
        await a.tercet.join(headers, () => outcomeOf(a.tercet.attempt(() => a.debit(10).then(() => keep || fail()))));
        const disagree = () => outcomeOf(other.tercet.attempt(() => !keep || fail()));
        await refused(other.tercet.join(headers, disagree), 'TRANSACTION_CANCELLED', /first delivery.*the attempt/);
      }),
    );
    expect(await a.journal()).toEqual(['debit.try', keep ? 'debit.confirm' : 'debit.cancel']);
  });
});

describeEngines('guarantee 2: log first', (engine) => {
  test("when a try's body starts, a coordinator that knows only the log shows its branch", async () => {
    const world = await World.create(engine);
    const [a, stranger] = [await world.bank(), await world.addCoordinator()];
    const look = a.action('look', {
      try: async () => (await world.show(a.tercet.branch.transactionId, stranger)).branches,
    });
    expect(await a.tercet.transaction(() => look())).toMatchObject([{ service: 'bank-a', action: 'look' }]);
  });

  test('a try whose branch cannot be logged never starts', async () => {
    const world = await World.create(engine);
    const a = await world.bank('bank-a', { requestTimeoutMs: SHORT_TIMEOUT_MS });
    a.wire.losesRequest = ({ op }) => op === 'register';
    await refused(
      a.tercet.transaction(() => a.debit(10)),
      'UNAVAILABLE',
    );
    expect(a.began).toEqual([]);
  });

  test('the arguments are in the log: a new instance and a new coordinator cancel with them', async () => {
    const world = await World.create(engine);
    const first = await world.bank();
    const { transactionId } = await first.tercet.prepare(() => first.debit(37, 'B'), { holdMs: 60_000 });
    await first.tercet.stop();
    await world.coordinator.stop();
    const second = await world.bank('bank-a', { url: first.url, coordinator: await world.addCoordinator() });
    expect(await second.account('B')).toEqual({ balance: 63, frozen: 37 });
    await second.tercet.cancel(transactionId);
    expect(await second.account('B')).toEqual(UNTOUCHED);
  });
});

describeEngines('guarantee 7: the caller is never misled', (engine) => {
  test('if the reply to a commit is lost, the client asks again and hears the decision', async () => {
    const a = await (await World.create(engine)).bank();
    let replies = 0;
    a.wire.losesReply = (answer) => 'op' in answer && answer.op === 'commit' && ++replies === 1;
    expect(await a.tercet.transaction(() => a.debit(10))).toBe('held 10');
    expect(replies).toBe(2);
    expect(await a.journal()).toEqual(['debit.try', 'debit.confirm']);
  });

  test('if it cannot ask again, the outcome is unknown, and the id finds it later', async () => {
    const a = await (await World.create(engine)).bank('bank-a', { requestTimeoutMs: SHORT_TIMEOUT_MS, shortWaitMs: 1 });
    a.wire.losesReply = (answer) => (a.wire.down = 'op' in answer && answer.op === 'commit');
    const error = await refused(
      a.tercet.transaction(() => a.debit(10)),
      'OUTCOME_UNKNOWN',
      /tercet\.status/,
    );
    a.wire.down = false;
    await until(() => a.tercet.status(error.transactionId!).then(Boolean, () => false), 'a new connection');
    await reaches(a.tercet, error.transactionId!, 'confirmed');
    expect(await a.account()).toEqual({ balance: 90, frozen: 0 });
  });

  test('a body that returns after its transaction was cancelled is not told of success', async () => {
    const a = await (await World.create(engine)).bank();
    const run = a.tercet.transaction(async () => {
      await a.debit(10);
      await a.tercet.cancel(a.tercet.transactionId!);
    });
    expect((await refused(run, 'TRANSACTION_CANCELLED')).reason).toMatchObject({ kind: 'operator' });
    expect(await a.account()).toEqual(UNTOUCHED);
  });

  test('a run that failed is never confirmed, even if its cancel is lost and someone asks to confirm it', async () => {
    const a = await (await World.create(engine)).bank('bank-a', { shortWaitMs: 1 });
    a.wire.losesRequest = (request) => request.op === 'decide' && request.decision === 'cancel';
    const id = await thenCancel(a.tercet, () => a.debit(10), { timeoutMs: SHORT_TIMEOUT_MS });
    await refused(a.tercet.confirm(id), 'TRANSACTION_CANCELLED', /timeout/);
    await reaches(a.tercet, id, 'cancelled');
    expect(await a.journal()).toEqual(['debit.try', 'debit.cancel']);
  });
});

describeEngines('guarantee 8: a key runs once', (engine) => {
  test('repeats, at once and later and through any coordinator, give the first result', async () => {
    const world = await World.create(engine);
    const a = await world.bank();
    const twin = await world.bank('bank-a', { url: a.url, coordinator: await world.addCoordinator() });
    const key = randomUUID();
    let runs = 0;
    const pay = (bank: typeof a) => bank.tercet.transaction(async () => [++runs, await bank.debit(10)], { key });
    const results = [...(await Promise.all([a, twin, a, twin, a, twin].map(pay))), await pay(a)];
    expect(results).toEqual(Array(7).fill([1, 'held 10']));
    expect(await a.account()).toEqual({ balance: 90, frozen: 0 });
  });

  test('a repeat waits for the first run, and hears why it was cancelled', async () => {
    const a = await (await World.create(engine)).bank();
    const [key, running, waiting] = [randomUUID(), gate(), gate()];
    a.wire.losesRequest = ({ op }) => (op === 'status' && waiting.open(), false);
    const first = thenCancel(a.tercet, () => (running.open(), waiting.promise), { key });
    await running.promise;
    const error = await refused(
      a.tercet.transaction(() => a.debit(10), { key }),
      'TRANSACTION_CANCELLED',
    );
    expect(error).toMatchObject({ transactionId: await first, reason: { kind: 'error', message: 'changed my mind' } });
    expect(a.began).toEqual([]);
  });

  test('with retryCancelled, one of many repeats runs afresh, after the cancels and under a new id', async () => {
    const world = await World.create(engine);
    const a = await world.bank();
    const twin = await world.bank('bank-a', { url: a.url, coordinator: await world.addCoordinator() });
    const [key, waiting] = [randomUUID(), gate()];
    a.wire.holdWork();
    twin.wire.holdWork();
    const firstId = await thenCancel(a.tercet, () => a.debit(100), { key, wait: 'decided' });
    a.wire.losesRequest = ({ op }) => (op === 'status' && waiting.open(), false);
    const retries = [a, twin, a, twin].map(({ tercet, debit }) =>
      tercet.transaction(() => debit(100).then(() => tercet.transactionId), { key, retryCancelled: true }),
    );
    await waiting.promise;
    await Promise.all([a.wire.releaseWork(0), twin.wire.releaseWork(0)]);
    const ids = new Set(await Promise.all(retries));
    expect([...ids]).toEqual([(await a.tercet.status({ key }))?.transactionId]);
    expect(ids).not.toContain(firstId);
    expect(await a.journal()).toEqual(['debit.try', 'debit.cancel', 'debit.try', 'debit.confirm']);
  });

  test('another fingerprint, root action or argument is a conflict', async () => {
    const a = await (await World.create(engine)).bank();
    const [key, rootKey] = [randomUUID(), randomUUID()];
    await a.tercet.transaction(() => 'first', { key, fingerprint: { to: 'B', cents: 1 } });
    expect(await a.tercet.transaction(() => 'second', { key, fingerprint: { cents: 1, to: 'B' } })).toBe('first');
    await refused(a.tercet.transaction(fail, { key, fingerprint: { to: 'B', cents: 2 } }), 'CONFLICT', /own key/);
    await refused(a.tercet.transaction(fail, { key }), 'CONFLICT');

    const [pay, refund] = ['pay', 'refund'].map((name) => a.action(name, {}, { root: true, key: () => rootKey }));
    await pay!(1);
    await pay!(1);
    await refused(pay!(2), 'CONFLICT');
    await refused(refund!(1), 'CONFLICT');
    expect(await a.journal()).toEqual(['pay.try', 'pay.confirm']);
  });

  test('a key belongs to one service, is compared exactly, and is not the id', async () => {
    const world = await World.create(engine);
    const [shop, other] = [await world.service('shop'), await world.service('other')];
    const base = randomUUID();
    const keys = ['e', 'E', 'é', 'e ', "e'; --", 'e\0', '😀', '😁'].map((end) => base + end);
    const ids = [];
    for (const tercet of [shop, other]) {
      for (const key of keys) ids.push(await tercet.transaction(() => tercet.transactionId, { key }));
    }
    expect(new Set(ids).size).toBe(16);
    for (const id of ids) expect(id).toMatch(/^[0-9a-f]{36}$/);
  });

  test('a key is free again once the log has dropped it', async () => {
    const shop = await (await World.create(engine, { retentionMs: 50 })).service('shop');
    const key = randomUUID();
    await shop.transaction(() => 'first', { key });
    await until(async () => !(await shop.status({ key })), 'the purge');
    expect(await shop.transaction(() => 'second', { key })).toBe('second');
  });
});
