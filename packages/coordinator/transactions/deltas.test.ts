import { expect, test } from 'vitest';
import { Chance } from '../../../test/simulation/chance.js';
import { applyDeltas, type Delta, deltaBetween } from './deltas.js';

const KEYS = ['a', 'b', '0', '2.1', 'length', '__proto__', 'constructor'];

const throughJson = <T>(value: T): T => JSON.parse(JSON.stringify(value)) as T;

/** Frozen, so that a change in place fails. */
function edited(chance: Chance, value: unknown, depth: number): unknown {
  if (typeof value !== 'object' || value === null || depth === 0 || chance.happens(0.1)) {
    return Object.freeze(chance.pick([undefined, null, 0, 'é"', true, [], {}, [[1], {}], { a: [] }]));
  }
  if (Array.isArray(value)) {
    if (value.length === 0 || chance.happens(0.3)) return Object.freeze([...value, edited(chance, 0, 0)]);
    const index = chance.pick([...value.keys()]);
    const item = edited(chance, value[index], depth - 1);
    return Object.freeze(chance.happens(0.1) ? value.slice(1) : value.with(index, item));
  }
  const key = chance.pick(KEYS);
  const fields = new Map(Object.entries(value));
  if (chance.happens(0.1)) fields.delete(key);
  else fields.set(key, edited(chance, fields.get(key), depth - 1));
  return Object.freeze(Object.fromEntries(fields));
}

/** Fields in any order are the same state. */
function canonical(value: unknown): string {
  return JSON.stringify(value, (_, field: unknown) =>
    typeof field !== 'object' || field === null || Array.isArray(field)
      ? field
      : Object.fromEntries(Object.entries(field).sort(([a], [b]) => (a < b ? -1 : 1))),
  );
}

test('deltas, once stored, rebuild a state of any shape from any earlier one', () => {
  for (let seed = 1; seed <= 60; seed++) {
    const chance = new Chance(seed);
    const states = [{ root: { a: [{}], b: {} } as unknown }];
    for (let step = 0; step < 40; step++) states.push({ root: edited(chance, states[step]?.root, 4) });
    const deltas = states.map((state, index): Delta => throughJson(deltaBetween(states[index - 1], state) ?? {}));
    for (const from of [0, 1, 20, 40]) {
      const rebuilt = applyDeltas(states[from - 1], deltas.slice(from));
      expect(canonical(rebuilt), `seed ${seed}, from ${from}`).toBe(canonical(states.at(-1)));
    }
  }
  expect(Object.keys(Object.prototype)).toEqual([]);
});

test('a delta holds only what changed, and what did not is shared', () => {
  const before = { status: 'trying', branches: [{ payload: 'x' }], work: [{ lease: 1, branch: 0 }] };
  const after = { ...before, work: [{ lease: undefined, branch: 0, done: true }, { branch: 1 }] };
  const delta = deltaBetween(before, after)!;
  expect(JSON.stringify(delta)).toBe('{"work":{"0":{"lease":[],"done":[true]},"1":[{"branch":1}]}}');
  expect((applyDeltas(before, [delta]) as typeof before).branches).toBe(before.branches);
});

test('a delta that does not fit is refused', () => {
  expect(() => applyDeltas({ work: 1 }, [{ work: { 0: [1] } }])).toThrow('does not fit');
  expect(() => applyDeltas(undefined, [{}])).toThrow('does not fit');
});
