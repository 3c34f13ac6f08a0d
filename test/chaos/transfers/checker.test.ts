import { expect, test } from 'vitest';
import { check, type Evidence, type Transfer } from './checker.js';

/** Accounts 0 and 1 at each bank, and one transfer of each honest kind. */
function cleanEvidence(): Evidence {
  const evidence: Evidence = {
    accountsPerBank: 2,
    openingCents: 100,
    transfers: [
      { number: 'paid', bank: 0, from: 0, to: 1, cents: 10, answers: ['failed', 'confirmed', 'confirmed'] },
      { number: 'refused', bank: 0, from: 0, to: 1, cents: 20, answers: ['refused'] },
      { number: 'failed', bank: 1, from: 0, to: 1, cents: 30, answers: ['failed'] },
      { number: 'found', bank: 1, from: 1, to: 0, cents: 40, answers: ['unknown', 'failed'], resolved: 'confirmed' },
      { number: 'undone', bank: 1, from: 1, to: 0, cents: 5, answers: ['unknown'], resolved: 'cancelled' },
      { number: 'lost', bank: 1, from: 1, to: 0, cents: 6, answers: ['unknown'], resolved: 'absent' },
    ],
    banks: [0, 1].map(() => ({ accounts: [0, 1].map((id) => ({ id, balance: 100, frozen: 0 })), entries: [] })),
    unfinished: [],
  };
  apply(evidence, 'paid');
  apply(evidence, 'found');
  return evidence;
}

const transfer = ({ transfers }: Evidence, number: string) => transfers.find((one) => one.number === number)!;
const account = ({ banks }: Evidence, bank: number, id: number) => banks[bank]!.accounts[id]!;

function post(evidence: Evidence, number: string, bank: number, id: number, cents: number) {
  evidence.banks[bank]!.entries.push({ transfer: number, account: id, cents });
  account(evidence, bank, id).balance += cents;
}

function apply(evidence: Evidence, number: string) {
  const { bank, from, to, cents } = transfer(evidence, number);
  post(evidence, number, bank, from, -cents);
  post(evidence, number, 1 - bank, to, cents);
}

const change = (number: string, fields: Partial<Transfer>) => (evidence: Evidence) =>
  Object.assign(transfer(evidence, number), fields);

test('honest books pass', () => {
  expect(check(cleanEvidence())).toEqual([]);
});

test.each<[string, (evidence: Evidence) => unknown, string[]]>([
  ['a reservation left behind', (e) => (account(e, 1, 0).frozen = 3), ['money frozen']],
  ['a reservation released twice', (e) => (account(e, 1, 0).frozen = -3), ['money frozen']],
  ['money from nowhere', (e) => account(e, 0, 1).balance++, ['balance differs from entries', 'money not conserved']],
  ['a lost account', (e) => e.banks[0]!.accounts.pop(), ['money not conserved']],
  [
    'two errors that cancel out',
    (e) => [account(e, 0, 1).balance++, account(e, 1, 1).balance--],
    ['balance differs from entries', 'balance differs from entries'],
  ],
  [
    'an overdraft',
    (e) => [change('failed', { cents: 101, answers: ['confirmed'] })(e), apply(e, 'failed')],
    ['overdrawn'],
  ],
  ['both sides applied twice', (e) => apply(e, 'paid'), ['applied more than once']],
  ['one side applied twice', (e) => post(e, 'paid', 1, 1, 10), ['money not conserved', 'applied more than once']],
  ['an acknowledged transfer lost', change('failed', { answers: ['confirmed'] }), ['acknowledged but not applied']],
  ['a resolved transfer lost', change('lost', { resolved: 'confirmed' }), ['acknowledged but not applied']],
  [
    'one side lost',
    (e) => [change('failed', { answers: ['confirmed'] })(e), post(e, 'failed', 1, 0, -30)],
    ['money not conserved', 'acknowledged but not applied'],
  ],
  ['a refused transfer applied', (e) => apply(e, 'refused'), ['refused but applied']],
  ['a failed transfer applied', (e) => apply(e, 'failed'), ['refused but applied']],
  ['a cancelled transfer applied', (e) => apply(e, 'undone'), ['refused but applied']],
  ['a transfer applied that the log lacks', (e) => apply(e, 'lost'), ['refused but applied']],
  ['another amount', change('paid', { cents: 11 }), ['applied wrongly']],
  ['another payee', change('paid', { to: 0 }), ['applied wrongly']],
  ['two answers for one key', change('paid', { answers: ['confirmed', 'refused'] }), ['told both outcomes']],
  ['an answer that the log denies', change('paid', { resolved: 'cancelled' }), ['told both outcomes']],
  ['an outcome not asked for', change('lost', { resolved: undefined }), ['outcome never resolved']],
  ['an outcome still open', change('lost', { resolved: 'trying' }), ['outcome never resolved']],
  ['rows that nobody asked for', (e) => e.transfers.shift(), ['applied but never sent']],
  ['a transaction left in the log', (e) => e.unfinished.push('an id'), ['unfinished in the log']],
])('catches %s', (_, damage, rules) => {
  const evidence = cleanEvidence();
  damage(evidence);
  expect(check(evidence).map(({ rule }) => rule)).toEqual(rules);
});
