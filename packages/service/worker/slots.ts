import type { Clock } from '../../kit/environment.js';
import { roomFor } from '../../kit/fair-share.js';

/**
 * Shares a stream's slots among external actions and steps, which the pool does not bound. The coordinator follows the
 * same rule, but an older one would let one of them take every slot.
 */
export class ExternalSlots {
  readonly #clock: Clock;
  readonly #held = new Map<object, number>();
  #free: number;

  constructor(clock: Clock, capacity: number) {
    this.#clock = clock;
    this.#free = capacity;
  }

  /** Gives what frees the slot, if there is one. It frees itself at the timeout, as the coordinator's does. */
  take(queue: object, timeoutMs: number): (() => void) | undefined {
    if (roomFor(this.#held.get(queue) ?? 0, this.#free) === 0) return undefined;
    this.#count(queue, 1);
    let isHeld = true;
    const free = (): void => {
      cancelTimer();
      if (isHeld) this.#count(queue, -1);
      isHeld = false;
    };
    const cancelTimer = this.#clock.after(timeoutMs, free);
    return free;
  }

  #count(queue: object, change: number): void {
    this.#held.set(queue, (this.#held.get(queue) ?? 0) + change);
    this.#free -= change;
  }
}
