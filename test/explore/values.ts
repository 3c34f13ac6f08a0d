/** A value that exists once, so that it can be compared by identity and named by its number. */
export type Unique<T> = T & { readonly number: number };

const known = new Map<string, object>();
const sorted = new Map<string, string>();

/** The one copy of this plain data. Inside other data it is written as its number, which keeps keys short. */
export function unique<const T extends object>(value: T): Unique<T> {
  const text = canonical(JSON.stringify(value));
  let copy = known.get(text);
  if (!copy) {
    const number = known.size;
    known.set(text, (copy = { ...value, number, toJSON: () => number }));
  }
  return copy as Unique<T>;
}

/** The same JSON with each object's keys in order, since the order in which they were set makes no difference. */
export function canonical(json: string): string {
  let text = sorted.get(json);
  if (text === undefined) sorted.set(json, (text = JSON.stringify(JSON.parse(json, withSortedKeys))));
  return text;
}

function withSortedKeys(_key: string, value: unknown): unknown {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([first], [second]) => (first < second ? -1 : 1)));
}

/** A copy of the list with the item in it. Lists are kept in order of number, so that equal states have equal keys. */
export function including<T extends { readonly number: number }>(list: readonly T[], item: T): T[] {
  const copy = list.slice();
  let index = copy.length;
  for (; index > 0 && copy[index - 1]!.number > item.number; index--) copy[index] = copy[index - 1]!;
  copy[index] = item;
  return copy;
}

/** A copy of the list with one less of the item. */
export function excluding<T>(list: readonly T[], item: T): readonly T[] {
  const index = list.indexOf(item);
  return index < 0 ? list : list.toSpliced(index, 1);
}
