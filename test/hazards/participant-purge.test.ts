import { expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { type Bank, refused, thenCancel, World } from '../support/world.js';

const HOUR_MS = 3_600_000;

const keptIds = (bank: Bank) => bank.reader('tercet_try_log').distinct().pluck<string[]>('transaction_id');

describeEngines('the purge of barrier rows', (engine) => {
  test('takes only what is old, on its own log, and finished or unknown there', async () => {
    const world = await World.create(engine);
    const a = await world.bank('bank-a', { retentionMs: 50 });
    const held = await a.tercet.prepare(() => a.debit(10), { holdMs: HOUR_MS });
    const own = await a.reader('tercet_try_log').first();
    const [dropped, foreign, young, frozen] = ['1', '2', '3', '4'].map((digit) => digit.padStart(36, '0'));
    await a.reader.transaction(async (tx) => {
      // More than one batch, so that the purge has to come back for the rest of a transaction.
      const branches = Array.from({ length: 250 }, (_, n) => ({ ...own, transaction_id: dropped, branch: `${n + 1}` }));
      await tx('tercet_try_log').insert(branches.map((branch) => ({ ...branch, origin: 'try' })));
      await tx('tercet_try_log').insert([
        { ...own, transaction_id: foreign, log_id: 'f'.repeat(16) },
        { ...own, transaction_id: young, created_ms: Number(own.created_ms) + HOUR_MS },
        // A reservation that never ended here is evidence of a restore.
        { ...own, transaction_id: frozen },
      ]);
    });
    await a.tercet.transaction(() => a.debit(1));
    await thenCancel(a.tercet, () => a.debit(1));

    await until(async () => (await keptIds(a)).length <= 4, 'the purge');
    expect((await keptIds(a)).sort()).toEqual([foreign, young, frozen, held.transactionId]);
    expect(await a.barrierRows()).toEqual([4, 0, 0]);
    await a.tercet.cancel(held.transactionId);
    expect(await a.account()).toEqual({ balance: 99, frozen: 0 });
  });

  test('a try that stalls until its cancel has been purged is still refused', async () => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank('bank-a')];
    const ran: string[] = [];
    const stalled = gate();
    const goOn = gate();
    // The reply to the registration is kept back, which is how a frozen process looks from outside.
    const late = world.instance('bank-a', {
      db: world.open(a.url),
      retentionMs: 1,
      requestTimeoutMs: 60_000,
      coordinator: {
        label: 'a slow wire',
        connect: (receiver) =>
          world.coordinator.connect({
            closed: (cause) => receiver.closed(cause),
            frame(frame) {
              const registered = frame.answers.some((answer) => 'op' in answer && answer.op === 'register');
              if (!registered) return receiver.frame(frame);
              stalled.open();
              void goOn.promise.then(() => receiver.frame(frame));
            },
          }),
      },
    });
    const lateHold = late.action('hold', { try: () => void ran.push('try'), cancel: () => void ran.push('cancel') });
    await late.start();

    let joined!: Promise<unknown>;
    const cancelled = shop.transaction(
      () =>
        shop.call(async (headers) => {
          joined = late.join(headers, lateHold);
          await stalled.promise;
          throw new Error('gave up');
        }),
      { wait: 'settled' },
    );
    await expect(cancelled).rejects.toThrow('gave up');
    await until(async () => (await a.barrierRows()).join() === '0,0,0', 'the purge');
    goOn.open();
    await refused(joined, 'TRANSACTION_CANCELLED');
    expect(ran).toEqual([]);
  });

  test('under live traffic no request fails, and a redelivery after the purge has no effect', async () => {
    const world = await World.create(engine);
    const [shop, a] = [await world.service('shop'), await world.bank('bank-a', { retentionMs: 1 })];
    let first: Record<string, string> | undefined;
    const creditTwice = () =>
      shop.call(async (headers) => {
        first ??= headers;
        for (let n = 0; n < 2; n++) await a.tercet.join(headers, () => a.credit(1));
      });
    await shop.transaction(creditTwice);
    let rounds = 0;
    do {
      await Promise.all([shop.transaction(creditTwice), shop.transaction(creditTwice), thenCancel(shop, creditTwice)]);
    } while (++rounds < 15 || (await keptIds(a)).length > 3 * rounds);

    await until(async () => (await a.barrierRows()).join() === '0,0,0', 'the purge');
    await refused(
      a.tercet.join(first, () => a.credit(1)),
      'TRANSACTION_CLOSED',
      /no longer kept/,
    );
    expect(await a.account()).toEqual({ balance: 101 + 2 * rounds, frozen: 0 });
    expect(a.wire.outcomes.filter(({ kind }) => kind !== 'done')).toEqual([]);
  });
});
