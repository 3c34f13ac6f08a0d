import type { Clock } from '../../kit/environment.js';
import { roomFor } from '../../kit/fair-share.js';
import type { Lane } from './lanes.js';

/** The part of a stream that is kept, one place each, for the handlers that hold none. */
const KEPT_FOR_IDLE = 1 / 16;
/** The part of a stream that a lane may hold even though its handler's other lanes have used up the handler's share. */
const KEPT_FOR_LANE = 1 / 32;
/** What a handler finished in the last one or two of these is what it can be expected to start soon. */
const PACE_MS = 200;

/** An action or a step, in all its phases. */
export interface Handler {
  /** Unique on its stream. */
  readonly key: string;
  readonly isStep: boolean;
  /** Where its work waits in the log. */
  readonly queues: readonly string[];
  /** The most that can run at once, if the instance has said that it needs a connection for each. */
  readonly atOnce?: number;
}

type Counts = Record<Lane | 'all', number>;

const NONE: Readonly<Counts> = { all: 0, awaited: 0, fresh: 0, backlog: 0 };

/** Counts places on one stream. */
export class Tally {
  all = 0;
  readonly #byHandler = new Map<string, Counts>();

  get handlers(): number {
    return this.#byHandler.size;
  }

  of({ key }: Handler): Readonly<Counts> {
    return this.#byHandler.get(key) ?? NONE;
  }

  add({ key }: Handler, lane: Lane, count: 1 | -1): void {
    const counts = this.#byHandler.get(key) ?? { ...NONE };
    this.all += count;
    counts.all += count;
    counts[lane] += count;
    if (counts.all === 0) this.#byHandler.delete(key);
    else this.#byHandler.set(key, counts);
  }
}

const NOTHING_PROMISED = new Tally();

/** Shares the places of one stream among its handlers, and those of each handler among its lanes. */
export class StreamShares {
  capacity = 0;
  /** How many it offers. */
  handlers = 0;
  readonly held = new Tally();
  readonly #clock: Clock;
  readonly #paces = new Map<string, { period: number; now: number; before: number }>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** How much more it may be sent, beyond what has been `promised` and is not yet on its way. */
  room(handler: Handler, lane: Lane, promised = NOTHING_PROMISED): number {
    const [held, more] = [this.held.of(handler), promised.of(handler)];
    const ofHandler = held.all + more.all;
    const ofLane = held[lane] + more[lane];
    const free = this.capacity - this.held.all - promised.all;
    // Without this, a handful of handlers that hang one after another would take every place between them.
    const idleOthers = this.handlers - this.held.handlers - (held.all === 0 ? 1 : 0);
    const open = free - Math.min(Math.max(idleOthers, 0), Math.floor(this.capacity * KEPT_FOR_IDLE));
    const share = Math.max(
      ofHandler === 0 ? Math.min(free, 1) : 0,
      roomFor(ofHandler, open),
      Math.min(roomFor(ofLane, open), Math.floor(this.capacity * KEPT_FOR_LANE) - ofLane),
    );
    // Fresh phase two always goes out: what fills the window may be waiting for a row that this does not need.
    if (handler.atOnce === undefined || (lane !== 'backlog' && !handler.isStep)) return share;
    const { now, before } = this.#paceOf(handler);
    return Math.min(share, Math.max(handler.atOnce + now + before - ofLane, 0));
  }

  /** The instance has finished one. */
  finished(handler: Handler): void {
    if (handler.atOnce !== undefined) this.#paceOf(handler).now++;
  }

  #paceOf({ key }: Handler): { now: number; before: number } {
    const period = Math.floor(this.#clock.monotonicMs() / PACE_MS);
    let pace = this.#paces.get(key);
    if (pace?.period !== period) {
      pace = { period, now: 0, before: pace?.period === period - 1 ? pace.now : 0 };
      this.#paces.set(key, pace);
    }
    return pace;
  }
}
