import { expect, test } from 'vitest';
import { checkAction } from '../../packages/testing/index.js';
import { describeEngines } from '../support/databases.js';
import { type Account, debitCheck, failureOf, openAccount, openDatabase, RIGHT_DEBIT, startWith } from './support.js';

test('a cancel that forgets a column', async () => {
  const db = await openAccount();
  const failure = await failureOf(debitCheck(db, () => ({ cancel: (tx, n) => tx('account').increment('balance', n) })));
  expect(failure.kind).toBe('try-not-undone');
  expect(failure.message).toBe(`A transaction that was cancelled has left a trace.

After reset():
  1. T1 try debit(70)
  2. T1 cancel

Expected: { balance: 100, frozen: 0 }
          (as if T1 had never run)
Found:    { balance: 100, frozen: 70 }
  state.frozen: expected 0, found 70

Likely cause: The cancel does not reverse all that the try did. Compare the two at the differences above.

It was found in sequence 7, and every shorter one passed.`);
});

describeEngines('the checker', (engine) => {
  test('finds a cancel that restores a snapshot', async () => {
    const failure = await failureOf(
      debitCheck(await openAccount(engine), (tercet) => ({
        async try(tx, cents) {
          const before = await tx<Account>('account').first();
          await RIGHT_DEBIT.try(tx, cents);
          return before?.balance;
        },
        cancel: (tx, cents) =>
          tx('account').update({ balance: tercet.branch.result, frozen: tx.raw('frozen - ?', cents) }),
      })),
    );
    expect(failure.steps).toEqual(['T1 try debit(70)', 'T2 try debit(30)', 'T1 cancel']);
    expect(failure.message).toContain('state.balance: expected 70, found 100');
    expect(failure.message).toContain('It restores a value that the try saw');
  });

  test('finds a write outside tx', async () => {
    const db = await openAccount(engine);
    const check = debitCheck(db, () => ({ try: (_, cents) => RIGHT_DEBIT.try(db as never, cents) }));
    // With SQLite's one connection, the query waits for the handler's own transaction.
    const hangs = engine === 'sqlite';
    const failure = await failureOf({ ...check, handlerTimeoutMs: hangs ? 100 : undefined });
    expect(failure.kind).toBe(hangs ? 'handler-hangs' : 'try-not-undone');
    const crash = ': crashes at its end and is rolled back, then T1 is cancelled';
    expect(failure.steps).toEqual([`T1 try debit(70)${hangs ? '' : crash}`]);
    expect(failure.message).toContain(hangs ? 'queries db instead of tx' : 'through tx (tercet.tx), not db');
  });
});

test("a confirm that clears another's reservation is not blamed on the cancel alone", async () => {
  const check = debitCheck(await openAccount(), () => ({ confirm: (tx) => tx('account').update({ frozen: 0 }) }));
  const failure = await failureOf(check);
  expect(failure.steps).toEqual(['T1 try debit(70)', 'T2 try debit(30)', 'T1 confirm', 'T2 cancel']);
  expect(failure.message).toContain('Either the confirm or the cancel');
});

test('a try that checks but does not reserve', async () => {
  const failure = await failureOf(
    debitCheck(await openAccount(), () => ({
      async try(tx, cents) {
        if (!(await tx('account').where('balance', '>=', cents).first())) throw new Error('insufficient funds');
      },
      confirm: (tx, cents) => tx('account').decrement('balance', cents),
      cancel() {},
    })),
  );
  expect(failure.kind).toBe('confirm-fails');
  expect(failure.steps).toEqual(['T1 try debit(70)', 'T2 try debit(70)', 'T1 confirm', 'T2 confirm']);
  expect(failure.message).toMatch(/Error: .*CHECK constraint failed/);
  expect(failure.message).toContain('The try checks but does not reserve');
});

test('a cancel that relies on what the try left in memory', async () => {
  const failure = await failureOf(
    debitCheck(await openAccount(), (tercet) => {
      const frozen = new Map<string, number>();
      return {
        try: (tx, cents) => (frozen.set(tercet.branch.transactionId, cents), RIGHT_DEBIT.try(tx, cents)),
        cancel: (tx) => RIGHT_DEBIT.cancel(tx, frozen.get(tercet.branch.transactionId) ?? 0),
      };
    }),
  );
  expect(failure.steps).toEqual(['T1 try debit(70)', 'T1 cancel, in another process']);
  expect(failure.message).toContain('something that the try left in memory');
});

test('a cancel that relies on what the try added to its arguments', async () => {
  const db = await openAccount();
  const failure = await failureOf({
    ...debitCheck(db),
    start: startWith<[{ cents: number; fee?: number }]>(db, 'debit', () => ({
      try: (tx, move) => RIGHT_DEBIT.try(tx, move.cents + (move.fee = 5)),
      cancel: (tx, { cents, fee = 0 }) => RIGHT_DEBIT.cancel(tx, cents + fee),
    })),
    samples: [[{ cents: 70 }]],
    invariant: undefined,
  });
  expect(failure.steps).toEqual(['T1 try debit({ cents: 70 })', 'T1 cancel']);
  expect(failure.message).toContain('state.frozen: expected 0, found 5');
});

