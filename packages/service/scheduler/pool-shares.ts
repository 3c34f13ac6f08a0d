// What each kind of work must leave free, so that work which waits for other work cannot deadlock on the pool.
import type { WorkKind } from './queue.js';

export interface PoolUse {
  readonly size: number;
  readonly held: Readonly<Record<WorkKind, number>>;
  /** Whether the service runs root tries. A subscriber may be waiting for one. */
  readonly hasRootTries: boolean;
}

const ROOT_TRIES_SHARE = 0.4;
const LOCKED_SHARE = 0.3;

/** Tries leave a connection for the confirms and cancels that release what they reserved. */
export function triesMax(size: number): number {
  return Math.max(size - 1, 1);
}

/** Whether this kind may have one more connection. `isFirst` says that the queue which asks holds none. */
export function kindHasRoom(kind: WorkKind, isFirst: boolean, { size, held, hasRootTries }: PoolUse): boolean {
  const { try: tries, rootTry: roots, subscriber: subscribers, locked } = held;
  switch (kind) {
    case 'try':
      return tries + roots < triesMax(size);
    case 'rootTry':
      if (tries + roots >= triesMax(size)) return false;
      if (roots === 0) return true;
      // They leave some for the tries that other services' root tries and subscribers are waiting on.
      if (roots + Math.max(subscribers, 1) >= size - 1) return false;
      return isFirst || roots < Math.round(size * ROOT_TRIES_SHARE);
    case 'subscriber':
      // Of two connections, keeping one back would let a hung topic stop all the others.
      return subscribers === 0 || size === 2 || subscribers + Math.max(roots, hasRootTries ? 1 : 0) < size - 1;
    case 'locked':
      return locked < Math.max(Math.floor(size * LOCKED_SHARE), 1);
    default:
      return true;
  }
}
