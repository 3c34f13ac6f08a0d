import type { EngineContext } from '../common/context.js';
import { ObservedJob } from '../common/jobs.js';
import { queueOf } from '../transactions/records.js';
import type { MovingQueues } from '../transactions/moving-queues.js';
import { type ParticipantSlot, targetsOf } from '../transactions/participant-slot.js';
import { ANNOUNCEMENTS_MAX, type ConnectedInstances, type ServiceStore } from '../store/operator/port.js';

/** Lets streams that open together share a write. */
const ANNOUNCE_DELAY_MS = 100;
/** A heartbeat is one statement, for this many of recovery's. */
const SCANS_PER_BEAT = 20;
const BEAT_MIN_MS = 1_000;
/** After this many are missed, the streams of a coordinator that died are no longer shown. */
const BEATS_MISSED_MAX = 3;

/** Tells the log which services this coordinator holds streams of. No work is sent by it. */
export class Presence {
  readonly #coordinatorId: string;
  readonly #store: ServiceStore;
  readonly #context: EngineContext;
  readonly #slots: () => Iterable<ParticipantSlot>;
  readonly #moving: MovingQueues;
  readonly #job: ObservedJob;
  /** By offer, the part that changes, as the log may hold it. '' if that is not known. */
  readonly #announced = new Map<string, string>();
  #beatDueMs = 0;

  constructor(
    coordinatorId: string,
    store: ServiceStore,
    context: EngineContext,
    slots: () => Iterable<ParticipantSlot>,
    moving: MovingQueues,
  ) {
    this.#coordinatorId = coordinatorId;
    this.#store = store;
    this.#context = context;
    this.#slots = slots;
    this.#moving = moving;
    this.#job = new ObservedJob('announce connected services', context, () => this.#pass());
  }

  start(): void {
    this.#job.start(this.#beatMs);
  }

  changed(): void {
    this.#job.runWithin(ANNOUNCE_DELAY_MS);
  }

  async stop(): Promise<void> {
    await this.#job.stop();
    // If this fails, they run out.
    if (this.#announced.size > 0) await this.#store.withdraw(this.#coordinatorId).catch(() => {});
  }

  /** On every coordinator. This one's come from memory, and so are never behind. */
  async everywhere(): Promise<{ announcements: ConnectedInstances[]; truncated: boolean }> {
    const stored = await this.#store.announcements(this.#context.nowMs(), ANNOUNCEMENTS_MAX);
    const others = stored.filter(({ coordinatorId }) => coordinatorId !== this.#coordinatorId);
    return { announcements: [...this.#here().values(), ...others], truncated: stored.length === ANNOUNCEMENTS_MAX };
  }

  /** Tells the other coordinators which queues of steps have moved here, and learns which have moved there. */
  async exchangeMoves(): Promise<void> {
    this.changed();
    for (const { movedMs } of (await this.everywhere()).announcements) {
      for (const [target, atMs] of Object.entries(movedMs ?? {})) this.#moving.note(target, Number(atMs));
    }
  }

  #movesOf({ service, database, steps }: ConnectedInstances): Record<string, number> {
    const moves: Record<string, number> = {};
    for (const target of targetsOf({ service, database, actions: [], steps })) {
      const atMs = this.#moving.movedMs(target);
      if (atMs !== undefined) moves[target] = atMs;
    }
    return moves;
  }

  get #beatMs(): number {
    return Math.max(SCANS_PER_BEAT * this.#context.settings.recoveryIntervalMs, BEAT_MIN_MS);
  }

  #here(): Map<string, ConnectedInstances> {
    const here = new Map<string, ConnectedInstances & { instances: ConnectedInstances['instances'][number][] }>();
    for (const { id: instanceId, connectedMs, hello } of this.#slots()) {
      const { service, database, actions, steps = [], features, hasOutbox } = hello;
      const offer = queueOf(JSON.stringify([service, database, actions, steps, features, hasOutbox]));
      const coordinatorId = this.#coordinatorId;
      const offered = { service, database, actions, steps, features, hasOutbox };
      const announcement = here.get(offer) ?? { coordinatorId, ...offered, instances: [] };
      announcement.instances.push({ instanceId, connectedMs });
      here.set(offer, announcement);
    }
    return here;
  }

  async #pass(): Promise<number> {
    const { clock } = this.#context.environment;
    const untilMs = this.#context.nowMs() + BEATS_MISSED_MAX * this.#beatMs;
    if (clock.monotonicMs() >= this.#beatDueMs) {
      // They are purged if this coordinator is cut off for long.
      if (
        this.#announced.size > 0 &&
        (await this.#store.prolong(this.#coordinatorId, untilMs)) < this.#announced.size
      ) {
        for (const offer of this.#announced.keys()) this.#announced.set(offer, '');
      }
      this.#beatDueMs = clock.monotonicMs() + this.#beatMs;
    }
    const here = this.#here();
    for (const [offer, announcement] of here) {
      const movedMs = this.#movesOf(announcement);
      const news = JSON.stringify([announcement.instances, movedMs]);
      if (this.#announced.get(offer) === news) continue;
      this.#announced.set(offer, '');
      await this.#store.announce(offer, { ...announcement, movedMs }, untilMs);
      this.#announced.set(offer, news);
    }
    for (const offer of this.#announced.keys()) {
      if (here.has(offer)) continue;
      this.#announced.set(offer, '');
      await this.#store.withdraw(this.#coordinatorId, offer);
      this.#announced.delete(offer);
    }
    return Math.max(this.#beatDueMs - clock.monotonicMs(), 0);
  }
}
