// What depends on knowing the current transaction. Each context store runs all of it.
import { setImmediate as tick } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { fail, InsufficientFunds, outcomeOf, refused, remote, type ServiceOptions } from '../support/world.js';
import { thenCancel, UNTOUCHED, World } from '../support/world.js';

export function describeScopes(defaults: ServiceOptions): void {
  async function setUp(shopOptions: ServiceOptions = {}) {
    const world = await World.create('sqlite', {}, defaults);
    return { world, shop: await world.service('shop', shopOptions), a: await world.bank() };
  }

  describe('guarantee 3: no confirm without its try', () => {
    test('a call that nobody joined cancels, after a short bound, and says why', async () => {
      const a = await (await World.create('sqlite', {}, defaults)).bank('bank-a', { shortWaitMs: 50 });
      const run = a.tercet.transaction(() => a.debit(10).then(() => a.tercet.call(() => 'ok')), { wait: 'settled' });
      await refused(run, 'TRANSACTION_CANCELLED', /no join that ended well/);
      expect(await a.journal()).toEqual(['debit.try', 'debit.cancel']);
    });

    test('a failed join that is passed off as success cancels, and the reason names it', async () => {
      const { shop, a } = await setUp({ shortWaitMs: 50 });
      const swallow = () =>
        shop.call((headers) => outcomeOf(a.tercet.join(headers, () => a.credit(5).then(() => a.debit(500)))));
      const { reason } = await refused(shop.transaction(swallow, { wait: 'settled' }), 'TRANSACTION_CANCELLED');
      expect(reason).toMatchObject({ service: 'bank-a', action: 'debit' });
      expect(await a.journal()).toEqual(['credit.try', 'credit.cancel']);
    });

    test('a branch that only a failed delivery used cancels', async () => {
      const { shop, a } = await setUp();
      const run = shop.transaction(() =>
        shop.call(async (headers) => {
          await outcomeOf(a.tercet.join(headers, () => a.credit(5).then(() => a.debit(500))));
          await a.tercet.join(headers, () => a.credit(5));
        }),
      );
      await refused(run, 'TRANSACTION_CANCELLED');
      expect(await a.journal()).toEqual(['credit.try', 'credit.cancel']);
    });

    test('a handler may answer before its join ends, and add branches until the decision', async () => {
      const { world, a } = await setUp();
      const [b, committing] = [await world.bank('bank-b'), gate()];
      a.wire.losesRequest = ({ op }) => (op === 'commit' && committing.open(), false);
      let joined: Promise<unknown> | undefined;
      await a.tercet.transaction(() =>
        a.tercet.call((headers) => {
          joined = b.tercet.join(headers, async () => {
            await committing.promise;
            return b.debit(10);
          });
        }),
      );
      expect(await joined).toBe('held 10');
      expect(await b.journal()).toEqual(['debit.try', 'debit.confirm']);
    });

    test("a try's own steps are kept with its result, so a redelivery reports them without running them", async () => {
      const { world, shop, a } = await setUp();
      const b = await world.bank('bank-b');
      const outer = a.action('outer', {
        try: () => a.debit(10).then(() => remote(a.tercet, b.tercet, () => b.credit(10))),
      });
      await shop.transaction(() =>
        shop.call(async (headers) => {
          await outcomeOf(a.tercet.join(headers, () => outer().then(() => fail())));
          await a.tercet.join(headers, () => outer());
        }),
      );
      expect(a.began).toEqual(['outer.try', 'debit.try', 'outer.confirm', 'debit.confirm']);
      expect(b.began).toEqual(['credit.try', 'credit.confirm']);
    });

    test('a prepare makes the same check', async () => {
      const { shop } = await setUp({ shortWaitMs: 50 });
      await refused(
        shop.prepare(() => shop.call(() => 'ok'), { holdMs: 60_000 }),
        'TRANSACTION_CANCELLED',
        /no join/,
      );
    });
  });

  describe('guarantee 4: no silent partial commit', () => {
    const scopes = ['transaction', 'prepare', 'join', 'attempt'] as const;
    const cases = scopes.flatMap((scope) => ['try', 'call'].map((step) => ({ scope, step })));

    test.for(cases)('a caught failure of a $step poisons its $scope', async ({ scope, step }) => {
      const { shop, a } = await setUp();
      const later: unknown[] = [];
      let cause: unknown;
      const body = async () => {
        await a.credit(5);
        cause = await outcomeOf(step === 'try' ? a.debit(500) : a.tercet.call(() => fail()));
        later.push(await outcomeOf(a.credit(1)), await outcomeOf(a.tercet.call(() => 'sent')));
      };
      const run = {
        transaction: () => a.tercet.transaction(body),
        prepare: () => a.tercet.prepare(body, { holdMs: 60_000 }),
        join: () => shop.transaction(() => remote(shop, a.tercet, body)),
        attempt: () => a.tercet.transaction(() => a.tercet.attempt(body)),
      }[scope];
      const error = await refused(run, 'TRANSACTION_CANCELLED');
      expect(error.cause).toBe(cause);
      expect(later).toMatchObject([{ code: 'TRANSACTION_CANCELLED' }, { code: 'TRANSACTION_CANCELLED' }]);
      expect(await a.journal()).toEqual(['credit.try', 'credit.cancel']);
    });

    test.for(['try', 'call'])('a %s still running when its scope ends counts as failed', async (step) => {
      const { a } = await setUp();
      const [running, finish] = [gate(), gate()];
      const stall = () => (running.open(), finish.promise);
      const slow = a.action('slow', { try: stall });
      let forgotten: Promise<unknown> | undefined;
      const body = async () => {
        await a.debit(10);
        forgotten = outcomeOf(step === 'try' ? slow() : a.tercet.call(stall));
        await running.promise;
      };
      await refused(a.tercet.transaction(body, { wait: 'decided' }), 'TRANSACTION_CANCELLED', /still running/);
      finish.open();
      await forgotten;
      await until(async () => (await a.journal()).includes('debit.cancel'), 'the cancels');
      expect((await a.journal()).slice(1, -1)).toEqual(step === 'try' ? ['slow.try', 'slow.cancel'] : []);
    });

    test('whatever starts after its scope has ended is refused', async () => {
      const { a } = await setUp();
      const { tercet } = a;
      const [ended, root] = [gate(), a.action('root', {}, { root: true })];
      const starts = [
        () => a.debit(1),
        root,
        () => tercet.call(() => fail()),
        () => tercet.attempt(fail),
        () => tercet.transaction(fail),
      ];
      const late = await tercet.transaction(() =>
        starts.map((start) =>
          refused(
            ended.promise.then(() => start()),
            'TRANSACTION_CLOSED',
            /Await all work/,
          ),
        ),
      );
      ended.open();
      await Promise.all(late);
      expect(a.began).toEqual([]);
    });

    test('an attempt is the way to go on', async () => {
      const { a } = await setUp();
      await a.tercet.transaction(async () => {
        await expect(a.tercet.attempt(() => a.credit(5).then(() => a.debit(500)))).rejects.toThrow(InsufficientFunds);
        await a.tercet.attempt(() => a.debit(10));
      });
      expect(await a.journal()).toEqual(['credit.try', 'credit.cancel', 'debit.try', 'debit.confirm']);
    });
  });

  describe('guarantee 6: a redelivery is not a second call', () => {
    test('two deliberate calls are two branches, even with equal arguments', async () => {
      const { shop, a } = await setUp();
      const twice = () => Promise.all([a.debit(10), a.debit(10)]);
      await shop.transaction(() => Promise.all([remote(shop, a.tercet, twice), remote(shop, a.tercet, twice)]));
      expect(await a.account()).toEqual({ balance: 60, frozen: 0 });
    });

    test('one that does something else is a conflict, and the first stands', async () => {
      const { shop, a } = await setUp();
      await shop.transaction(() =>
        shop.call(async (headers) => {
          await a.tercet.join(headers, () => a.debit(10));
          await refused(
            a.tercet.join(headers, () => a.debit(11)),
            'CONFLICT',
            /other arguments/,
          );
          await refused(
            a.tercet.join(headers, () => a.credit(10)),
            'CONFLICT',
            /another action/,
          );
          await refused(
            a.tercet.join(headers, () => 'nothing'),
            'CONFLICT',
            /other actions/,
          );
        }),
      );
      expect(await a.journal()).toEqual(['debit.try', 'debit.confirm']);
    });
  });

  describe('the current transaction', () => {
    test('an inner transaction joins the outer one, decides nothing, and refuses a key', async () => {
      const { a } = await setUp();
      const { tercet } = a;
      await thenCancel(tercet, async () => {
        const outerId = tercet.transactionId;
        expect(await tercet.transaction(() => a.debit(10).then(() => tercet.transactionId))).toBe(outerId);
        await refused(tercet.transaction(fail, { key: 'inner' }), 'INVALID_ARGUMENT', /inside another/);
      });
      await thenCancel(tercet, async () => {
        await refused(tercet.prepare(fail, { holdMs: 1_000 }), 'INVALID_ARGUMENT', /inside another/);
      });
      const swallowed = tercet.transaction(() => outcomeOf(tercet.transaction(() => a.debit(10).then(() => fail()))));
      await refused(swallowed, 'TRANSACTION_CANCELLED');
      expect(await a.journal()).toEqual(['debit.try', 'debit.cancel', 'debit.try', 'debit.cancel']);
    });

    test('tx and branch throw outside a handler, and after it has ended', async () => {
      const { a } = await setUp();
      const reads: (() => unknown)[] = [() => a.tercet.tx, () => a.tercet.branch];
      const ended = gate();
      let late: Promise<unknown>[] = [];
      const leak = a.action('leak', {
        try() {
          late = reads.map((read) => refused(ended.promise.then(read), 'TRANSACTION_CLOSED'));
        },
      });
      for (const read of reads) await refused(read, 'NO_TRANSACTION');
      await a.tercet.transaction(async () => {
        await leak();
        for (const read of reads) await refused(read, 'NO_TRANSACTION');
      });
      ended.open();
      expect(await Promise.all(late)).toHaveLength(2);
      expect(a.tercet.transactionId).toBeUndefined();
    });

    test('a join with no header leaves the transaction around it', async () => {
      const { a } = await setUp();
      await a.tercet.transaction(() =>
        refused(
          a.tercet.join({}, () => a.debit(10)),
          'NO_TRANSACTION',
        ),
      );
      expect(a.began).toEqual([]);
    });

    test("instances in one process do not see each other's transactions, in any phase", async () => {
      const { shop, a } = await setUp();
      const seen: unknown[] = [];
      const look = () => void seen.push(shop.transactionId);
      const step = a.action('step', { confirm: look, cancel: look });
      await shop.transaction(async () => {
        await refused(a.debit(10), 'NO_TRANSACTION');
        await a.tercet.transaction(() => step());
        await thenCancel(a.tercet, step);
      });
      expect(seen).toEqual([undefined, undefined]);
    });
  });

  describeEngines('concurrent transactions', (engine) => {
    test('each keeps its own id and local transaction across queries, timers and waits for the pool', async () => {
      const a = await (await World.create(engine, {}, defaults)).bank();
      const { tercet } = a;
      const mixedUp: string[] = [];
      const check = async (tx: typeof tercet.tx, id: string) => {
        await tercet.tx('account').select();
        await tick();
        await tx.raw('SELECT 1');
        if (tercet.tx !== tx || tercet.branch.transactionId !== id || tercet.transactionId !== id) mixedUp.push(id);
      };
      const inner = a.action('inner', { try: check, confirm: check, cancel: check });
      const outer = a.action('outer', { try: (tx, id: string) => inner(id).then(() => check(tx, id)) });
      const body = async () => {
        await outer(tercet.transactionId!);
        await a.debit(1);
      };
      await Promise.all(
        Array.from({ length: 24 }, (_, n) => (n % 2 ? tercet.transaction(body) : thenCancel(tercet, body))),
      );
      expect(mixedUp).toEqual([]);
      expect([await a.account(), await a.account('B')]).toEqual([{ balance: 88, frozen: 0 }, UNTOUCHED]);
      expect(a.wire.outcomes.filter(({ kind }) => kind !== 'done')).toEqual([]);
    });
  });
}
