import { expect, test } from 'vitest';
import type { Books } from '../transfers/checker.js';
import { check, checkCrashes, CRASH_POINTS, type SagaTransfer, type StepEntry } from './checker.js';

const EFFECTS: Record<string, [bank: number, account: number, cents: number]> = {
  debit: [0, 0, -11],
  fee: [0, 1, 1],
  credit: [1, 1, 10],
  clear: [1, 1, 0],
  notify: [0, 0, 0],
};
const ALL = 'debit fee credit clear notify';
const RESULTS = { debit: 0, fee: 1, credit: 2, clear: 3, notify: 4 };
const refused: Partial<SagaTransfer> = { answers: ['refused'] };
const told = (results: object) => ({ results: [JSON.stringify(results)] });

/** `history` is what happened to one transfer, in order. `-debit` is a compensation. */
function rulesBrokenBy(history: string, fields: Partial<SagaTransfer>) {
  const banks = [0, 1].map((): Books<StepEntry> => ({
    accounts: [0, 1].map((id) => ({ id, balance: 100, frozen: 0 })),
    entries: [],
  }));
  for (const [stamp, event] of history.split(' ').filter(Boolean).entries()) {
    const step = event.replace('-', '');
    const [bank, account, amount] = EFFECTS[step]!;
    const [phase, cents] = step === event ? (['run', amount] as const) : (['compensate', -amount] as const);
    banks[bank]!.entries.push({ transfer: 't', account, cents, step, phase, stamp });
    banks[bank]!.accounts[account]!.balance += cents;
  }
  const terms = { fee: 1, agent: 1, timeoutMs: 1, blocked: false };
  const transfer: SagaTransfer = {
    number: 't',
    bank: 0,
    from: 0,
    to: 1,
    cents: 10,
    answers: ['confirmed'],
    ...terms,
    ...fields,
  };
  return check({ accountsPerBank: 2, openingCents: 100, transfers: [transfer], banks, unfinished: [] }).map(
    ({ rule }) => rule,
  );
}

test.each<[string, Partial<SagaTransfer>]>([
  [ALL, told(RESULTS)],
  [ALL, { approveAfterMs: 0, ...told({ ...RESULTS, approval: 't' }) }],
  ['debit credit fee clear notify', { answers: ['unknown'], resolved: 'confirmed' }],
  ['', refused],
  ['debit credit -credit -debit', refused],
  ['debit credit fee -credit -fee -debit', refused],
  // A parallel step may still be in flight when its sibling is compensated.
  ['debit credit -credit fee -fee -debit', refused],
])('passes "%s" for %j', (history, fields) => {
  expect(rulesBrokenBy(history, fields)).toEqual([]);
});

test.each<[string, Partial<SagaTransfer>, string[]]>([
  [`${ALL} notify`, {}, ['applied more than once']],
  [`debit ${ALL}`, {}, ['money not conserved', 'applied more than once']],
  ['debit -debit -debit', refused, ['money not conserved', 'applied more than once']],
  [ALL, { cents: 9 }, ['applied wrongly']],
  [ALL, { agent: 0 }, ['applied wrongly']],
  ['debit fee credit clear', {}, ['acknowledged but not applied']],
  [`${ALL} -credit -fee -debit`, {}, ['acknowledged but compensated']],
  [ALL, { blocked: true }, ['confirmed without leave']],
  [ALL, { approveAfterMs: null }, ['confirmed without leave']],
  [ALL, told({ ...RESULTS, credit: 7 }), ['results differ from rows']],
  [ALL, { approveAfterMs: 0, ...told(RESULTS) }, ['results differ from rows']],
  [ALL, { answers: ['confirmed', 'refused'] }, ['told both outcomes']],
  ['', { answers: ['unknown'], resolved: 'trying' }, ['outcome never resolved']],
  ['debit fee credit', refused, ['refused but not compensated']],
  ['debit fee credit', { answers: ['failed'] }, ['refused but not compensated']],
  ['debit -fee -debit', refused, ['money not conserved', 'compensated but never run']],
  ['debit fee credit clear -credit -fee -debit', refused, ['cancelled past the point of no return']],
  ['debit fee clear credit notify', {}, ['run out of order']],
  ['credit -credit', refused, ['run out of order']],
  ['debit fee -debit -fee', refused, ['compensated out of order']],
  ['debit fee credit -fee -credit -debit', refused, ['compensated out of order']],
  ['-debit debit', refused, ['compensated out of order']],
])('catches "%s" for %j', (history, fields, rules) => {
  expect(rulesBrokenBy(history, fields)).toEqual(rules);
});

test('catches a crash point that was not hit', () => {
  const hits = new Map(CRASH_POINTS.map((point) => [point, 1]));
  expect(hits.size).toBe(16);
  expect(checkCrashes(hits)).toEqual([]);
  hits.set('fee compensate after', 0);
  expect(checkCrashes(hits)).toEqual([{ rule: 'crash point not hit', detail: 'fee compensate after' }]);
});
