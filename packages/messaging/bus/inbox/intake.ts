import type { Clock } from '../../../kit/environment.js';
import { Pace } from '../../../kit/fair-share.js';
import type { PendingState } from '../queue/table.js';

/** The most messages claimed for each that can run at once: enough to share a claim's cost, too few to hoard. */
const CLAIMED_PER_CONNECTION = 8;

/** Messages that are only parked cost little, and those behind them may be free to start. */
const PARKED_PER_CLAIM_MAX = 128;

/** Decides how many messages of one topic this instance claims: no more than it can start soon. */
export class TopicIntake {
  readonly held: Record<PendingState, number> = { new: 0, retry: 0 };
  /** Claimed, and not yet told whether their subscriber's limits leave room for them. */
  readonly atGate: Record<PendingState, number> = { new: 0, retry: 0 };
  readonly #runs: Pace;
  readonly #parkings: Pace;
  #pausedUntilMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    /** How many of its subscribers could be running now. */
    private readonly reach: () => number,
  ) {
    this.#runs = new Pace(clock);
    this.#parkings = new Pace(clock);
  }

  room(state: PendingState): number {
    const nowMs = this.clock.monotonicMs();
    const reach = Math.max(this.reach(), 1);
    if (this.held[state] > reach || nowMs < this.#pausedUntilMs) return 0;
    const toRun = Math.min(this.#runs.canStartSoon(reach), reach * CLAIMED_PER_CONNECTION);
    const toPark = Math.min(this.#parkings.finishedLately, PARKED_PER_CLAIM_MAX);
    return Math.max(toRun + toPark - this.held[state] - this.atGate[state], 0);
  }

  noteParked(): void {
    this.#parkings.noteFinished();
  }

  /** Says whether that ended a pause. */
  noteFinished(): boolean {
    const nowMs = this.clock.monotonicMs();
    const wasPaused = nowMs < this.#pausedUntilMs;
    this.#pausedUntilMs = -Infinity;
    this.#runs.noteFinished();
    return wasPaused;
  }

  /** Gives other instances time to find what this one has put back. */
  pause(forMs: number): void {
    this.#pausedUntilMs = this.clock.monotonicMs() + forMs;
  }
}
