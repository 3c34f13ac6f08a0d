import { describe, expect, test } from 'vitest';
import { FakeClock } from '../../testing/fake-clock.js';
import type { Turn, WorkKind } from './queue.js';
import { Scheduler } from './scheduler.js';

const NEVER_MS = 1e9;

/** Work that only holds connections. A queue is written as `kind name`. */
class Pool {
  readonly clock = new FakeClock();
  readonly scheduler: Scheduler;
  readonly started: string[] = [];
  readonly displaced: string[] = [];

  constructor(size: number) {
    this.scheduler = new Scheduler(this.clock, size);
  }

  /** Resolves, once it has ended, to how long it waited. */
  async run(queue: string, holdMs: number, { foreground = false, label = queue } = {}): Promise<number> {
    const [kind, name] = queue.split(' ') as [WorkKind, string];
    const askedMs = this.clock.monotonicMs();
    const turn = (await this.scheduler.enter({ kind, name }, NEVER_MS, foreground)) as Turn;
    this.started.push(label);
    await new Promise<void>((resolve) => {
      const cancel = this.clock.after(holdMs, resolve);
      turn.displace = () => (this.displaced.push(queue), cancel(), resolve(), true);
    });
    this.scheduler.leave(turn);
    return turn.sinceMs - askedMs;
  }

  async flood(queue: string, holdMs = NEVER_MS, count = 40): Promise<void> {
    for (let n = 0; n < count; n++) void this.run(queue, holdMs);
    await this.clock.advance(0);
  }

  /** Runs one piece of work after another for ever, and collects their waits. */
  loop(queue: string, holdMs: number, waits: number[] = []): number[] {
    void this.run(queue, holdMs).then((waitedMs) => this.loop(queue, holdMs, (waits.push(waitedMs), waits)));
    return waits;
  }

  held(queue: string): number | undefined {
    return this.scheduler.read().find(({ kind, name }) => `${kind} ${name}` === queue)?.held;
  }

  count(queue: string): number {
    return this.started.filter((each) => each === queue).length;
  }
}

describe.each(['try', 'phaseTwo', 'step', 'subscriber'])('%s', (kind) => {
  test.each([
    { size: 1, alone: 1 },
    { size: 2, alone: 1 },
    { size: 10, alone: 8 },
    { size: 16, alone: 13 },
  ])('alone takes $alone of $size connections', async ({ size, alone }) => {
    const pool = new Pool(size);
    await pool.flood(`${kind} a`);
    expect(pool.held(`${kind} a`)).toBe(alone);
  });
});

test.each([10, 16])('beside two hung queues in a pool of %i, other work starts at once', async (size) => {
  const pool = new Pool(size);
  await pool.flood('step a');
  await pool.flood('subscriber b');
  const waits = [pool.loop('try c', 1), pool.loop('phaseTwo c', 1)];
  await pool.clock.advance(100);
  for (const each of waits) expect(Math.max(...each)).toBe(1);
  expect(pool.displaced).toEqual([]);
});

test.each([10, 16])('when three hung queues hold a whole pool of %i, the largest gives one back', async (size) => {
  const pool = new Pool(size);
  for (const queue of ['phaseTwo a', 'step b', 'subscriber c']) await pool.flood(queue);
  const waits = pool.loop('subscriber d', 100);
  await pool.clock.advance(4_000);
  expect([waits[0], waits.length, pool.displaced]).toEqual([2_000, 20, ['phaseTwo a']]);
});

test('a queue that hung before the callers came gives them what they need, and keeps its share', async () => {
  const pool = new Pool(10);
  await pool.flood('step hung');
  const waits = [1, 2, 3, 4].map(() => pool.loop('try a', 20));
  await pool.clock.advance(7_000);
  expect(waits.map((each) => each.at(-1))).toEqual([0, 0, 0, 0]);
  expect(pool.held('step hung')).toBe(5);
});

test("neither a try nor a queue's only run is displaced", async () => {
  const pool = new Pool(10);
  for (const queue of ['try a', 'step b', 'step c', 'step d']) await pool.flood(queue);
  await pool.clock.advance(20_000);
  expect([pool.held('step d'), pool.displaced]).toEqual([0, []]);
});

