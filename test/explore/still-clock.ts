import type { Clock, Environment, Logger } from '../../packages/kit/environment.js';

const SILENT: Logger = { info() {}, warn() {}, error() {} };

interface Timer {
  readonly delayMs: number;
  readonly callback: () => void;
}

/** A clock that stands still. Its timers fire only when they are told to. */
export class StillClock implements Clock {
  nowMs = 0;
  readonly #timers = new Set<Timer>();
  readonly #deferred: (() => void)[] = [];

  /** Those of the timers that are set, shortest first. */
  get delaysMs(): number[] {
    return [...this.#timers].map(({ delayMs }) => delayMs).sort((a, b) => a - b);
  }

  monotonicMs(): number {
    return this.nowMs;
  }

  wallMs(): number {
    return this.nowMs;
  }

  after(delayMs: number, callback: () => void): () => void {
    const timer = { delayMs, callback };
    this.#timers.add(timer);
    return () => this.#timers.delete(timer);
  }

  defer(callback: () => void): void {
    this.#deferred.push(callback);
  }

  /** Says whether there were any. */
  fire(isDue: (delayMs: number) => boolean): boolean {
    const due = [...this.#timers].filter(({ delayMs }) => isDue(delayMs));
    for (const timer of due) if (this.#timers.delete(timer)) timer.callback();
    return due.length > 0;
  }

  forgetTimers(): void {
    this.#timers.clear();
  }

  /** Resolves once no promise or deferred call is left to run. */
  async settle(): Promise<void> {
    for (;;) {
      // A tick that is asked for from a microtask comes after all the others, and costs no turn of the event loop.
      await Promise.resolve();
      await new Promise((resolve) => process.nextTick(resolve));
      if (this.#deferred.length === 0) return;
      for (const callback of this.#deferred.splice(0)) callback();
    }
  }
}

/** Leaves nothing to chance. Each id is made from `name()`, which `nameIn` gets back. */
export function stillEnvironment(clock: Clock, name: () => string): Environment {
  const hex = (bytes: number): string => {
    const spelt = Buffer.from(name()).toString('hex');
    return spelt.padStart(2 * bytes, '0').slice(-2 * bytes);
  };
  return { clock, logger: SILENT, random: { fraction: () => 0, hex } };
}

export function nameIn(id: string): string {
  return Buffer.from(id, 'hex').toString().replaceAll('\0', '');
}
