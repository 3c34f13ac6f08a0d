import { describe, expect, test } from 'vitest';
import { at, branch, DECLINED, ready, trying, used } from '../../../test/support/state-machines.js';
import { age, cancel, commit, dueMs } from './decision.js';
import { confirmHold, extendHold } from './hold.js';
import { type Branch, NOTICE_POSITION, type Transaction } from './model.js';
import { resolveByHand } from './operator.js';
import { addBranch, endAttempt } from './tree.js';
import { completeWork } from './work.js';

const HOLD_MS = 500;
const TEN = { payload: 'MTA=', digest: 'ten' };
const TWO = { payload: 'Mg==', digest: 'two' };

const recent = (position: string): Branch => ({ ...branch(position), takesValue: true });

function held(transaction = trying(recent('1'), recent('2')), tries = ['1', '2']): Transaction {
  return commit(transaction, { used: used(tries), holdMs: HOLD_MS, mayWait: false }, at(0));
}

function refusal(code: string): Error {
  return expect.objectContaining({ code }) as Error;
}

describe('an extension', () => {
  test('ends the hold that long from now, and never sooner', () => {
    const extended = extendHold(held(), 1_000, at(400));
    expect(dueMs(extended)).toBe(1_400);
    expect(extendHold(extended, 10, at(450))).toBe(extended);
    expect([1_399, 1_400].map((ms) => age(extended, at(ms)).status)).toEqual(['prepared', 'cancelling']);
  });

  test('is refused once it is decided, and changes nothing before it is prepared', () => {
    expect(() => extendHold(age(held(), at(HOLD_MS)), 1_000, at(HOLD_MS))).toThrow(refusal('TRANSACTION_CANCELLED'));
    expect(() => extendHold(confirmHold(held(), undefined, at(0)), 1_000, at(0))).toThrow(refusal('CONFLICT'));
    expect(extendHold(trying(), 1_000, at(0))).toEqual(trying());
  });
});

describe('a value', () => {
  test.each([
    { first: TEN, second: TWO },
    { first: TEN, second: undefined },
    { first: undefined, second: TEN },
  ])('$first.digest can be repeated, and not followed by $second.digest', ({ first, second }) => {
    const decided = confirmHold(held(), first, at(0));
    expect(decided).toMatchObject({ status: 'confirming', ...(first && { value: first }) });
    expect(confirmHold(decided, first, at(1))).toBe(decided);
    expect(() => confirmHold(decided, second, at(1))).toThrow(refusal('CONFLICT'));
  });

  test.each([
    { who: 'an older library', branches: [recent('1'), branch('2')] },
    { who: 'an older library, and then a newer', branches: [recent('1'), branch('2'), recent('2')] },
    { who: 'a newer library, and then an older', branches: [recent('1'), recent('2'), branch('2')] },
  ])('is refused if a branch was registered by $who', ({ branches }) => {
    const hold = held(branches.reduce(addBranch, trying()));
    expect(() => confirmHold(hold, TEN, at(0))).toThrow(refusal('INVALID_ARGUMENT'));
  });

  test("is not kept from a hold by an older library's branch in an abandoned attempt", () => {
    const hold = held(endAttempt(trying(recent('1'), branch('2.1')), '2', false, at(0)), ['1']);
    expect(confirmHold(hold, TEN, at(0)).value).toBe(TEN);
  });
});

describe('a notice', () => {
  const hold = { ...held(), onSettled: { database: 'db', confirmed: 'paid' } };
  const done = (transaction: Transaction, ...indexes: number[]): Transaction =>
    indexes.reduce((latest, index) => completeWork(latest, index, at(0)), transaction);
  const decided = confirmHold(hold, undefined, at(0));

  test('is the last work, once', () => {
    expect(ready(done(decided, 0))).toEqual(['confirm 2']);
    expect(ready(done(decided, 0, 1))).toEqual([`confirm ${NOTICE_POSITION}`]);
    expect([done(decided, 0, 1).status, done(decided, 0, 1, 2).status]).toEqual(['confirming', 'confirmed']);
  });

  test('is left out for an outcome that has no topic', () => {
    expect(done(cancel(hold, DECLINED, at(0)), 0, 1).status).toBe('cancelled');
  });

  test('follows a confirm that was resolved by hand, and can be resolved itself', () => {
    const resolve = (transaction: Transaction, position: string): Transaction =>
      resolveByHand(transaction, { position, actor: 'ann', reason: 'by hand' }, at(0));
    expect(() => resolve(decided, NOTICE_POSITION)).toThrow(refusal('NOT_FOUND'));
    const publishing = resolve(done(decided, 0), '2');
    expect(ready(publishing)).toEqual([`confirm ${NOTICE_POSITION}`]);
    expect(resolve(publishing, NOTICE_POSITION).status).toBe('confirmed');
  });
});
