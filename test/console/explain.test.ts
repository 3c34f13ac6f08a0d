import { expect, test } from 'vitest';
import { explain, type Phrase } from '../../packages/console/explain.js';

const NOW_MS = 1_000_000;
const branch = (change: object) => ({
  position: '1',
  service: 'bank-b',
  action: 'credit',
  database: 'db-1',
  phase: 'confirm',
  state: 'waiting',
  stuck: true,
  failures: 0,
  ...change,
});
const transaction = (change: object): any => ({
  service: 'shop',
  status: 'confirming',
  stuck: true,
  nowMs: NOW_MS,
  deadlineMs: NOW_MS + 30_000,
  branches: [branch({})],
  ...change,
});
const unclaimed = (...instances: object[]): any => ({
  services: [{ service: 'bank-b', instances }],
  waiting: [{ service: 'bank-b', action: 'credit', database: 'db-1' }],
});
const textOf = (phrase: Phrase = []) => phrase.map((part) => (typeof part === 'string' ? part : part.name)).join('');

test.each([
  {
    change: { branches: [branch({ action: 'behind', state: 'blocked' }), branch({ failures: 12 })] },
    why: 'Stuck: the confirm of credit in bank-b has failed 12 times.',
    advice: 'Fix the cause in bank-b, then retry.',
  },
  {
    change: { stuck: false, branches: [branch({ stuck: false, failures: 1, dueMs: NOW_MS + 4_000 })] },
    why: 'Delayed: the confirm of credit in bank-b has failed once.',
    advice: 'retried by itself in 4 s',
  },
  { change: { branches: [branch({ paused: true, failures: 3 })] }, why: 'paused bank-b', advice: 'Resume bank-b' },
  {
    change: { branches: [branch({ failures: 3 })] },
    services: unclaimed(),
    why: 'no instance of bank-b is connected',
    advice: 'Start bank-b',
  },
  { services: unclaimed({ database: 'db-2' }), why: 'with another database', advice: 'whose identity is db-1' },
  { services: unclaimed({ database: 'db-1' }), why: 'offers that action', advice: 'formerNames' },
  {
    change: { branches: [branch({ waitsForLimit: true })] },
    why: 'the confirm of credit is waiting for a place within its limits in bank-b',
    advice: 'raise its concurrency or rate',
  },
  { why: 'no instance of bank-b has taken the confirm of credit', advice: 'Check under Services' },
  {
    change: { status: 'prepared', stuck: false, branches: [] },
    why: 'until shop confirms or cancels it',
    advice: 'it is cancelled in 30 s',
  },
  {
    change: {
      branches: [],
      saga: { steps: [{ name: 'hotel', service: 'inn', state: 'compensating', stuck: true, failures: 10 }] },
    },
    why: 'the compensation of step hotel in inn has failed 10 times',
    advice: 'Fix the cause in inn',
  },
  {
    change: { status: 'trying', branches: [branch({ phase: 'run', failures: 10, outcomeUnknown: true })] },
    why: 'may have had its effect',
    advice: 'if it happened, mark the step as resolved, and if it did not, cancel',
  },
])('explains: $why', ({ change = {}, services, why, advice }) => {
  const explanation = explain(transaction(change), services);
  expect(textOf(explanation.why)).toContain(why);
  expect(textOf(explanation.advice)).toContain(advice);
});
