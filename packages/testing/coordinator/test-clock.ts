import { AsyncResource } from 'node:async_hooks';
import { systemClock } from '../../kit/system.js';
import { FakeClock } from '../fake-clock.js';

/** A fake clock for code that the test does not drive step by step: a timer with no delay needs no `advance`. */
export class TestClock extends FakeClock {
  readonly realTime = systemClock;
  readonly #punctual = new Set<{ atMs: number }>();

  constructor() {
    // Near the databases' own clocks, since the rows of earlier tests may still be there.
    super(systemClock.wallMs());
  }

  get nextPunctualMs(): number {
    return [...this.#punctual].reduce((nextMs, { atMs }) => Math.min(nextMs, atMs), Infinity);
  }

  override after(delayMs: number, callback: () => void, punctual = false): () => void {
    if (punctual) return this.#afterExactly(delayMs, callback);
    if (delayMs > 0) {
      // As with a real timer: the code that moves the clock may be inside a transaction.
      const context = new AsyncResource('TercetTestTimer');
      return super.after(delayMs, () => context.runInAsyncScope(callback));
    }
    let cancelled = false;
    this.defer(() => cancelled || callback());
    return () => void (cancelled = true);
  }

  #afterExactly(delayMs: number, callback: () => void): () => void {
    const timer = { atMs: this.monotonicMs() + Math.ceil(delayMs) };
    this.#punctual.add(timer);
    const cancel = this.after(delayMs, () => {
      this.#punctual.delete(timer);
      callback();
    });
    return () => {
      this.#punctual.delete(timer);
      cancel();
    };
  }
}
