import { Activity } from '../../kit/activity.js';
import type { QueuedDelivery, MessageCall } from '../../model/message/calls.js';
import { Turns } from '../../kit/turns.js';
import type { TokenHolder } from '../common/access.js';
import type { EngineContext } from '../common/context.js';
import { ObservedJob, pollDelayMs } from '../common/jobs.js';
import type { QueueLease, QueueStore } from '../store/messages/port.js';
import { DORMANT_MS, LongPolls, type PollOptions } from './long-polls.js';

interface Queue {
  /** The last that was heard of. */
  lease?: QueueLease;
  /** Set if that lease was taken here. Stops watching for the end of its holder's stream. */
  unwatch?: () => void;
  /** Looks take turns, so that the instances of a service do not race each other for the lease. */
  readonly turns: Turns;
}

/**
 * Hands the front of each service's queue to one of its instances. Order does not rest on the lease: an event stays at
 * the front until it is taken, so two consumers at once would get the same events. The lease only spares that work,
 * and so is taken only when there is something to deliver.
 */
export class Consumers {
  readonly #store: QueueStore;
  readonly #context: EngineContext;
  readonly #polls: LongPolls;
  readonly #job: ObservedJob;
  readonly #queues = new Map<string, Queue>();
  readonly #releases = new Activity();
  #deliveredMs = -Infinity;

  constructor(store: QueueStore, context: EngineContext) {
    this.#store = store;
    this.#context = context;
    this.#polls = new LongPolls(context.environment.clock);
    this.#job = new ObservedJob('watch the queues', context, () => this.#scan());
  }

  start(): void {
    this.#job.start(DORMANT_MS);
  }

  async stop(): Promise<void> {
    this.#polls.close();
    await this.#job.stop();
    await this.#releases.idle();
  }

  /** Something was added to its queue here. */
  wake(service: string): void {
    this.#polls.wake(service);
  }

  receive(
    { service, consumerId, taken }: MessageCall<'receive'>,
    options: PollOptions,
    holder?: TokenHolder,
  ): Promise<QueuedDelivery[]> {
    const queue = this.#queues.get(service) ?? { turns: new Turns() };
    this.#queues.set(service, queue);
    this.#job.runWithin(this.#scanDelayMs());
    // An earlier request of this consumer has been given up.
    this.#polls.end(service, consumerId);
    let removed: Promise<void> | undefined;
    return this.#polls.hold(service, { ...options, owner: consumerId }, async (hasEnded) => {
      await (removed ??= this.#store.remove(service, taken));
      return queue.turns.take(async () => {
        if (hasEnded()) return [];
        if (!(await this.#mayTake(service, queue, consumerId, options.gone))) return [];
        // What its list leaves out stays in the queue, so that a slip in the tokens file loses nothing.
        const deliveries = await this.#store.head(service, holder?.receivable());
        if (deliveries.length > 0) this.#expectMore();
        return deliveries;
      });
    });
  }

  async leave({ service, consumerId, taken }: MessageCall<'leave'>): Promise<void> {
    this.#polls.end(service, consumerId);
    await this.#store.remove(service, taken);
    await this.#release(service, consumerId);
  }

  async #mayTake(service: string, queue: Queue, consumerId: string, gone: AbortSignal | undefined): Promise<boolean> {
    const leftMs = (queue.lease?.untilMs ?? 0) - this.#context.nowMs();
    if (leftMs > 0 && queue.lease?.consumerId !== consumerId) return false;
    if (leftMs >= this.#context.settings.leaseMs / 2 && queue.unwatch) return true;
    return (await this.#store.findWaiting([service])).length > 0 && this.#lease(service, queue, consumerId, gone);
  }

  async #lease(service: string, queue: Queue, consumerId: string, gone: AbortSignal | undefined): Promise<boolean> {
    const nowMs = this.#context.nowMs();
    const wanted = { consumerId, untilMs: nowMs + this.#context.settings.leaseMs };
    const lease = await this.#store.lease(service, wanted, nowMs);
    forgetLease(queue);
    queue.lease = lease;
    if (lease?.consumerId !== consumerId) return false;
    // If this fails, the lease runs out.
    const release = (): void => void this.#release(service, consumerId).catch(() => {});
    queue.unwatch = () => gone?.removeEventListener('abort', release);
    if (gone?.aborted) release();
    else gone?.addEventListener('abort', release);
    return !gone?.aborted;
  }

  #release(service: string, consumerId: string): Promise<void> {
    const queue = this.#queues.get(service) ?? { turns: new Turns() };
    return this.#releases.during(() =>
      queue.turns.take(async () => {
        await this.#store.release(service, consumerId);
        if (queue.lease?.consumerId === consumerId) forgetLease(queue);
        this.wake(service);
      }),
    );
  }

  /** Finds what other coordinators have added, and leases that have ended. */
  async #scan(): Promise<number> {
    const services = new Set(this.#polls.names);
    for (const [service, queue] of this.#queues) {
      if (!queue.unwatch || (queue.lease?.untilMs ?? 0) <= this.#context.nowMs()) forgetLease(queue);
      if (!queue.lease && !services.has(service)) this.#queues.delete(service);
    }
    if (services.size > 0) for (const service of await this.#store.findWaiting([...services])) this.wake(service);
    return this.#queues.size > 0 ? this.#scanDelayMs() : DORMANT_MS;
  }

  #expectMore(): void {
    this.#deliveredMs = this.#context.environment.clock.monotonicMs();
  }

  #scanDelayMs(): number {
    const { environment, settings } = this.#context;
    return pollDelayMs(environment.clock.monotonicMs() - this.#deliveredMs, settings.recoveryIntervalMs);
  }
}

function forgetLease(queue: Queue): void {
  queue.unwatch?.();
  queue.lease = queue.unwatch = undefined;
}