test('a backlog leaves free the connections that callers keep coming back for, and takes them once they stop', async () => {
  const pool = new Pool(10);
  await pool.flood('step backlog', 300, 400);
  const longestWaits: number[] = [];
  for (let burst = 0; burst < 20; burst++) {
    const waits = Promise.all([1, 2, 3].map(() => pool.run('try a', 10)));
    await pool.clock.advance(200);
    longestWaits.push(Math.max(...(await waits)));
  }
  expect(longestWaits.slice(3)).toEqual(Array(17).fill(0));
  await pool.clock.advance(2_500);
  expect(pool.held('step backlog')).toBe(8);
});

test('backlogs come to share the pool equally', async () => {
  const pool = new Pool(16);
  const queues = ['step a', 'subscriber b', 'phaseTwo c'];
  for (const queue of queues) await pool.flood(queue, 100, 100);
  await pool.clock.advance(350);
  expect(queues.map((queue) => pool.held(queue))).toEqual([5, 5, 5]);
});

test.each([1, 2, 10, 16])('in a pool of %i, busy callers get the most and starve nothing', async (size) => {
  const pool = new Pool(size);
  for (let n = 0; n < 20; n++) for (const queue of ['try a', 'step b', 'upkeep c']) pool.loop(queue, 50);
  await pool.clock.advance(2_000);
  const [tries = 0, ...others] = ['try a', 'step b', 'upkeep c'].map((queue) => pool.count(queue));
  for (const count of others) {
    expect(count).toBeGreaterThan(tries / 5);
    expect(count).toBeLessThan(tries * 0.7);
  }
});

test('on one connection, a burst of tries waits for one slow step and not for each', async () => {
  const pool = new Pool(1);
  for (const queue of ['step a', 'step b', 'subscriber c']) await pool.flood(queue, 300);
  const waits = Promise.all(Array.from({ length: 30 }, () => pool.run('try d', 2)));
  await pool.clock.advance(10_000);
  expect(Math.max(...(await waits))).toBe(300 + 29 * 2);
});

test('on one connection, a queue whose run timed out rests for as long', async () => {
  const pool = new Pool(1);
  const hung = pool.scheduler.enter({ kind: 'subscriber', name: 'a' }, 0) as Turn;
  await pool.flood('subscriber a');
  await pool.clock.advance(3_000);
  pool.scheduler.leave(hung, true);
  await pool.clock.advance(2_900);
  expect(pool.held('subscriber a')).toBe(0);
  await pool.clock.advance(600);
  expect(pool.held('subscriber a')).toBe(1);
});

test("work that a caller waits for passes its own queue's backlog, but not for ever", async () => {
  const pool = new Pool(1);
  await pool.flood('step a', 10, 4);
  for (let n = 0; n < 6; n++) void pool.run('step a', 10, { foreground: true, label: 'foreground' });
  await pool.clock.advance(100);
  expect(pool.started.map((label) => (label === 'foreground' ? '!' : '.')).join('')).toBe('..!!!.!!!.');
});

test.each([3, 10, 16])('in a pool of %i, work that waits for tries leaves them a connection', async (size) => {
  for (const order of [1, -1]) {
    const pool = new Pool(size);
    const queues = ['rootTry a', 'rootTry b', 'rootTry c', 'subscriber d', 'subscriber e', 'subscriber f'];
    await pool.flood('rootTry a', 0, 1);
    for (const queue of order > 0 ? queues : queues.toReversed()) await pool.flood(queue);
    await pool.flood('try g');
    expect(pool.held('try g')).toBeGreaterThanOrEqual(1);
    expect(['a', 'b', 'c'].some((name) => pool.held(`rootTry ${name}`))).toBe(true);
  }
});

test.each([2, 10, 16])('in a pool of %i, hung tries of many actions leave a connection for phase two', async (size) => {
  const pool = new Pool(size);
  for (const queue of ['try a', 'try b', 'try c', 'try d', 'phaseTwo a']) await pool.flood(queue);
  expect(pool.held('phaseTwo a')).toBe(1);
});
