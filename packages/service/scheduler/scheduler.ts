import type { Clock } from '../../kit/environment.js';
import { roomFor } from '../../kit/fair-share.js';
import { kindHasRoom } from './pool-shares.js';
import type { QueueReading } from './metrics.js';
import {
  CALLER_WEIGHT,
  isForCaller,
  type QueueName,
  type Turn,
  type Waiter,
  type WorkKind,
  WorkQueue,
} from './queue.js';

/** How often it looks for work to displace, while any waits. */
const REVIEW_MS = 500;
/** A background run this old makes way for a queue that can get no connection at all. */
const DISPLACE_FOR_STARVED_MS = 2_000;
/** One this old also makes way for callers who have connections, but too few. */
const DISPLACE_FOR_CALLERS_MS = 5_000;
/** Callers go first until they are this far ahead of the background in `servedMs`. */
const CALLERS_LEAD_MS = 25;
/** One run counts for no more than this, so that a queue which hung once is not held back for long. */
const CHARGE_MAX_MS = 1_000;

/**
 * Shares a service's connections among its queues.
 *
 * 1. A queue takes what `roomFor` allows, within the limits of its kind.
 * 2. Beyond its fair share, a background queue leaves free what the others have lately needed.
 * 3. A freed connection goes to the queue that holds the fewest for its weight, and then to the least served.
 * 4. As a last resort, a long background run of a queue that holds several is rolled back.
 */
