// Judges the runs of a schedule.
import { Codec } from '../../../packages/model/codec/codec.js';
import type { Transaction } from '../../../packages/model/transaction/model.js';
import { EPOCH_MS } from '../scheduler.js';
import type { World } from '../world.js';

export const TICK = { cron: '*/2 * * * * *', everyMs: 2_000 };

export class TickOracle {
  /** Undefined in a run that has no schedule. */
  readonly overlap: boolean | undefined;
  /** The run may end once a tick this late has its run. */
  wantedUntilMs = Infinity;
  readonly #world: World;
  readonly #unfinished = new Set<string>();
  #lastMs: number | undefined;

  constructor(world: World) {
    this.#world = world;
    this.overlap = world.chance.pick([undefined, undefined, true, false]);
  }

  logged(version: number, { id, saga, finishedMs }: Transaction): void {
    if (finishedMs !== undefined) this.#unfinished.delete(id);
    if (version > 1) return;
    const world = this.#world;
    const tickMs = (new Codec().decode(Buffer.from(saga!.input, 'base64')) as Date).getTime() - EPOCH_MS;
    const violate = (problem: string): void =>
      world.violate('28 one run for each tick', `the tick at ${tickMs} ${problem}`);
    world.saw('tick started a run');
    if (this.#lastMs !== undefined && tickMs !== this.#lastMs + TICK.everyMs)
      violate(`followed the one at ${this.#lastMs}`);
    if (world.calm && tickMs > world.scheduler.nowMs + 5) violate('came early');
    if (!this.overlap && this.#unfinished.size > 0) violate('overlapped the one before it');
    this.#lastMs = tickMs;
    this.#unfinished.add(id);
  }

  unfinished(): string | undefined {
    const isOwed = this.overlap !== undefined && (this.#lastMs ?? -Infinity) < this.wantedUntilMs;
    return isOwed ? `the schedule has stopped at ${this.#lastMs}` : undefined;
  }
}
