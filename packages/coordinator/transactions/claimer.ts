import { takeTurns } from '../../kit/fair-share.js';
import type { Log, ScanOrder } from '../store/port.js';
import type { EngineContext } from '../common/context.js';
import { ObservedJob, pollDelayMs } from '../common/jobs.js';
import type { Offer, ParticipantSlot, ParticipantSlots } from './participant-slot.js';
import type { Priority } from './priority.js';
import type { Recovery } from './recovery.js';
import { Tally } from './stream-shares.js';

/** While callers are being served, one pass takes no more of the backlogs than this, since they share its write. */
const BACKLOG_SLICE = 32;
const CALLERS_GONE_MS = 1_000;

/** A queue, the streams that offer its work, and how much of it to look for. */
interface Wanted {
  readonly offer: Offer;
  readonly slots: readonly ParticipantSlot[];
  readonly limit: number;
}

interface Found {
  readonly transactionId: string;
  readonly from: Wanted;
}

/**
 * Finds work in the log's queues for the streams here: retries, backlogs, and what other coordinators decided. A
 * *sweep* looks in every queue. Between sweeps, it looks only in a queue with a backlog, and only when one of its
 * places has come free, so that a backlog that cannot move costs nothing.
 */
export class Claimer {
  readonly job: ObservedJob;
  readonly #context: EngineContext;
  readonly #log: Log;
  readonly #slots: ParticipantSlots;
  readonly #recovery: Recovery;
  /** The queues that may hold work that is due, each with the number of the last pass that had a sign of it. */
  readonly #backlogs = new Map<string, number>();
  /** Those of them that the next pass looks in, even if it is no sweep. */
  readonly #woken = new Set<string>();
  /** The transactions that are being loaded because their turn in a queue has come. */
  #claiming: ReadonlySet<string> = new Set();
  /** How much of what it loaded has been sent. */
  #claimed = 0;
  #passes = 0;
  #hintedMs = -Infinity;
  #callerServedMs = -Infinity;
  #sweepAtMs = -Infinity;
  #order: ScanOrder = 'oldest';

