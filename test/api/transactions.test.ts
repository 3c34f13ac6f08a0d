import { describe, expect, test } from 'vitest';
import { gate, until } from '../support/wait.js';
import { fail, InsufficientFunds, outcomeOf, reaches, refused, remote, SHORT_TIMEOUT_MS } from '../support/world.js';
import { thenCancel, UNTOUCHED, World } from '../support/world.js';
import { serve } from '../support/world-http.js';

const HOLD = { holdMs: 60_000 };
const UNKNOWN_ID = '0'.repeat(36);

async function shopAndBank() {
  const world = await World.create();
  return { world, shop: await world.service('shop'), a: await world.bank() };
}

describe('transaction', () => {
  test('only actions are undone, and the default timeout is a minute', async () => {
    const { world, a } = await shopAndBank();
    const id = await thenCancel(a.tercet, () => a.debit(10).then(() => a.db('journal').insert({ effect: 'plain' })));
    expect(await a.journal()).toEqual(['debit.try', 'plain', 'debit.cancel']);
    const { createdMs, deadlineMs } = await world.show(id);
    expect(deadlineMs - createdMs).toBe(60_000);
  });

  test("'decided' does not wait for phase two, the default waits a short bound, and 'settled' to its end", async () => {
    const world = await World.create();
    const [patient, hasty, a] = [
      await world.service('shop'),
      await world.service('shop', { shortWaitMs: 20 }),
      await world.bank(),
    ];
    const pay = (shop: typeof hasty, wait?: 'decided' | 'settled') =>
      shop.transaction(() => remote(shop, a.tercet, () => a.debit(10)), { wait });
    a.wire.holdWork();
    const atReturn = [pay(hasty, 'settled'), pay(patient)].map((run) => run.then(() => a.wire.outcomes.length));
    await until(() => a.wire.work.length === 2, 'both decisions');
    await pay(patient, 'decided');
    await pay(hasty);
    expect(await a.account()).toEqual({ balance: 60, frozen: 40 });
    await a.wire.releaseWork(4);
    expect(await Promise.all(atReturn)).not.toContain(0);
  });

  test('a body that outlasts its timeout is cancelled meanwhile, and can do no more', async () => {
    const { a } = await shopAndBank();
    const body = async () => {
      await a.debit(10);
      await reaches(a.tercet, a.tercet.transactionId!, 'cancelled');
      await a.debit(1);
    };
    const error = await refused(a.tercet.transaction(body, { timeoutMs: SHORT_TIMEOUT_MS }), 'TRANSACTION_CANCELLED');
    expect((await a.tercet.status(error.transactionId!))?.reason).toMatchObject({ kind: 'timeout', service: 'bank-a' });
    expect(await a.journal()).toEqual(['debit.try', 'debit.cancel']);
  });
});

