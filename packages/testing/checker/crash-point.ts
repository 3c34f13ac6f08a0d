import { AsyncLocalStorage } from 'node:async_hooks';

/** Set while a handler runs under the checker. */
export const crashPoints = new AsyncLocalStorage<() => Promise<void>>();

/**
 * Marks a place inside a handler where the process may die. Put it in your fake of an outside system, before each
 * effect, and `checkAction` also runs the sequences in which a handler is left half done there. Then it never
 * resolves, so that no `catch` or `finally` tidies up. Outside a check it does nothing.
 *
 * @example
 * const payments = { async authorize(order: string) { await crashPoint(); holds.add(order); } };
 */
export function crashPoint(): Promise<void> {
  return crashPoints.getStore()?.() ?? Promise.resolve();
}
