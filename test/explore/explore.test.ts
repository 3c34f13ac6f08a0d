import { afterEach, describe, expect, test, vi } from 'vitest';
import { Recovery } from '../../packages/coordinator/transactions/recovery.js';
import { Barrier } from '../../packages/service/barrier/barrier.js';
import { explore } from './explore.js';
import { KeyNumbers } from './graph.js';
import { search, type Space } from './search.js';
import { type World, WORLDS } from './worlds.js';

function world(name: string): World {
  return WORLDS.find((each) => each.name === name)!;
}

describe('the search of a world', () => {
  afterEach(() => vi.restoreAllMocks());

  test('passes a transfer with all three provisional answers, and takes no two states for one', async () => {
    const { counterexample, answeredEarly } = await explore(world('transfer'), { faults: 0, ticks: 0 }, true);
    expect(counterexample).toBeUndefined();
    expect([...answeredEarly]).toEqual(expect.arrayContaining(['begin', 'report', 'commit']));
  });

  test('passes a timeout at any moment, and takes no two states for one', async () => {
    const { counterexample, states } = await explore(world('one-try'), { faults: 0, ticks: 1 }, true);
    expect(counterexample).toBeUndefined();
    expect(states).toBeGreaterThan(100);
  });

  test('finds a barrier that lets a try in after its cancel, and tells how', async () => {
    vi.spyOn(Barrier.prototype, 'findTry').mockResolvedValue({ kind: 'first' });
    const enterTry = Reflect.get(Barrier.prototype, 'enterTry');
    vi.spyOn(Barrier.prototype, 'enterTry').mockImplementation(async function (this: Barrier, ...args) {
      await enterTry.apply(this, args);
      return { kind: 'first' };
    });
    const { counterexample } = await explore(world('careless'), { faults: 0, ticks: 1 });
    expect(counterexample?.violation).toMatch(/^guarantee 9.*: order is cancelled, and first is still reserved$/);
    expect(counterexample?.story).toMatch(/time passes.*the cancel of 1 runs.*shop commits the try of first/s);
  });

  test('finds a state that can never finish', async () => {
    vi.spyOn(Recovery.prototype, 'refreshAll').mockResolvedValue(0);
    const { counterexample } = await explore(world('on-settled'), { faults: 0, ticks: 0 });
    expect(counterexample?.violation).toMatch(/^every state can finish/);
  });
});

describe('the search of a graph', () => {
  interface Place {
    readonly at: number;
    readonly faultsLeft: number;
  }

  /** Starts at 0 and ends at 9, with one fault to spend. It is a violation to reach 8. */
  function graph(sure: Record<number, number[]>, faulty: Record<number, number[]>): Space<Place, number> {
    const step = (at: number, faultsLeft: number, isSure: boolean) => ({
      move: at,
      to: { at, faultsLeft },
      isSure,
      violation: at === 8 ? 'it reached 8' : undefined,
    });
    return {
      start: { at: 0, faultsLeft: 1 },
      keyOf: ({ at }) => [at],
      unfinished: ({ at }) => (at === 9 ? undefined : `it is at ${at}`),
      stepsFrom: ({ at, faultsLeft }) =>
        Promise.resolve([
          ...(sure[at] ?? []).map((next) => step(next, faultsLeft, true)),
          ...(faultsLeft > 0 ? (faulty[at] ?? []) : []).map((next) => step(next, 0, false)),
        ]),
    };
  }

  test.each<{ name: string; sure: Record<number, number[]>; faulty: Record<number, number[]>; way?: number[] }>([
    {
      name: 'takes the shorter of two ways to a violation',
      sure: { 0: [1, 3], 1: [2], 2: [8], 3: [8] },
      faulty: {},
      way: [3, 8],
    },
    { name: 'spends no more faults than it has', sure: { 0: [9], 1: [9] }, faulty: { 0: [1], 1: [8] } },
    {
      name: 'visits a state again with more faults left',
      sure: { 0: [1], 1: [2], 2: [9] },
      faulty: { 0: [2], 2: [8] },
      way: [1, 2, 8],
    },
    { name: 'finds a loop with no way out', sure: { 0: [9, 1], 1: [2], 2: [1] }, faulty: {}, way: [1] },
    { name: 'counts on no fault as a way out', sure: { 0: [9, 1] }, faulty: { 1: [9] }, way: [1] },
  ])('$name', async ({ sure, faulty, way }) => {
    const { counterexample } = await search(graph(sure, faulty));
    expect(counterexample?.path.map(({ move }) => move)).toEqual(way);
  });

  test('tells similar keys apart, and knows each again once its table has grown', () => {
    const numbers = new KeyNumbers();
    const keys = Array.from({ length: 20_000 }, (_, index) => [index % 100, Math.floor(index / 100)]);
    const inOrder = keys.map((_, index) => index);
    expect(keys.map((key) => numbers.numberOf(key))).toEqual(inOrder);
    expect(keys.map((key) => numbers.numberOf(key))).toEqual(inOrder);
  });
});