export class Scheduler {
  readonly size: number;
  readonly #clock: Clock;
  readonly #queues = new Map<WorkKind, Map<string, WorkQueue>>();
  /** Those that may have had demand lately. */
  readonly #active = new Set<WorkQueue>();
  readonly #waiting = new Set<WorkQueue>();
  readonly #held: Record<WorkKind, number> = {
    try: 0,
    rootTry: 0,
    phaseTwo: 0,
    locked: 0,
    step: 0,
    subscriber: 0,
    upkeep: 0,
  };
  #free: number;
  /** The `servedMs` from which a queue that has been idle starts again. */
  #servedMs = 0;
  #cancelReview: (() => void) | undefined;
  #callerWaitedMs = -Infinity;

  constructor(clock: Clock, size: number) {
    this.#clock = clock;
    this.size = this.#free = size;
  }

  /** Gives undefined if no connection was had in time. Otherwise the caller must `leave`. */
  enter(name: QueueName, waitMs: number, foreground = false): Turn | Promise<Turn | undefined> {
    const queue = this.#queueOf(name);
    const nowMs = this.#clock.monotonicMs();
    this.#active.add(queue);
    if (queue.depth === 0) {
      const leadMs = foreground || isForCaller(queue.kind) ? CALLERS_LEAD_MS : 0;
      queue.servedMs = Math.max(queue.servedMs, this.#servedMs - leadMs);
      if (this.#hasRoom(queue, nowMs)) return this.#grant(queue, nowMs);
    }
    return new Promise((resolve) => {
      const cancelTimer = this.#clock.after(waitMs, () => {
        queue.remove(waiter);
        this.#noteWaiting(queue);
        resolve(undefined);
      });
      const admit = (): void => {
        cancelTimer();
        resolve(this.#grant(queue, this.#clock.monotonicMs()));
      };
      const waiter: Waiter = { sinceMs: nowMs, foreground, admit };
      queue.add(waiter);
      queue.demand(nowMs);
      if (isForCaller(queue.kind)) this.#callerWaitedMs = nowMs;
      this.#noteWaiting(queue);
    });
  }

  leave(turn: Turn, timedOut = false): void {
    const { queue } = turn;
    const nowMs = this.#clock.monotonicMs();
    const heldMs = nowMs - turn.sinceMs;
    // Nothing could be displaced, as on SQLite. Its next run would probably hang too, so the others get as long first.
    if (timedOut && queue.isBackground && queue.held === 1 && this.#free === 0) queue.restsUntilMs = nowMs + heldMs;
    queue.servedMs += Math.min(Math.max(heldMs, 1), CHARGE_MAX_MS) / queue.weight;
    queue.turns.delete(turn);
    this.#held[queue.kind]--;
    this.#free++;
    this.#admitWaiting(nowMs);
    if (this.#free < this.size || this.#waiting.size > 0) return;
    this.#cancelReview?.();
    this.#cancelReview = undefined;
  }

  /** How many connections the queue could be holding now. */
  reach(name: QueueName): number {
    const { held } = this.#queueOf(name);
    return held + roomFor(held, this.#free);
  }

  /** Of every queue that has ever had work. */
  read(): Required<QueueReading>[] {
    const nowMs = this.#clock.monotonicMs();
    const queues = [...this.#queues.values()].flatMap((byName) => [...byName.values()]);
    return queues.map((queue) => {
      const { kind, name, depth, held } = queue;
      return { kind, name, depth, held, ageMs: queue.ageMs(nowMs) };
    });
  }

  describe(): string {
    const holders = [...this.#active].filter(({ held }) => held > 0).sort((a, b) => b.held - a.held);
    const listed = holders.slice(0, 3).map(({ held, kind, name }) => `${held} ${PLURALS[kind]} of ${name}`);
    return `the pool has ${this.size}, held by ${listed.join(', ')}${holders.length > 3 ? ' and others' : ''}`;
  }

  #queueOf({ kind, name }: QueueName): WorkQueue {
    let byName = this.#queues.get(kind);
    if (!byName) this.#queues.set(kind, (byName = new Map<string, WorkQueue>()));
    let queue = byName.get(name);
    if (!queue) byName.set(name, (queue = new WorkQueue({ kind, name })));
    return queue;
  }

  #hasRoom(queue: WorkQueue, nowMs: number): boolean {
    const { held } = queue;
    if (roomFor(held, this.#free) === 0 || nowMs < queue.restsUntilMs || !this.#kindHasRoom(queue)) return false;
    if (held === 0 || !queue.isBackground) return true;
    const shareOf = this.#fairShares(nowMs);
    return held < Math.floor(shareOf(queue)) || this.#free > this.#keptFrom(queue, shareOf, nowMs);
  }

  #kindHasRoom(queue: WorkQueue, held = this.#held): boolean {
    const use = { size: this.size, held, hasRootTries: this.#queues.has('rootTry') };
    return kindHasRoom(queue.kind, queue.held === 0, use);
  }

  /** Divides the pool by weight among the queues that have had demand lately. */
  #fairShares(nowMs: number): (queue: WorkQueue) => number {
    let weights = 0;
    for (const queue of this.#active) {
      if (queue.demand(nowMs) === 0) this.#active.delete(queue);
      else if (queue.kind !== 'upkeep') weights += queue.weight;
    }
    return ({ weight }) => (this.size * weight) / weights;
  }

  /** The connections that other queues will probably want back, and one to spare for upkeep or a new peak. */
  #keptFrom(taker: WorkQueue, shareOf: (queue: WorkQueue) => number, nowMs: number): number {
    let kept = 1;
    for (const queue of this.#active) {
      if (queue === taker || queue.kind === 'upkeep') continue;
      kept += Math.max(Math.min(queue.demand(nowMs), Math.floor(shareOf(queue))) - queue.held, 0);
    }
    return kept;
  }

  #grant(queue: WorkQueue, nowMs: number): Turn {
    const turn: Turn = { queue, sinceMs: nowMs, displace: undefined };
    queue.turns.add(turn);
    queue.demand(nowMs);
    this.#held[queue.kind]++;
    this.#free--;
    this.#servedMs = Math.max(this.#servedMs, queue.servedMs);
    return turn;
  }

  #admitWaiting(nowMs: number): void {
    while (this.#free > 0) {
      let next: WorkQueue | undefined;
      for (const queue of this.#waiting) {
        if ((!next || goesBefore(queue, next)) && this.#hasRoom(queue, nowMs)) next = queue;
      }
      if (!next) return;
      next.takeNext(nowMs)?.admit();
      this.#noteWaiting(next);
    }
  }

  #noteWaiting(queue: WorkQueue): void {
    if (queue.depth > 0) this.#waiting.add(queue);
    else this.#waiting.delete(queue);
    if (this.#waiting.size === 0 || this.#cancelReview) return;
    // It runs out unless the pool goes idle, so that it also sees callers whose waits were brief.
    this.#cancelReview = this.#clock.after(REVIEW_MS, () => this.#review());
  }

  /** Time alone can make room: demand is forgotten, a rest ends, or a run grows old. */
  #review(): void {
    const nowMs = this.#clock.monotonicMs();
    this.#cancelReview = undefined;
    this.#admitWaiting(nowMs);
    const starved = [...this.#waiting].find(
      (queue) => queue.held === 0 && queue.ageMs(nowMs) >= REVIEW_MS / 2 && nowMs >= queue.restsUntilMs,
    );
    if (starved) this.#displaceFor(starved, nowMs);
    else if (nowMs - this.#callerWaitedMs <= REVIEW_MS) this.#displaceForCallers(nowMs);
    for (const queue of this.#waiting) this.#noteWaiting(queue);
  }

  #displaceFor(starved: WorkQueue, nowMs: number): void {
    const wouldHelp = ({ kind }: WorkQueue): boolean =>
      this.#kindHasRoom(starved, { ...this.#held, [kind]: this.#held[kind] - 1 });
    this.#hogs().some((hog) => wouldHelp(hog) && displace(hog, 1, nowMs - DISPLACE_FOR_STARVED_MS) > 0);
  }

  #displaceForCallers(nowMs: number): void {
    const [hog] = this.#hogs();
    if (!hog) return;
    const shareOf = this.#fairShares(nowMs);
    const count = Math.min(hog.held - Math.ceil(shareOf(hog)), this.#keptFrom(hog, shareOf, nowMs) - this.#free);
    displace(hog, count, nowMs - DISPLACE_FOR_CALLERS_MS);
  }

  /** A queue always keeps one connection, so its work ends however slow it is. */
  #hogs(): WorkQueue[] {
    return [...this.#active]
      .filter(({ isBackground, held }) => isBackground && held > 1)
      .sort((a, b) => b.held - a.held);
  }
}

const PLURALS: Record<WorkKind, string> = {
  try: 'tries',
  rootTry: 'root tries',
  phaseTwo: 'confirms or cancels',
  locked: 'confirms or cancels, waiting for locks,',
  step: 'runs',
  subscriber: 'subscribers',
  upkeep: "of Tercet's own, for the upkeep",
};

function goesBefore(a: WorkQueue, b: WorkQueue): boolean {
  const weightOf = (queue: WorkQueue): number => (queue.hasForegroundWaiting ? CALLER_WEIGHT : 1);
  const [weightA, weightB] = [weightOf(a), weightOf(b)];
  return (a.held / weightA - b.held / weightB || a.servedMs - b.servedMs || weightB - weightA) < 0;
}

/** Rolls back up to `count` of the runs that had begun by then, the latest first, and says how many. */
function displace({ turns }: WorkQueue, count: number, begunByMs: number): number {
  let displaced = 0;
  for (const turn of [...turns].reverse()) {
    if (displaced < count && turn.sinceMs <= begunByMs && turn.displace?.()) displaced++;
  }
  return displaced;
}
