import type { Clock } from '../../../kit/environment.js';
import type { PendingState } from '../queue/table.js';

/** The most messages claimed for each that can run at once: enough to share a claim's cost, too few to hoard. */
const CLAIMED_PER_CONNECTION = 8;

/** Beyond what can start at once, a topic claims as many as it finished in this time. */
const PACE_MS = 500;

/** Messages that are only parked cost little, and those behind them may be free to start. */
const PARKED_PER_CLAIM_MAX = 128;

/** Decides how many messages of one topic this instance claims: no more than it can start soon. */
export class TopicIntake {
  readonly held: Record<PendingState, number> = { new: 0, retry: 0 };
  /** Claimed, and not yet told whether their subscriber's limits leave room for them. */
  readonly atGate: Record<PendingState, number> = { new: 0, retry: 0 };
  readonly #finishedMs: number[] = [];
  readonly #parkedMs: number[] = [];
  #pausedUntilMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    /** How many of its subscribers could be running now. */
    private readonly reach: () => number,
  ) {}

  room(state: PendingState): number {
    const nowMs = this.clock.monotonicMs();
    const reach = Math.max(this.reach(), 1);
    if (this.held[state] > reach || nowMs < this.#pausedUntilMs) return 0;
    this.#forget(nowMs);
    // One more than can run, so that the scheduler knows that the topic wants more.
    const toRun = Math.min(reach + 1 + this.#finishedMs.length, reach * CLAIMED_PER_CONNECTION);
    return Math.max(toRun + this.#parkedMs.length - this.held[state] - this.atGate[state], 0);
  }

  noteParked(): void {
    if (this.#parkedMs.push(this.clock.monotonicMs()) > PARKED_PER_CLAIM_MAX) this.#parkedMs.shift();
  }

  /** Says whether that ended a pause. */
  noteFinished(): boolean {
    const nowMs = this.clock.monotonicMs();
    const wasPaused = nowMs < this.#pausedUntilMs;
    this.#pausedUntilMs = -Infinity;
    this.#forget(nowMs);
    this.#finishedMs.push(nowMs);
    return wasPaused;
  }

  /** Gives other instances time to find what this one has put back. */
  pause(forMs: number): void {
    this.#pausedUntilMs = this.clock.monotonicMs() + forMs;
  }

  #forget(nowMs: number): void {
    for (const times of [this.#finishedMs, this.#parkedMs]) {
      while ((times[0] ?? nowMs) < nowMs - PACE_MS) times.shift();
    }
  }
}
