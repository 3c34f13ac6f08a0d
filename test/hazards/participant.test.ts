import { expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { type Bank, fail, outcomeOf, reaches, refused, remote, SHORT_TIMEOUT_MS } from '../support/world.js';
import { thenCancel, UNTOUCHED, World } from '../support/world.js';
import { serve } from '../support/world-http.js';

/** A cancelled transaction whose one branch reached the log, and whose try never reached the database. */
async function cancelWithNoTry(bank: Bank) {
  bank.wire.holdWork();
  const never = bank.action('never', { try: () => fail() });
  const id = await thenCancel(bank.tercet, () => outcomeOf(never()), { wait: 'decided' });
  return { id, work: await until(() => bank.wire.work[0], 'the cancel') };
}

describeEngines('participant hazards', (engine) => {
  test('cancels that race for a branch with no try all succeed, and no body runs', async () => {
    const world = await World.create(engine);
    const a = await world.bank();
    const twin = await world.bank('bank-a', { url: a.url });
    const { work } = await cancelWithNoTry(a);
    const races = Array.from({ length: 20 }, (_, n) => ({ ...work, action: 'debit', position: String(n + 2) }));
    // Work that waits long for a connection is handed back, and a coordinator sends it again.
    const deliver = async (wire: typeof a.wire, cancel: (typeof races)[number]) => {
      for (;;) {
        const outcome = await wire.deliver(cancel);
        if (outcome.kind !== 'deferred') return outcome;
      }
    };
    const outcomes = await Promise.all(
      races.flatMap((cancel) => [a, twin, a].map(({ wire }) => deliver(wire, cancel))),
    );
    expect(outcomes.filter(({ kind }) => kind !== 'done')).toEqual([]);
    expect([...a.began, ...twin.began]).toEqual(['never.try']);
    expect(await a.barrierRows()).toEqual([20, 0, 20]);
  });

  test('a cancel with no try is a success, not an error to retry', async () => {
    const world = await World.create(engine);
    const a = await world.bank();
    const { id } = await cancelWithNoTry(a);
    await a.wire.releaseWork(1);
    await reaches(a.tercet, id, 'cancelled');
    expect((await world.show(id)).branches).toMatchObject([{ state: 'done', failures: 0 }]);
    expect([a.began, await a.journal()]).toEqual([['never.try'], []]);
  });

  test('a try that stalls past the timeout and then goes on leaves nothing frozen', async () => {
    const a = await (await World.create(engine)).bank();
    const [resume, wentOn] = [gate(), gate<unknown>()];
    const stall = a.action('stall', {
      async try(tx) {
        await a.debit(10);
        await resume.promise;
        wentOn.open(await outcomeOf(tx('account').increment('frozen', 1)));
      },
    });
    const error = await refused(
      a.tercet.transaction(() => stall(), { timeoutMs: SHORT_TIMEOUT_MS }),
      'TRANSACTION_CANCELLED',
    );
    expect(error.reason).toMatchObject({ kind: 'timeout', service: 'bank-a', action: 'stall' });
    // The stalled body's locks are free already.
    await a.tercet.transaction(() => a.debit(1));
    resume.open();
    expect(await wentOn.promise).toBeInstanceOf(Error);
    expect(await a.account()).toEqual({ balance: 99, frozen: 0 });
    expect(await a.journal()).toEqual(['debit.try', 'debit.confirm']);
  });

  test('a try that arrives after its transaction is cancelled gets an error, whether or not it ran before', async () => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank()];
    const sent: Record<string, string>[] = [];
    await thenCancel(shop, async () => {
      await shop.call((headers) => sent.push(headers));
      await shop.call((headers) => (sent.push(headers), a.tercet.join(headers, () => a.debit(10))));
    });
    for (const headers of sent)
      await refused(
        a.tercet.join(headers, () => a.debit(10)),
        'TRANSACTION_CANCELLED',
      );
    expect(await a.journal()).toEqual(['debit.try', 'debit.cancel']);
  });

  test('a try that is overtaken by its cancel between the log and the database gets an error', async () => {
    const world = await World.create(engine);
    const slow = await world.bank('bank-a', { poolMax: 1 });
    const quick = await world.bank('bank-a', { url: slow.url });
    const late = slow.action('late');
    quick.action('late');
    const client = slow.db.client as { acquireConnection(): Promise<unknown>; releaseConnection(c: unknown): void };
    const onlyConnection = await client.acquireConnection();
    const started = gate<string>();
    slow.wire.holdWork();
    const tried = gate<unknown>();
    const run = outcomeOf(
      slow.tercet.transaction(async () => {
        started.open(slow.tercet.transactionId!);
        tried.open(await outcomeOf(late()));
      }),
    );
    const id = await started.promise;
    await until(async () => (await world.show(id)).branches.length, 'the branch');
    await quick.tercet.cancel(id, { wait: 'decided' });
    await quick.wire.deliver(await until(() => slow.wire.work[0] ?? quick.wire.work[0], 'the cancel'));
    client.releaseConnection(onlyConnection);
    expect(await tried.promise).toMatchObject({
      code: 'TRANSACTION_CANCELLED',
      message: expect.stringContaining('after its cancel'),
    });
    await slow.wire.releaseWork(0);
    await run;
    expect([...slow.began, ...quick.began]).toEqual([]);
  });

  test('a request that an HTTP client resends inside one call is one branch, with the first result', async () => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank()];
    let tickets = 0;
    const issue = a.action('issue', { try: () => ++tickets });
    const url = await serve(a.tercet, () => issue());
    const { transactionId, result } = await shop.prepare(
      () =>
        shop.call(async (headers) => {
          const send = async () => (await fetch(url, { headers })).json();
          return [await send(), await send()];
        }),
      { holdMs: 60_000 },
    );
    await shop.confirm(transactionId);
    expect(result).toEqual([1, 1]);
    expect((await world.show(transactionId)).branches).toHaveLength(1);
    expect(await a.journal()).toEqual(['issue.try', 'issue.confirm']);
  });

  test('an external try that acts and then throws is cancelled', async () => {
    const a = await (await World.create(engine)).bank();
    const cards = new Set<string>();
    let tryRecorded: boolean | undefined;
    const charge = a.action(
      'charge',
      {
        try: (_tx, card: string) => cards.add(card) && fail('gateway timeout'),
        cancel: (_tx, card) => (({ tryRecorded } = a.tercet.branch), cards.delete(card)),
      },
      { external: true },
    );
    await expect(a.tercet.transaction(() => charge('visa'))).rejects.toThrow('gateway timeout');
    expect({ cards: [...cards], tryRecorded }).toEqual({ cards: [], tryRecorded: false });
  });

  test('a duplicate that the barrier skips ends its local transaction and gives its connection back', async () => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank('bank-a', { poolMax: 1 })];
    const thrice = () =>
      shop.call(async (headers) => {
        for (let n = 0; n < 3; n++) await a.tercet.join(headers, () => a.debit(10));
      });
    await shop.transaction(thrice);
    await thenCancel(shop, thrice);
    for (const work of a.wire.work) expect(await a.wire.deliver(work)).toMatchObject({ kind: 'done' });
    expect(a.db.client.pool.numUsed()).toBe(0);
    // Either would wait for the locks of a transaction that was left open.
    expect(await a.reader('tercet_try_log').update({ repeats: 0 })).toBe(2);
    expect(await a.reader('account').update({ frozen: 0 })).toBe(2);
  });

  test('a confirm that is sent again while it is still running has one effect', async () => {
    const world = await World.create(engine);
    const a = await world.bank();
    const twin = await world.bank('bank-a', { url: a.url });
    const [running, finish] = [gate(), gate()];
    const slow = a.action('slow', { confirm: () => (running.open(), finish.promise) });
    const run = a.tercet.transaction(() => slow());
    await running.promise;
    twin.action('slow');
    const again = twin.wire.deliver(a.wire.work[0]!);
    await until(() => twin.db.client.pool.numUsed() > 0, 'the repeat to reach the database');
    finish.open();
    await run;
    expect(await again).toMatchObject({ kind: 'done' });
    expect(await a.journal()).toEqual(['slow.try', 'slow.confirm']);
  });

  test('after a rename, pending branches wait visibly until formerNames finishes them', async () => {
    const world = await World.create(engine, { stuckAfterMs: 100 });
    const old = await world.bank();
    const reserve = old.action('reserve');
    const { transactionId } = await old.tercet.prepare(() => reserve(), { holdMs: 60_000 });
    await old.tercet.stop();

    const forgetful = await world.bank('bank-a', { url: old.url });
    forgetful.action('hold');
    await forgetful.tercet.confirm(transactionId, { wait: 'decided' });
    await until(async () => (await forgetful.tercet.status(transactionId))?.stuck, 'the flag');
    expect((await world.show(transactionId)).branches).toMatchObject([{ action: 'reserve', state: 'waiting' }]);

    const mindful = await world.bank('bank-a', { url: old.url });
    mindful.action('hold', {}, { formerNames: ['reserve'] });
    await reaches(mindful.tercet, transactionId, 'confirmed');
    expect(await mindful.journal()).toEqual(['reserve.try', 'hold.confirm']);
  });

  test('phase two goes only to the database that ran the try, not to a namesake', async () => {
    const world = await World.create(engine, { stuckAfterMs: 200 });
    const [shop, a, namesake] = [await world.service('shop'), await world.bank(), await world.bank()];
    const reserveAndLeave = () => remote(shop, a.tercet, () => a.debit(10)).then(() => a.tercet.stop());
    const id = await thenCancel(shop, reserveAndLeave, { wait: 'decided' });
    await until(async () => (await shop.status(id))?.stuck, 'the cancel to have waited');
    expect(namesake.wire.work).toEqual([]);
    await world.bank('bank-a', { url: a.url });
    await reaches(shop, id, 'cancelled');
    expect(await a.account()).toEqual(UNTOUCHED);
  });
});