  constructor(context: EngineContext, log: Log, slots: ParticipantSlots, recovery: Recovery) {
    this.#context = context;
    this.#log = log;
    this.#slots = slots;
    this.#recovery = recovery;
    this.job = new ObservedJob('claim queued work', context, () => this.#pass());
  }

  /** Work is likely soon, so poll quickly for a while. Without the hint it is found all the same, only later. */
  hint(): void {
    this.#hintedMs = this.#monotonicMs;
    this.#sweepWithin(this.#soonMs);
  }

  expectAt(dueMs: number): void {
    const inMs = dueMs - this.#context.nowMs();
    if (inMs > 0) this.#sweepWithin(inMs + 1);
    else this.hint();
  }

  /** Work that is due was left in this queue. */
  leftIn(queue: string): void {
    const isNews = !this.#backlogs.has(queue);
    this.#backlogs.set(queue, this.#passes);
    if (isNews) this.wake([queue]);
  }

  /** There may be room again for the work in these queues. */
  wake(queues: Iterable<string>): void {
    for (const queue of queues) {
      if (!this.#backlogs.has(queue)) continue;
      this.#woken.add(queue);
      // The pause lets more places come free. The test kit's clock stands still, and a backlog must move all the same.
      this.job.runWithin(this.#context.environment.clock.realTime ? 0 : this.#soonMs);
    }
  }

  sent(transactionId: string, priority: Priority): void {
    if (priority === 'foreground') this.#callerServedMs = this.#monotonicMs;
    if (this.#claiming.has(transactionId)) this.#claimed++;
  }

  /** Whether sending this transaction's work would take it past others that wait in the queue. */
  wouldOvertake(transactionId: string, queue: string): boolean {
    return this.#backlogs.has(queue) && !this.#claiming.has(transactionId);
  }

  get #monotonicMs(): number {
    return this.#context.environment.clock.monotonicMs();
  }

  get #soonMs(): number {
    return pollDelayMs(0, this.#context.settings.recoveryIntervalMs);
  }

  #sweepWithin(delayMs: number): void {
    this.#sweepAtMs = Math.min(this.#sweepAtMs, this.#monotonicMs + delayMs);
    this.job.runWithin(delayMs);
  }

  async #pass(): Promise<number> {
    const { recoveryIntervalMs } = this.#context.settings;
    // A timer may fire a little early.
    const isSweep = this.#monotonicMs + 1 >= this.#sweepAtMs;
    if (isSweep) this.#sweepAtMs = Infinity;
    this.#passes++;
    try {
      const wanted = this.#wanted(isSweep);
      if (wanted.length > 0) await this.#claim(wanted);
    } finally {
      this.#claiming = new Set();
      if (isSweep) this.#sweepWithin(pollDelayMs(this.#monotonicMs - this.#hintedMs, recoveryIntervalMs));
    }
    return Math.max(this.#sweepAtMs - this.#monotonicMs, 0);
  }

  #wanted(isSweep: boolean): Wanted[] {
    const offered = new Map<string, { offer: Offer; slots: ParticipantSlot[] }>();
    for (const slot of this.#slots) {
      for (const offer of slot.offers.values()) {
        if (!isSweep && !this.#woken.has(offer.queue)) continue;
        if (!offered.get(offer.queue)?.slots.push(slot)) offered.set(offer.queue, { offer, slots: [slot] });
      }
    }
    this.#woken.clear();
    if (isSweep) for (const queue of this.#backlogs.keys()) if (!offered.has(queue)) this.#backlogs.delete(queue);

    const wanted: Wanted[] = [];
    for (const { offer, slots } of offered.values()) {
      const room = slots.reduce((sum, slot) => sum + slot.room(offer.target, 'background'), 0);
      const most = this.#backlogs.has(offer.queue) ? this.#backlogMax : this.#context.settings.recoveryBatch;
      if (room > 0) wanted.push({ offer, slots, limit: Math.min(room, most) });
      // With no room to look, nothing shows that the queue is empty.
      else this.#backlogs.set(offer.queue, 0);
    }
    return wanted;
  }

  get #backlogMax(): number {
    const { recoveryBatch } = this.#context.settings;
    const callersAreGone = this.#monotonicMs - this.#callerServedMs > CALLERS_GONE_MS;
    return callersAreGone ? recoveryBatch : Math.min(BACKLOG_SLICE, recoveryBatch);
  }

  async #claim(wanted: readonly Wanted[]): Promise<void> {
    const nowMs = this.#context.nowMs();
    const order = (this.#order = this.#order === 'oldest' ? 'newest' : 'oldest');
    const byQueue = new Map(wanted.map((each) => [each.offer.queue, each]));
    const looks = wanted.map(({ offer, limit }) => ({ queue: offer.queue, limit }));
    const rows = await this.#log.findQueued(looks, nowMs, order);
    const found = takeTurns(rows, (row) => row.queue).flatMap(({ queue, transactionId }): Found[] => {
      const from = byQueue.get(queue);
      return from ? [{ transactionId, from }] : [];
    });

    const ids = this.#thatFit(found);
    const wasExpected = found.every(({ from }) => this.#backlogs.has(from.offer.queue));
    const sentBefore = this.#claimed;
    this.#claiming = new Set(ids);
    // Loading a transaction is what leases its due work.
    const loaded = await this.#recovery.refreshAll(ids);
    // Another coordinator is leaving work for this one, and may leave more.
    if (loaded > 0 && !wasExpected) this.#hintedMs = this.#monotonicMs;

    for (const each of wanted) {
      const { queue } = each.offer;
      const ofQueue = found.filter(({ from }) => from === each);
      const hasMore =
        ofQueue.length === each.limit || ofQueue.some(({ transactionId }) => !this.#claiming.has(transactionId));
      if (hasMore) this.#backlogs.set(queue, this.#passes);
      else if (this.#backlogs.get(queue) !== this.#passes) this.#backlogs.delete(queue);
    }
    // If nothing could be leased, looking again at once would find the same.
    if (this.#claimed > sentBefore) this.wake(found.map(({ from }) => from.offer.queue));
  }

  /** Each look asked for all the room that it could have, and they cannot all have it. */
  #thatFit(found: readonly Found[]): string[] {
    const promised = new Map<ParticipantSlot, Tally>();
    const ids = new Set<string>();
    for (const { transactionId, from } of found) {
      if (ids.size === this.#context.settings.recoveryBatch) break;
      const { offer, slots } = from;
      const slot = slots.find((each) => each.room(offer.target, 'background', promised.get(each)) > 0);
      if (!slot || ids.has(transactionId)) continue;
      const tally = promised.get(slot) ?? new Tally();
      tally.add(offer.handler, 'background', 1);
      promised.set(slot, tally);
      ids.add(transactionId);
    }
    return [...ids];
  }
}
