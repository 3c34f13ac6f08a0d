import { expect, test } from 'vitest';
import { at, DEADLINE_MS, DECLINED, leased, ready, trying } from '../../../test/support/state-machines.js';
import { age, cancel } from './decision.js';
import { branchOf, type Transaction } from './model.js';
import type { Step } from './plan.js';
import { addSignal, advance, branchesFor, completeStep, ruleOut } from './saga.js';

const APPROVAL_MS = 20;
const PLAN: Step[] = [
  { name: 'flight' },
  { name: 'hotel', withPrevious: true },
  { name: 'approval', signal: true, timeoutMs: APPROVAL_MS },
  { name: 'pay', pointOfNoReturn: true },
  { name: 'mail' },
];

const succeed = (name: string) => (saga: Transaction) =>
  completeStep(
    saga,
    saga.work.findLastIndex((item) => branchOf(saga, item).step?.name === name),
    '',
    at(0),
  );
const approve = (saga: Transaction, value: string) =>
  addSignal(saga, { name: 'approval', value, service: 'desk' }, at(0));

const EVENTS = {
  send: (saga) => leased(saga),
  flight: succeed('flight'),
  hotel: succeed('hotel'),
  approve: (saga) => approve(saga, 'eWVz'),
  pay: succeed('pay'),
  mail: succeed('mail'),
  cancel: (saga) => cancel(saga, DECLINED, at(0)),
  'not paid': (saga) => ruleOut(saga, saga.work.length - 1, DECLINED, at(0)),
  'approval is late': (saga) => age(saga, at(APPROVAL_MS)),
  deadline: (saga) => age(saga, at(DEADLINE_MS)),
} satisfies Record<string, (saga: Transaction) => Transaction>;

type Event = keyof typeof EVENTS;

function after(...events: Event[]): Transaction {
  const branches = branchesFor(PLAN.map((step) => ({ ...step, service: 'travel', handler: step.name })));
  const started = advance({ ...trying(...branches), kind: 'saga', saga: { name: 'trip', input: '' } }, at(0));
  return events.reduce((saga, event) => EVENTS[event](saga), started);
}

const BOOKED: Event[] = ['send', 'flight', 'hotel'];
const PAYING: Event[] = [...BOOKED, 'approve', 'send'];

const SCENARIOS: [story: string, events: Event[], status: string, work: string[]][] = [
  ['a stage starts together', [], 'trying', ['run flight', 'run hotel']],
  ['the next stage waits for all of it', ['approve', 'send', 'flight'], 'trying', ['run hotel']],
  ['a step waits for its signal', BOOKED, 'trying', []],
  ['an early signal is kept', ['approve', ...BOOKED], 'trying', ['run pay']],
  ['the point of no return decides it', [...PAYING, 'pay'], 'confirming', ['run mail']],
  ['the last step ends it', [...PAYING, 'pay', 'send', 'mail'], 'confirmed', []],
  ['what was never sent needs no cancel', ['cancel'], 'cancelled', []],
  ['what was sent is cancelled, the latest first', ['send', 'cancel'], 'cancelling', ['cancel hotel']],
  ['a late signal cancels it', [...BOOKED, 'approval is late'], 'cancelling', ['cancel hotel']],
  ['an unsent point of no return is no obstacle', [...BOOKED, 'approve', 'cancel'], 'cancelling', ['cancel hotel']],
  ['a sent point of no return is asked first', [...PAYING, 'cancel'], 'trying', ['resolve pay']],
  ['it is asked at the deadline too', [...PAYING, 'deadline'], 'trying', ['resolve pay']],
  ['if it happened, the saga goes on', [...PAYING, 'cancel', 'pay'], 'confirming', ['run mail']],
  ['if it did not, the saga goes back', [...PAYING, 'cancel', 'not paid'], 'cancelling', ['cancel pay']],
  ['nothing cancels it afterwards', [...PAYING, 'pay', 'cancel', 'deadline'], 'confirming', ['run mail']],
];

test.each(SCENARIOS)('%s', (_, events, status, work) => {
  const saga = after(...events);
  expect([saga.status, ready(saga)]).toEqual([status, work]);
});

test.each<[Event, Event[]]>([
  ['flight', ['send']],
  ['approve', BOOKED],
  ['cancel', ['send']],
  ['cancel', PAYING],
  ['not paid', [...PAYING, 'cancel']],
])('a repeat of %s after %j returns the same object', (event, before) => {
  const once = after(...before, event);
  expect(EVENTS[event](once)).toBe(once);
});

test("a signal's first value stands", () => {
  const approved = after('approve');
  expect(approve(approved, 'bm8=')).toBe(approved);
});

test('a signal is refused once the saga is cancelled', () => {
  expect(() => after('cancel', 'approve')).toThrow(expect.objectContaining({ code: 'TRANSACTION_CANCELLED' }));
});
