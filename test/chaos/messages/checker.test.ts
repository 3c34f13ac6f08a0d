import { expect, test } from 'vitest';
import { check, type Effect, type Evidence } from './checker.js';

const keyed = (number: string, topic = 'x') => ({ number, topic, key: 'k' });

/** The key's order is first, second, third, although the third was asked for before the others. */
function cleanEvidence(): Evidence {
  const evidence: Evidence = {
    transactions: [
      { notes: [keyed('third', 'y')], askedMs: 0, answer: 'unknown' },
      { notes: [keyed('first'), { ...keyed('second'), throws: 1 }], askedMs: 0, answer: 'committed' },
      { notes: [{ ...keyed('delayed'), delayMs: 50 }], askedMs: 50, answer: 'committed' },
      { notes: [{ number: 'loose', topic: 'x', receipts: true }], askedMs: 0, answer: 'committed' },
      { notes: [keyed('undone')], askedMs: 0, answer: 'failed' },
      { notes: [keyed('vanished'), keyed('also vanished')], askedMs: 0, answer: 'unknown' },
    ],
    sent: Object.entries({ first: 1, second: 1, third: 2, delayed: null, loose: null }).map(([number, turn]) => ({
      number,
      id: `id of ${number}`,
      turn,
    })),
    effects: {},
    history: ['id of loose'],
    leftovers: [],
    orderedAcrossTopics: true,
  };
  handle('stock', 'delayed first second loose third')(evidence);
  handle('ledger', 'loose first second third delayed')(evidence);
  return evidence;
}

const handle = (service: string, numbers: string) => (evidence: Evidence) => {
  const notes = evidence.transactions.flatMap((transaction) => transaction.notes);
  evidence.effects[service] = numbers.split(' ').map((number) => {
    const { topic, key = null, throws = 0 } = notes.find((note) => note.number === number)!;
    return { number, topic, key, attempt: throws + 1, atMs: 100 };
  });
};

const change = (number: string, fields: Partial<Effect>) => (evidence: Evidence) =>
  Object.assign(
    evidence.effects.ledger!.find((effect) => effect.number === number)!,
    fields,
  );

test('honest rows pass', () => {
  expect(check(cleanEvidence())).toEqual([]);
});

test('a transport that orders only within a topic is held to that', () => {
  const evidence = { ...cleanEvidence(), orderedAcrossTopics: false };
  handle('stock', 'third first second loose delayed')(evidence);
  expect(check(evidence)).toEqual([]);
  handle('stock', 'second third first loose delayed')(evidence);
  expect(check(evidence).map(({ rule }) => rule)).toEqual(['out of order']);
});

test.each<[string, (evidence: Evidence) => unknown, string[]]>([
  ['a message that one service missed', handle('ledger', 'first third loose delayed'), ['lost']],
  ['a lost message whose commit was unknown', handle('stock', 'first second loose delayed'), ['lost']],
  ['a second effect', handle('stock', 'loose first second third loose delayed'), ['applied twice']],
  [
    'a message from a rollback',
    handle('stock', 'first second third loose delayed undone'),
    ['applied but never committed'],
  ],
  [
    'a message whose unknown commit failed',
    handle('stock', 'first second third loose delayed vanished'),
    ['applied but never committed'],
  ],
  ['two commits swapped', handle('ledger', 'first third second loose delayed'), ['out of order']],
  ["one commit's messages swapped", handle('ledger', 'second first third loose delayed'), ['out of order']],
  ['another topic', change('first', { topic: 'y' }), ['altered']],
  ['a dropped key', change('first', { key: null }), ['altered']],
  ['a failed run that committed', change('second', { attempt: 1 }), ['kept from a run that threw']],
  ['a delay cut short', change('delayed', { atMs: 99 }), ['handled early']],
  ['a commit that left no rows', (e) => (e.transactions[4]!.answer = 'committed'), ['answer differs from rows']],
  ['a failure that left rows', (e) => (e.transactions[0]!.answer = 'failed'), ['answer differs from rows']],
  ['half a transaction', (e) => e.transactions[0]!.notes.push(keyed('half')), ['answer differs from rows']],
  ['receipts that never came', (e) => e.history.pop(), ['missing from the history']],
  ['a message completed twice', (e) => e.history.push('id of loose'), ['wrongly in the history']],
  ['receipts that nobody asked for', (e) => e.history.push('id of first'), ['wrongly in the history']],
  ['a dead message', (e) => e.leftovers.push('inbox: dead'), ['left unfinished or dead']],
])('catches %s', (_, damage, rules) => {
  const evidence = cleanEvidence();
  damage(evidence);
  expect(check(evidence).map(({ rule }) => rule)).toEqual(rules);
});
