import { expect, test } from 'vitest';
import { activeIndexes, hasFollower } from './active-work.js';
import { age, cancel, dueMs } from './decision.js';
import { isStuck, type Transaction, type WorkItem } from './model.js';
import { advance, branchesFor, completeStep } from './saga.js';
import { completeWork, leaseWork } from './work.js';

const AT = { nowMs: 1_000, stuckAfterMs: 60_000, stuckRetryMs: 60_000 };

test('the active work is the same whichever version of the list was looked at before', () => {
  const item = (after?: number): WorkItem => ({ branch: 0, phase: 'cancel', after: after ? [after] : undefined });
  const done = (work: WorkItem[], index: number) => work.with(index, { ...work[index]!, done: true });
  const start = done([item(), item(), item(1), item(2), item()], 0);
  const versions: [WorkItem[], number[]][] = [
    [start, [1, 4]],
    [done(start, 1), [2, 4]],
    [done(done(start, 1), 2), [3, 4]],
    [done(start, 4), [1]],
    [start.slice(0, 4), [1]],
    [
      [...start, item(4)],
      [1, 4],
    ],
    [
      [...done(start, 4), item(4)],
      [1, 5],
    ],
  ];
  for (const [earlier] of versions) {
    for (const [work, active] of versions) {
      activeIndexes(earlier);
      expect([activeIndexes(work), hasFollower(work, 4)]).toEqual([active, work.length === 6]);
    }
  }
});

test('a step or a compensation looks at no more work in a long saga than in a short one', () => {
  function looksForEach(steps: number): number {
    let looks = 0;
    const watched = new WeakSet<WorkItem>();
    function watch(item: WorkItem): WorkItem {
      if (watched.has(item)) return item;
      const proxy = new Proxy(item, { get: (target, field) => (looks++, target[field as keyof WorkItem]) });
      watched.add(proxy);
      return proxy;
    }
    const plan = Array.from({ length: steps + 1 }, (_, step) => ({ name: `s${step}`, service: 'shop', handler: 'h' }));
    const times = { createdMs: 0, deadlineMs: Infinity };
    const contents = { saga: { name: 'long', input: '' }, branches: branchesFor(plan), work: [] };
    let saga: Transaction = { id: 'id', kind: 'saga', service: 'shop', status: 'trying', ...times, ...contents };
    function change(make: (before: Transaction) => Transaction): void {
      const grant = { lease: { holder: 'stream', untilMs: Infinity }, database: 'orders' };
      saga = leaseWork(make(age(saga, AT)), AT.nowMs, () => grant);
      saga = { ...saga, work: saga.work.map(watch) };
      expect([isStuck(saga), dueMs(saga) >= AT.nowMs]).toEqual([false, true]);
    }
    change((before) => advance(before, AT));
    for (let step = 0; step < steps; step++) change((before) => completeStep(before, step, '', AT));
    change((before) => cancel(before, { kind: 'error', service: 'shop', message: 'no' }, AT));
    for (let step = 0; step <= steps; step++) change((before) => completeWork(before, steps + 1 + step, AT));
    expect(saga.status).toBe('cancelled');
    return looks / steps;
  }
  expect(looksForEach(300) / looksForEach(30)).toBeLessThan(1.2);
});
