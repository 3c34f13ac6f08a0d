import type { Random } from '../../kit/environment.js';
import { jitter } from '../../kit/retry.js';
import { failedIsolations, suspicionOf } from '../../model/transaction/losses.js';
import type { WorkItem } from '../../model/transaction/model.js';
import type { Grant } from '../../model/transaction/work.js';
import type { Settings } from '../settings.js';
import type { WorkRef } from './isolation.js';
import type { ParticipantSlot } from './participant-slot.js';
import type { Priority } from './priority.js';
import { Tally } from './stream-shares.js';

/** A stream holds no more suspects than this, so that few are lost once more and must run alone. */
const SUSPECTS_AT_ONCE = 16;
/** How long a stream is first kept for one piece of work. It doubles each time that this proves too short. */
const ISOLATION_MS = 1_000;
/** Blamed work leaves a new stream alone for this long. Otherwise it would kill each process before any other work ran. */
const BLAMED_WAIT_MS = 10_000;

/** A piece of work that is due, and the place that it asks for. */
export interface Demand extends WorkRef {
  readonly target: string;
  readonly priority: Priority;
  /** Other work is waiting in its queue, and would be passed. */
  readonly overtakes: boolean;
}

/** Chooses the streams for the work of one write to the log, and counts what it has promised them meanwhile. */
export class Placement {
  readonly #settings: Settings;
  readonly #random: Random;
  readonly #promised = new Map<ParticipantSlot, { places: Tally; suspects: number }>();

  constructor(settings: Settings, random: Random) {
    this.#settings = settings;
    this.#random = random;
  }

  place(work: Demand, item: WorkItem, slots: Iterable<ParticipantSlot>, nowMs: number): Grant | undefined {
    const suspicion = suspicionOf(item);
    if (suspicion === 'none') {
      const slot = this.#find(work, slots);
      return slot && this.#grant(slot, work, item, nowMs);
    }
    const willing = [...slots].filter(({ paused, capacity }) => !paused && capacity > 0);
    if (willing.length === 0) return undefined;
    if (suspicion !== 'suspect') return this.#isolate(work, item, willing, nowMs);
    const open = willing.filter((each) => this.#suspectsOn(each) < SUSPECTS_AT_ONCE);
    return this.#grantOrPutOff(work, item, open, nowMs);
  }

  #isolate(work: Demand, item: WorkItem, slots: readonly ParticipantSlot[], nowMs: number): Grant | undefined {
    const { stuckRetryMs, workTimeoutMs, leaseMs } = this.#settings;
    const isBlamed = suspicionOf(item) === 'blamed';
    const connectedByMs = isBlamed ? nowMs - Math.min(BLAMED_WAIT_MS, stuckRetryMs) : Infinity;
    const open = slots
      .filter(({ isolation, connectedMs }) => connectedMs <= connectedByMs && isolation.isOpenTo(work))
      .sort((a, b) => this.#load(a) - this.#load(b));
    const kept = open.find(({ isolation }) => isolation.isKeptFor(work));
    const slot = kept ?? open[0];
    if (!slot) return this.#soon(nowMs);

    // By the end of the longest, all that the stream had has been answered or given up.
    const limitMs = (doublings: number): number => Math.min(ISOLATION_MS * 2 ** doublings, workTimeoutMs + 2 * leaseMs);
    if (this.#load(slot) === 0) {
      slot.isolation.run(work, limitMs(failedIsolations(item)));
      if (isBlamed) slot.waitsInVain = 0;
      return this.#grant(slot, work, item, nowMs, true);
    }
    if (slot.isolation.waitFor(work, limitMs(isBlamed ? slot.waitsInVain : failedIsolations(item)))) return undefined;
    // What may be innocent goes ahead beside the slow work. What is blamed would kill it.
    if (!isBlamed) return this.#grantOrPutOff(work, item, [slot], nowMs);
    slot.waitsInVain++;
    return { dueMs: nowMs + jitter(stuckRetryMs, this.#random) };
  }

  #grantOrPutOff(work: Demand, item: WorkItem, slots: readonly ParticipantSlot[], nowMs: number): Grant {
    const slot = this.#find(work, slots);
    return slot ? this.#grant(slot, work, item, nowMs) : this.#soon(nowMs);
  }

  #grant(slot: ParticipantSlot, { target, priority }: Demand, item: WorkItem, nowMs: number, alone?: true): Grant {
    const promised = this.#promised.get(slot) ?? { places: new Tally(), suspects: 0 };
    promised.places.add(slot.handlerOf(target), priority, 1);
    if (suspicionOf(item) !== 'none') promised.suspects++;
    this.#promised.set(slot, promised);
    return { lease: slot.leaseUntil(nowMs + this.#settings.leaseMs, alone), database: slot.database };
  }

  /** If it stayed due, it would keep the head of its queue, and be read again at every look. */
  #soon(nowMs: number): Grant {
    return { dueMs: nowMs + 1 + Math.floor(this.#random.fraction() * this.#settings.recoveryIntervalMs) };
  }

  #find({ target, priority, overtakes }: Demand, slots: Iterable<ParticipantSlot>): ParticipantSlot | undefined {
    // If newcomers could take the last place, a steady flow of them would keep the queue from ever being read.
    const kept = priority === 'background' && overtakes ? 1 : 0;
    let best: ParticipantSlot | undefined;
    for (const slot of slots) {
      if (slot.room(target, priority, this.#promised.get(slot)?.places) <= kept) continue;
      if (!best || this.#free(slot) > this.#free(best)) best = slot;
    }
    return best;
  }

  #free(slot: ParticipantSlot): number {
    return slot.capacity - this.#load(slot);
  }

  #load(slot: ParticipantSlot): number {
    return slot.running.size + (this.#promised.get(slot)?.places.all ?? 0);
  }

  #suspectsOn(slot: ParticipantSlot): number {
    const running = [...slot.running.values()].filter(({ suspect }) => suspect).length;
    return running + (this.#promised.get(slot)?.suspects ?? 0);
  }
}
