// Most of a long transaction's work is done, or waits behind other work. A change needs to look only at the rest.
import { incremental } from '../../kit/incremental.js';
import type { WorkItem } from './model.js';

/** Fewer items are cheaper to look through than to remember. */
const REMEMBERED_MIN_ITEMS = 4;

interface Survey {
  readonly active: readonly number[];
  /** By index, the items that have waited behind it in any version of the list. */
  readonly followers: Map<number, Set<number>>;
}

/** In order, the indexes of the items that are neither done nor blocked. No others are due, leased or stuck. */
export function activeIndexes(work: readonly WorkItem[]): readonly number[] {
  if (work.length >= REMEMBERED_MIN_ITEMS) return surveyOf(work).active;
  const active: number[] = [];
  for (let index = 0; index < work.length; index++) if (isActive(work, index)) active.push(index);
  return active;
}

export function activeWork({ work }: { readonly work: readonly WorkItem[] }): WorkItem[] {
  return activeIndexes(work).map((index) => work[index] as WorkItem);
}

export function hasFollower(work: readonly WorkItem[], index: number): boolean {
  const candidates = work.length >= REMEMBERED_MIN_ITEMS ? surveyOf(work).followers.get(index) : work.keys();
  for (const candidate of candidates ?? []) if (work[candidate]?.after?.includes(index)) return true;
  return false;
}

const surveyOf = incremental<WorkItem, Survey>((work, changed, last) => {
  const followers = last?.followers ?? new Map<number, Set<number>>();
  const candidates = new Set(last?.active);
  for (const index of changed) {
    candidates.add(index);
    for (const follower of followers.get(index) ?? []) candidates.add(follower);
    for (const leader of work[index]?.after ?? [])
      followers.set(leader, (followers.get(leader) ?? new Set()).add(index));
  }
  const active = [...candidates].filter((index) => isActive(work, index));
  return { active: active.sort((first, second) => first - second), followers };
});

function isActive(work: readonly WorkItem[], index: number): boolean {
  const item = work[index];
  if (!item || item.done) return false;
  return item.dueMs !== undefined || !item.after || item.after.every((leader) => work[leader]?.done);
}