describe('prepare, confirm and cancel', () => {
  test('another process decides, by key or id, twice the same way but never both ways', async () => {
    const { world, a } = await shopAndBank();
    const webhook = await world.service('bank-a');
    const kept = await a.tercet.prepare(() => a.debit(10), { ...HOLD, key: 'kept' });
    const dropped = await a.tercet.prepare(() => a.debit(5), HOLD);
    expect(await webhook.status({ key: 'kept' })).toEqual({
      transactionId: kept.transactionId,
      status: 'prepared',
      expiresAt: kept.expiresAt,
      stuck: false,
    });
    expect(await a.tercet.prepare(fail, { ...HOLD, key: 'kept' })).toEqual({ ...kept, result: 'held 10' });
    expect(await a.account()).toEqual({ balance: 85, frozen: 15 });
    for (const ref of [{ key: 'kept' }, kept.transactionId]) {
      expect(await webhook.confirm(ref)).toMatchObject({ status: 'confirmed' });
      expect(await webhook.cancel(dropped.transactionId)).toMatchObject({
        status: 'cancelled',
        reason: { kind: 'operator' },
      });
    }
    await refused(webhook.cancel({ key: 'kept' }), 'CONFLICT');
    await refused(webhook.confirm(dropped.transactionId), 'TRANSACTION_CANCELLED');
    expect(await a.account()).toEqual({ balance: 90, frozen: 0 });
  });

  test('the end of the hold cancels, and the timeout no longer does', async () => {
    const { a } = await shopAndBank();
    const long = await a.tercet.prepare(() => a.debit(10), { ...HOLD, timeoutMs: SHORT_TIMEOUT_MS });
    const short = await a.tercet.prepare(() => a.debit(5), { holdMs: SHORT_TIMEOUT_MS });
    await reaches(a.tercet, short.transactionId, 'cancelled');
    await refused(a.tercet.confirm(short.transactionId), 'TRANSACTION_CANCELLED', /hold ended/);
    await a.tercet.confirm(long.transactionId);
    expect(await a.account()).toEqual({ balance: 90, frozen: 0 });
  });

  test.for([true, false])('confirm waits while the body is running (which succeeds: %s)', async (succeeds) => {
    const { a } = await shopAndBank();
    const [started, waiting] = [gate<string>(), gate()];
    a.wire.losesRequest = ({ op }) => (op === 'status' && waiting.open(), false);
    const body = async () => {
      started.open(a.tercet.transactionId!);
      await waiting.promise;
      await a.debit(succeeds ? 10 : 500);
    };
    const prepared = outcomeOf(a.tercet.prepare(body, HOLD));
    const heard = await outcomeOf(a.tercet.confirm(await started.promise));
    await prepared;
    expect(heard).toMatchObject(succeeds ? { status: 'confirmed' } : { code: 'TRANSACTION_CANCELLED' });
    expect(await a.account()).toEqual({ balance: succeeds ? 90 : 100, frozen: 0 });
  });

  test('a prepared transaction is sealed, and only its own service decides it', async () => {
    const { shop, a } = await shopAndBank();
    const send = () => shop.call((headers) => a.tercet.join(headers, () => headers));
    const { transactionId, result: headers } = await shop.prepare(send, HOLD);
    await refused(
      a.tercet.join(headers, () => a.debit(10)),
      'TRANSACTION_CLOSED',
    );
    await refused(a.tercet.confirm(transactionId), 'CONFLICT', /only that service/);
    await refused(a.tercet.cancel(transactionId), 'CONFLICT', /only that service/);
    expect([a.began, (await shop.status(transactionId))?.status]).toEqual([[], 'prepared']);
  });

  test('what the log does not hold has no status, and cannot be decided', async () => {
    const { shop } = await shopAndBank();
    for (const ref of [UNKNOWN_ID, { key: 'unknown' }]) {
      expect(await shop.status(ref)).toBeUndefined();
      await refused(shop.confirm(ref), 'NOT_FOUND');
      await refused(shop.cancel(ref), 'NOT_FOUND');
    }
  });
});

describe('over HTTP', () => {
  test('fetch carries the transaction through a chain of services, beside its own headers', async () => {
    const { world, shop, a } = await shopAndBank();
    const b = await world.bank('bank-b');
    const urlB = await serve(b.tercet, () => b.credit(10));
    const urlA = await serve(a.tercet, async ({ headers, method }) => {
      await a.debit(10);
      await a.tercet.fetch(urlB, { headers: { 'tercet-transaction': String(headers['tercet-transaction']) } });
      return [method, headers['x-own'], a.tercet.transactionId];
    });
    await shop.transaction(async () => {
      const init = { method: 'POST', headers: { 'x-own': 'kept' } };
      for (const response of [await shop.fetch(urlA, init), await shop.fetch(new Request(urlA, init))]) {
        expect(await response.json()).toEqual(['POST', 'kept', shop.transactionId]);
      }
    });
    expect([await a.account(), await b.account()]).toEqual([
      { balance: 80, frozen: 0 },
      { balance: 120, frozen: 0 },
    ]);
  });

  test.for([false, true])(
    'a refusal has its response, and the reason names its origin (in an attempt: %s)',
    async (inAttempt) => {
      const { world, shop, a } = await shopAndBank();
      const b = await world.bank('bank-b');
      const urlB = await serve(b.tercet, () => b.debit(500));
      const urlA = await serve(a.tercet, () => a.credit(500).then(() => a.tercet.fetch(urlB)));
      const send = () => shop.fetch(`${urlA}/pay?token=secret`);
      const error = await refused(
        shop.transaction(inAttempt ? () => shop.attempt(send) : send),
        'CALL_FAILED',
        /\/pay answered 422/,
      );
      expect(await error.response?.text()).toBe('CALL_FAILED');
      expect(await shop.status(error.transactionId!)).toEqual({
        transactionId: error.transactionId,
        status: 'cancelled',
        stuck: false,
        reason: { kind: 'error', service: 'bank-b', action: 'debit', message: 'A' },
      });
      expect(await a.journal()).toEqual(['credit.try', 'credit.cancel']);
    },
  );

  test('outside a transaction no header is sent, and the handler runs outside any', async () => {
    const { shop, a } = await shopAndBank();
    const url = await serve(a.tercet, ({ headers }) => [
      'tercet-transaction' in headers,
      a.tercet.transactionId ?? 'none',
    ]);
    expect(await (await shop.fetch(url)).json()).toEqual([false, 'none']);
    expect(await shop.call((headers) => headers)).toEqual({});
  });

  test('fetch gives up at the deadline', async () => {
    const { shop, a } = await shopAndBank();
    const url = await serve(a.tercet, () => a.debit(10).then(() => gate().promise));
    const run = shop.transaction(() => shop.fetch(url), { timeoutMs: SHORT_TIMEOUT_MS });
    expect((await refused(run, 'TRANSACTION_CANCELLED')).reason?.kind).toBe('timeout');
    expect(await a.account()).toEqual(UNTOUCHED);
  });
});

