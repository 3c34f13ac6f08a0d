import type { Clock } from '../../kit/environment.js';

/** The most that one recall asks for. */
const RECALL_MAX = 64;
/** Recalled work that has not come by then has gone to another instance. It doubles while nothing comes. */
const PATIENCE_MS = 40;
const PATIENCE_MAX_MS = 1_000;
/** Work is reported as parked before that is stored, so an empty line proves nothing until this much later. */
const PARKING_MS = 2_000;

/** Where work waits: the coordinator's log, or the inbox. */
export interface Parking {
  /** If not, parked work comes back only when its delay ends. */
  canRecall(): boolean;
  /** Makes due up to `count` of a line's parked items, oldest first, and resolves to how many it found. */
  recall(line: string, count: number): Promise<number>;
}

/** Calls back one line's parked work, no faster than it arrives. */
export class Recaller {
  /** The `parkedMs` since which nothing was found. */
  emptiedMs: number | undefined;
  #expected = 0;
  #expectedUntilMs = 0;
  /** Recalls in a row that have brought nothing here. */
  #misses = 0;
  #state: 'idle' | 'asking' | 'wantedAgain' = 'idle';

  constructor(
    private readonly line: string,
    private readonly parking: Parking,
    private readonly clock: Clock,
    private readonly lookWithin: (delayMs: number) => void,
  ) {}

  get isAsking(): boolean {
    return this.#state !== 'idle';
  }

  /** Room is kept for parked work, but not if recalling it brings none. */
  get admitsNewcomers(): boolean {
    return this.#misses > 1 || !this.parking.canRecall();
  }

  arrived(): void {
    this.#expected = Math.max(this.#expected - 1, 0);
    this.#misses = 0;
  }

  /** Each newcomer that goes ahead is followed by a recall, so that parked work cannot starve. */
  overtaken(): void {
    this.#misses = Math.min(this.#misses, 1);
  }

  /** Asks for enough work to fill `room`. The times are the database's. */
  fill(room: number, parkedMs: number, nowMs: number): void {
    if (room <= 0 || !this.parking.canRecall()) return;
    if (this.isAsking) return void (this.#state = 'wantedAgain');
    const patienceLeftMs = this.#expectedUntilMs - this.clock.monotonicMs();
    // On a clock that stands still, patience would never end.
    if (patienceLeftMs <= 0 || this.clock.realTime) this.#expected = 0;
    const count = Math.min(room - this.#expected, RECALL_MAX);
    if (count <= 0) return this.lookWithin(patienceLeftMs);
    void this.#ask(count, nowMs - parkedMs >= PARKING_MS ? parkedMs : undefined);
  }

  async #ask(count: number, settledMs: number | undefined): Promise<void> {
    this.#state = 'asking';
    this.#expected += count;
    const patienceMs = Math.min(PATIENCE_MS * 2 ** this.#misses++, PATIENCE_MAX_MS);
    // An outage is reported by whatever else uses the coordinator or the database.
    const found = await this.parking.recall(this.line, count).catch(() => undefined);
    this.#expected = Math.max(this.#expected - count + (found ?? 0), 0);
    this.#expectedUntilMs = this.clock.monotonicMs() + patienceMs;
    if (found !== undefined && found < count) {
      this.emptiedMs = settledMs;
      this.#misses = Math.max(this.#misses, 2);
    }
    const isWantedAgain = (this.#state as string) === 'wantedAgain';
    this.#state = 'idle';
    this.lookWithin(isWantedAgain ? 0 : patienceMs);
  }
}