test('a confirm that uses the current price', async () => {
  const db = await openAccount();
  let price = 10;
  const check = debitCheck(db, (tercet) => ({
    try: (tx, count) => RIGHT_DEBIT.try(tx, count * price).then(() => price),
    confirm: (tx, count) => RIGHT_DEBIT.confirm(tx, count * price),
    cancel: (tx, count) => RIGHT_DEBIT.cancel(tx, count * Number(tercet.branch.result)),
  }));
  const failure = await failureOf({
    ...check,
    samples: [[2]],
    reset: () => ((price = 10), check.reset()),
    meanwhile: { 'the price doubles': () => (price *= 2) },
    invariant: (account, { pending }) => pending.length > 0 || account?.frozen === 0,
  });
  expect(failure.kind).toBe('invariant-broken');
  expect(failure.steps).toEqual(['T1 try debit(2)', 'meanwhile, the price doubles', 'T1 confirm']);
  expect(failure.message).toContain('Found:    { balance: 80, frozen: -20 }');
  expect(failure.message).toContain('data that has changed since the try');
});

test("a cancel that deletes another's row", async () => {
  const db = await openDatabase();
  await db.raw('CREATE TABLE hold (guest TEXT, owner TEXT)');
  const check = (byOwner: boolean) => ({
    start: startWith<[string]>(db, 'hold', (tercet) => ({
      try: async (tx, guest) => void (await tx('hold').insert({ guest, owner: tercet.transactionId })),
      cancel: (tx, guest) =>
        tx('hold')
          .where(byOwner ? { owner: tercet.transactionId } : { guest })
          .delete(),
    })),
    samples: [['ann']] as [string][],
    reset: () => db('hold').delete(),
    state: () => db('hold').orderBy('owner'),
  });
  const failure = await failureOf(check(false));
  expect(failure.steps).toEqual(["T1 try hold('ann')", "T2 try hold('ann')", 'T1 cancel']);
  expect(failure.message).toContain("state[0].owner: expected 'T2', found nothing");
  expect(failure.message).toContain('matches rows that are not its own');
  expect(await checkAction(check(true))).toMatchObject({ complete: true });
});

test('a credit whose try makes the money spendable', async () => {
  const failure = await failureOf({
    ...debitCheck(await openAccount(), () => ({
      try: (tx, n) => (n > 0 ? RIGHT_DEBIT.try(tx, n) : tx('account').decrement('balance', n)),
      confirm: (tx, n) => n > 0 && RIGHT_DEBIT.confirm(tx, n),
      cancel: (tx, n) => (n > 0 ? RIGHT_DEBIT.cancel(tx, n) : tx('account').increment('balance', n)),
    })),
    samples: [[-50], [120]],
  });
  expect(failure.kind).toBe('cancel-fails');
  expect(failure.steps).toEqual(['T1 try debit(-50)', 'T2 try debit(120)', 'T1 cancel']);
  expect(failure.message).toContain('another transaction has changed them');
});

test('a try that frees what another then takes', async () => {
  const db = await openDatabase();
  await db.raw('CREATE TABLE seat (guest TEXT)');
  const failure = await failureOf({
    start: startWith<['leave' | 'take']>(db, 'seat', () => ({
      async try(tx, move) {
        const [from, to] = move === 'leave' ? ['ann', null] : [null, 'bob'];
        if (!(await tx('seat').where({ guest: from }).update({ guest: to }))) throw new Error('taken');
      },
      cancel: (tx, move) =>
        move === 'leave'
          ? tx('seat').where({ guest: null }).update({ guest: 'ann' })
          : tx('seat').where({ guest: 'bob' }).update({ guest: null }),
    })),
    samples: [['leave'], ['take']],
    reset: () =>
      db('seat')
        .delete()
        .then(() => db('seat').insert({ guest: 'ann' })),
    state: () => db('seat'),
  });
  expect(failure.steps).toEqual(["T1 try seat('leave')", "T2 try seat('take')", 'T1 cancel']);
  expect(failure.message).toContain("state[0].guest: expected 'ann', found 'bob'");
  expect(failure.message).toContain('succeeded only because of another that was later cancelled');
});

test('a confirm that sends mail from an action that is not external', async () => {
  const db = await openAccount();
  const mails: string[] = [];
  const check = debitCheck(db, () => ({ confirm: (tx, n) => (mails.push('paid'), RIGHT_DEBIT.confirm(tx, n)) }));
  const failure = await failureOf({
    start: check.start,
    samples: check.samples,
    reset: () => ((mails.length = 0), check.reset()),
    state: async () => ({ account: await check.state(), mails }),
  });
  expect(failure.kind).toBe('rerun-has-effect');
  expect(failure.steps).toEqual([
    'T1 try debit(70)',
    'T1 confirm: crashes at its end and is rolled back, then runs again',
  ]);
  expect(failure.message).toContain("state.mails[1]: expected nothing, found 'paid'");
  expect(failure.message).toContain('external: true');
});
