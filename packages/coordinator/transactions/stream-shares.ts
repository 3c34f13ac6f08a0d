import type { Clock } from '../../kit/environment.js';
import { Pace, roomFor } from '../../kit/fair-share.js';
import type { Priority } from './priority.js';

/** The part of a stream that is kept, one place each, for the handlers that hold none. */
const KEPT_FOR_IDLE = 1 / 16;
/** The part of a stream that work of one priority may hold, even if the other has used up their handler's share. */
const KEPT_FOR_PRIORITY = 1 / 32;

/** An action or a step, in all its phases. */
export interface Handler {
  /** Unique on its stream. */
  readonly key: string;
  readonly targets: readonly string[];
  /** Where the work of those targets waits in the log. */
  readonly queues: readonly string[];
  /** The most that the instance can run at once. Absent if that is not known, or no pool bounds it. */
  readonly atOnce?: number | undefined;
}

type Counts = Record<Priority, number>;

const NONE: Readonly<Counts> = { foreground: 0, background: 0 };

/** Counts places on one stream. */
export class Tally {
  all = 0;
  /** How many hold any. */
  handlers = 0;
  readonly #byHandler = new Map<string, Counts>();

  of({ key }: Handler): Readonly<Counts> {
    return this.#byHandler.get(key) ?? NONE;
  }

  add({ key }: Handler, priority: Priority, count: 1 | -1): void {
    let counts = this.#byHandler.get(key);
    if (!counts) this.#byHandler.set(key, (counts = { ...NONE }));
    this.handlers -= Math.sign(sumOf(counts));
    counts[priority] += count;
    this.handlers += Math.sign(sumOf(counts));
    this.all += count;
  }
}

const NOTHING_PROMISED = new Tally();

/** Shares the places of one stream among its handlers, and sends no more background work than can start soon. */
export class StreamShares {
  capacity = 0;
  /** How many it offers. */
  handlers = 0;
  readonly held = new Tally();
  readonly #clock: Clock;
  readonly #paces = new Map<string, Pace>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** How much more it may be sent, beyond what has been `promised` and is not yet on its way. */
  room(handler: Handler, priority: Priority, promised = NOTHING_PROMISED): number {
    const held = this.held.of(handler);
    const more = promised.of(handler);
    const ofHandler = sumOf(held) + sumOf(more);
    const ofPriority = held[priority] + more[priority];
    const free = this.capacity - this.held.all - promised.all;
    // Without this, a handful of handlers that hang one after another would take every place between them.
    const idleOthers = this.handlers - this.held.handlers - (sumOf(held) === 0 ? 1 : 0);
    const open = free - Math.min(Math.max(idleOthers, 0), Math.floor(this.capacity * KEPT_FOR_IDLE));
    const share = Math.max(
      ofHandler === 0 ? Math.min(free, 1) : 0,
      roomFor(ofHandler, open),
      Math.min(roomFor(ofPriority, open), Math.floor(this.capacity * KEPT_FOR_PRIORITY) - ofPriority),
    );
    // Foreground work passes the background's in the instance, so it need not wait here for that to end.
    if (priority === 'foreground' || handler.atOnce === undefined) return share;
    const soon = this.#paceOf(handler).canStartSoon(handler.atOnce);
    return Math.min(share, Math.max(soon - ofPriority, 0));
  }

  noteFinished(handler: Handler): void {
    if (handler.atOnce !== undefined) this.#paceOf(handler).noteFinished();
  }

  #paceOf({ key }: Handler): Pace {
    let pace = this.#paces.get(key);
    if (!pace) this.#paces.set(key, (pace = new Pace(this.#clock)));
    return pace;
  }
}

function sumOf({ foreground, background }: Readonly<Counts>): number {
  return foreground + background;
}
