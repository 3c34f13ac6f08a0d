import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Clock } from '../../packages/core/environment.js';

const START_WALL_MS = Date.UTC(2030, 0, 1);

/** Time stands still until `advance`. What needs no timer goes on by itself. */
export class FakeClock implements Clock {
  #nowMs = 0;
  #deferred = 0;
  readonly #timers = new Set<{ atMs: number; callback: () => void }>();

  get timerCount(): number {
    return this.#timers.size;
  }

  monotonicMs(): number {
    return this.#nowMs;
  }

  wallMs(): number {
    return START_WALL_MS + this.#nowMs;
  }

  after(delayMs: number, callback: () => void): () => void {
    const timer = { atMs: this.#nowMs + Math.max(Math.ceil(delayMs), 0), callback };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  defer(callback: () => void): void {
    this.#deferred++;
    setImmediate(() => {
      this.#deferred--;
      callback();
    });
  }

  /** Resolves once all has happened that can without time passing. */
  async settle(): Promise<void> {
    do await nextTurn();
    while (this.#deferred > 0);
  }

  /** Fires the timers on the way in order, and lets the effects of each settle. */
  async advance(byMs: number): Promise<void> {
    const endMs = this.#nowMs + byMs;
    for (;;) {
      await this.settle();
      const [next] = [...this.#timers].sort((first, second) => first.atMs - second.atMs);
      if (!next || next.atMs > endMs) break;
      this.#timers.delete(next);
      this.#nowMs = next.atMs;
      next.callback();
    }
    this.#nowMs = endMs;
  }
}
