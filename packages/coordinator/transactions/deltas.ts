// The difference between two JSON values. States are immutable and share what did not change, so it is found by
// identity, whatever their shape.
import { changedIndexes } from '../../kit/incremental.js';

/** `[value]` sets a value and `[]` removes it. An object changes some of the fields, or items, of the value that is there. */
export type Delta = readonly [] | readonly [unknown] | { readonly [key: string]: Delta };

type Container = Record<string, unknown>;

/** Undefined if there is no difference. As in JSON, a field that is `undefined` is absent. */
export function deltaBetween(before: unknown, after: unknown): Delta | undefined {
  if (before === after) return undefined;
  if (after === undefined) return [];
  if (!isContainer(before) || !isContainer(after) || Array.isArray(before) !== Array.isArray(after)) return [after];

  const changes: [string | number, Delta][] = [];
  const compare = (key: string | number, was: unknown, is: unknown): void => {
    const delta = deltaBetween(was, is);
    if (delta) changes.push([key, delta]);
  };
  if (Array.isArray(before) && Array.isArray(after)) {
    if (after.length < before.length) return [after];
    for (const index of changedIndexes(before, after)) compare(index, before[index], after[index] ?? null);
  } else {
    for (const key of Object.keys(before)) if (before[key] !== after[key]) compare(key, before[key], own(after, key));
    for (const key of Object.keys(after)) if (!Object.hasOwn(before, key)) compare(key, undefined, after[key]);
  }
  return changes.length > 0 ? Object.fromEntries(changes) : undefined;
}

/** Leaves `start` as it is, and shares with it what the deltas do not touch. Throws if one does not fit. */
export function applyDeltas(start: unknown, deltas: readonly Delta[]): unknown {
  // Each container is copied once, however many deltas change it.
  const copies = new Set<Container>();
  function apply(value: unknown, delta: Delta): unknown {
    if (Array.isArray(delta)) return delta[0];
    if (!isContainer(value) || !isContainer(delta)) throw new Error('a delta does not fit its state');
    const copy = copies.has(value) ? value : ((Array.isArray(value) ? [...value] : { ...value }) as Container);
    copies.add(copy);
    for (const [key, change] of Object.entries(delta as Record<string, Delta>)) {
      const field = apply(own(copy, key), change);
      if (field === undefined) delete copy[key];
      else if (key === '__proto__') Object.defineProperty(copy, key, { value: field, ...ORDINARY });
      else copy[key] = field;
    }
    return copy;
  }
  return deltas.reduce(apply, start);
}

const ORDINARY = { enumerable: true, writable: true, configurable: true };

function own(container: Container, key: string): unknown {
  return Object.hasOwn(container, key) ? container[key] : undefined;
}

function isContainer(value: unknown): value is Container {
  return typeof value === 'object' && value !== null;
}
