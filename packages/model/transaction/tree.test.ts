import { expect, test } from 'vitest';
import { at, branch, DECLINED, ready, trying, used } from '../../../test/support/state-machines.js';
import { cancel, commit } from './decision.js';
import type { Transaction } from './model.js';
import { addBranch, addExplanation, addReport, checkTree, endAttempt, explanationOf } from './tree.js';

type Change = (transaction: Transaction) => Transaction;

const register =
  (position: string, differences = {}): Change =>
  (transaction) =>
    addBranch(transaction, { ...branch(position), ...differences });
const report =
  (position: string, ...tries: string[]): Change =>
  (transaction) =>
    addReport(transaction, position, used(tries));
const explain =
  (position: string): Change =>
  (transaction) =>
    addExplanation(transaction, position, { ...DECLINED, message: position });
const keep =
  (position: string): Change =>
  (transaction) =>
    endAttempt(transaction, position, true, at(0));
const abandon =
  (position: string): Change =>
  (transaction) =>
    endAttempt(transaction, position, false, at(0));
const committed: Change = (transaction) => commit(transaction, { used: used([]), mayWait: false }, at(0));
const cancelled: Change = (transaction) => cancel(transaction, DECLINED, at(0));

const after = (...changes: Change[]): Transaction =>
  changes.reduce((transaction, change) => change(transaction), trying());

test.each([
  ['a try that was used', 'whole', [register('1')], used(['1'])],
  ['a try that nobody used', 'broken', [register('1')], used([])],
  ['a used try that is not in the log', 'broken', [], used(['1'])],
  ['a call that has reported', 'whole', [register('1.1'), report('1', '1.1')], used([], ['1'])],
  ['a call that has not reported', 'awaitingReport', [register('1.1')], used([], ['1'])],
  ['a report of a call that nobody used', 'broken', [register('1.1'), report('1', '1.1')], used([])],
  ['a kept attempt', 'whole', [register('1.1'), keep('1')], used(['1.1'], [], ['1'])],
  ['an attempt that was used but not kept', 'broken', [register('1.1')], used(['1.1'], [], ['1'])],
  ['an abandoned attempt', 'whole', [register('1.1'), abandon('1')], used([])],
  ['a used try of an abandoned attempt', 'broken', [register('1.1'), abandon('1')], used(['1.1'])],
])('a tree with %s is %s', (_, kind, changes, root) => {
  expect(checkTree(after(...changes), root).kind).toBe(kind);
});

test.each([
  ['a try', register('1'), register('1')],
  ['a report, in any order,', report('1', '1.1', '1.2'), report('1', '1.2', '1.1')],
  ['an explanation', explain('1'), explain('1')],
  ['keeping an attempt', keep('1'), keep('1')],
  ['abandoning an attempt', abandon('1'), abandon('1')],
])('a repeat of %s returns the same object', (_, first, repeat) => {
  const once = after(first);
  expect(repeat(once)).toBe(once);
});

test.each([
  ['a try again with other arguments', 'CONFLICT', [register('1'), register('1', { digest: 'other' })]],
  ['a try again on another database', 'CONFLICT', [register('1'), register('1', { database: 'other' })]],
  ['a report again with other tries', 'CONFLICT', [report('1', '1.1'), report('1')]],
  ['keeping an abandoned attempt', 'CONFLICT', [abandon('1'), keep('1')]],
  ['a try in an abandoned attempt', 'TRANSACTION_CANCELLED', [abandon('1'), register('1.1')]],
  ['a try after the cancel', 'TRANSACTION_CANCELLED', [cancelled, register('1')]],
  ['a try after the commit', 'TRANSACTION_CLOSED', [committed, register('1')]],
])('%s is refused with %s', (_, code, changes) => {
  expect(() => after(...changes)).toThrow(expect.objectContaining({ code }));
});

test('abandoning an attempt cancels only its own tries, the latest first', () => {
  expect(ready(after(register('1.1'), register('1.2'), register('2'), abandon('1')))).toEqual(['cancel 1.2']);
});

test('the reason is that of the deepest join that did not recover', () => {
  const failed = after(explain('1'), explain('1.1'), explain('2.1.1'));
  expect(explanationOf(failed, '1')?.message).toBe('1.1');
  expect(explanationOf(report('1.1')(failed), '1')?.message).toBe('1');
});

test("a call's typed refusal is kept however many attempts have failed before it", () => {
  let transaction = trying();
  for (let attempt = 1; attempt <= 100; attempt++) {
    const call = `${attempt}.1`;
    transaction = addExplanation(explain(call)(transaction), call, { ...DECLINED, name: 'SoldOut' });
    expect(explanationOf(transaction, call)?.name).toBe('SoldOut');
    transaction = abandon(`${attempt}`)(transaction);
  }
  expect(Object.keys(transaction.explanations ?? {}).length).toBeLessThanOrEqual(32);
});