describe('attempt', () => {
  test('what it reserved on any service is cancelled before it rethrows, so the retry finds the money', async () => {
    const { world, a } = await shopAndBank();
    const b = await world.bank('bank-b');
    const url = await serve(b.tercet, () => b.debit(100));
    const reserveAll = () => a.debit(100).then(() => a.tercet.fetch(url));
    b.wire.holdWork();
    const released = b.wire.releaseWork(1);
    await a.tercet.transaction(async () => {
      await expect(a.tercet.attempt(() => reserveAll().then(() => fail()))).rejects.toThrow('boom');
      expect([await a.account(), await b.account()]).toEqual([UNTOUCHED, UNTOUCHED]);
      await a.tercet.attempt(reserveAll);
    });
    await released;
    for (const bank of [a, b])
      expect(await bank.journal()).toEqual(['debit.try', 'debit.cancel', 'debit.try', 'debit.confirm']);
  });

  test('in a join it falls back in the same way on a redelivery', async () => {
    const { shop, a } = await shopAndBank();
    const fallBack = () => a.tercet.attempt(() => a.debit(500)).catch(() => a.debit(10));
    const results = await shop.transaction(() =>
      shop.call(async (headers) => [await a.tercet.join(headers, fallBack), await a.tercet.join(headers, fallBack)]),
    );
    expect(results).toEqual(['held 10', 'held 10']);
    expect(await a.journal()).toEqual(['debit.try', 'debit.confirm']);
  });

  test('a kept attempt falls with the one around it, and a late request into either is refused', async () => {
    const { shop, a } = await shopAndBank();
    await shop.transaction(async () => {
      let late: Record<string, string> = {};
      const outer = shop.attempt(async () => {
        await shop.attempt(() => remote(shop, a.tercet, () => a.debit(10)));
        await shop.call((headers) => ((late = headers), fail()));
      });
      await expect(outer).rejects.toThrow('boom');
      await refused(
        a.tercet.join(late, () => a.debit(1)),
        'TRANSACTION_CANCELLED',
        /abandoned/,
      );
    });
    expect(await a.journal()).toEqual(['debit.try', 'debit.cancel']);
  });

  test("left uncaught, its error is the caller's and its action is the reason", async () => {
    const { a } = await shopAndBank();
    const run = a.tercet.transaction(() => a.tercet.attempt(() => a.tercet.attempt(() => a.debit(500))), {
      key: 'uncaught',
    });
    await expect(run).rejects.toBeInstanceOf(InsufficientFunds);
    expect((await a.tercet.status({ key: 'uncaught' }))?.reason).toMatchObject({ service: 'bank-a', action: 'debit' });
  });

  test('it is refused outside a transaction and inside a try', async () => {
    const { a } = await shopAndBank();
    await refused(a.tercet.attempt(fail), 'NO_TRANSACTION');
    await refused(
      a.action('root', { try: () => a.tercet.attempt(fail) }, { root: true })(),
      'INVALID_ARGUMENT',
      /inside a try/,
    );
  });
});
