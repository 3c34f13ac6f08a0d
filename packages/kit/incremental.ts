/** Is told which items differ from those of the list that `last` was made for: at first, all. `list` may be the shorter. */
export type Update<Item, Result> = (list: readonly Item[], changed: readonly number[], last?: Result) => Result;

/**
 * Makes a function of an immutable list that reuses its result for the last list with the same first item. For a long
 * list that changes a little at a time, a call then costs one comparison of pointers for each item that is unchanged.
 */
export function incremental<Item extends object, Result>(
  update: Update<Item, Result>,
): (list: readonly Item[]) => Result {
  const lasts = new WeakMap<Item, { readonly list: readonly Item[]; readonly result: Result }>();
  return (list) => {
    const first = list[0];
    const last = first && lasts.get(first);
    if (last?.list === list) return last.result;
    const result = update(list, changedIndexes(last?.list ?? [], list), last?.result);
    if (first) lasts.set(first, { list, result });
    return result;
  };
}

/** The places at which `after` has an item that is not the very one that `before` has. */
export function changedIndexes(before: readonly unknown[], after: readonly unknown[]): number[] {
  const changed: number[] = [];
  const shared = Math.min(before.length, after.length);
  for (let index = 0; index < shared; index++) if (!Object.is(before[index], after[index])) changed.push(index);
  for (let index = shared; index < after.length; index++) changed.push(index);
  return changed;
}

/** As `list.with(index, item)`, which on Node 20 copies a long list several times more slowly. */
export function replaced<Item>(list: readonly Item[], index: number, item: Item): Item[] {
  const copy = list.slice();
  copy[index] = item;
  return copy;
}
