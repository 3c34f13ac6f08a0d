import { TercetError } from '../../kit/errors.js';
import type { Task, Tasks } from './tasks.js';
import type { TestClock } from './test-clock.js';

/** In real time. */
export const STANDSTILL_MAX_MS = 10_000;

/**
 * A quiet stretch is crossed in strides of this share of its length so far, so that a year takes hundreds of polls and
 * not millions. The timers inside a stride fire at its end, in order, as in a process that was paused.
 */
const STRIDE_SHARE = 1 / 16;

export interface TimelinePorts {
  /** When a transaction or a limit next needs looking at, on the monotonic clock. No stride passes that. */
  nextDueMs(): number;
  /** Whether a commit or a decision is waiting out its `shortWaitMs`. */
  hasWaitingCaller(): boolean;
}

/** Moves the clock, and only while nothing else can move. */
export class Timeline {
  readonly #clock: TestClock;
  readonly #tasks: Tasks;
  readonly #ports: TimelinePorts;
  #quietSinceMs = 0;
  #serving = false;

  constructor(clock: TestClock, tasks: Tasks, ports: TimelinePorts) {
    this.#clock = clock;
    this.#tasks = tasks;
    this.#ports = ports;
  }

  /** A handler has run, and may have set short timers. */
  noteActivity(): void {
    this.#quietSinceMs = this.#clock.monotonicMs();
  }

  async advance(byMs: number): Promise<void> {
    await this.#runUntil(this.#clock.monotonicMs(), () => true);
    if (byMs === 0) return;
    this.noteActivity();
    await this.#runUntil(this.#clock.monotonicMs() + byMs, () => true);
  }

  /** The test is probably awaiting the caller, and so cannot move the clock itself. */
  serveWaitingCallers(): void {
    if (this.#serving || !this.#ports.hasWaitingCaller()) return;
    this.#serving = true;
    const again = (): void => {
      this.#serving = false;
      this.serveWaitingCallers();
    };
    // The caller may itself be a subscriber, with the bus's bookkeeping queued behind its connection.
    this.#runUntil(0, ({ kind }) => kind !== 'background').then(again, again);
  }

  async #runUntil(endMs: number, counts: (task: Task) => boolean): Promise<void> {
    const [clock, tasks] = [this.#clock, this.#tasks];
    for (;;) {
      const changes = tasks.changes;
      await clock.settle();
      const running = tasks.running.filter(counts);
      if (running.length > 0 && !(await tasks.nextChange(STANDSTILL_MAX_MS))) throw standstill(running);
      if (changes !== tasks.changes) continue;
      if (!clock.fireDue()) {
        if (clock.monotonicMs() < endMs) clock.moveTo(Math.min(this.#strideEndMs(), endMs));
        else if (this.#ports.hasWaitingCaller()) clock.moveTo(clock.nextTimerMs);
        else return;
      }
      // Another of these loops may be running, and must let this step settle too.
      tasks.noteChange();
    }
  }

  #strideEndMs(): number {
    const nowMs = this.#clock.monotonicMs();
    const strideMs = Math.floor((nowMs - this.#quietSinceMs) * STRIDE_SHARE);
    return Math.max(this.#clock.nextTimerMs, Math.min(nowMs + strideMs, this.#ports.nextDueMs()));
  }
}

function standstill(running: readonly Task[]): TercetError {
  const names = [...new Set(running.map(({ what }) => what))].join('; ');
  const message = `Work has not settled after ${STANDSTILL_MAX_MS} ms of real time. Still running: ${names}. The clock does not move while a handler runs, so pause one with hold(), not with a promise of your own. A handler that queries db instead of its tx can wait on itself.`;
  return new TercetError('UNAVAILABLE', message);
}
