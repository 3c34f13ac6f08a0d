import type { BackgroundJob } from '../../kit/background-job.js';
import { settlesWithin } from '../../kit/environment.js';
import { messageOf } from '../../kit/errors.js';
import { decodeEvent } from '../../model/message/event.js';
import { type Receipt, receiptIn, receiptTopicOf } from '../../model/message/receipt.js';
import type { IncomingMessage, TransportConnection } from '../../model/message/transport.js';
import { type Gates, observeQueues } from '../../service/extension.js';
import type { InboxDependencies } from './inbox/subscriber-run.js';
import { InboxScheduler } from './inbox/scheduler.js';
import { Reporter } from './inbox/reporter.js';
import type { InboxTable } from './inbox/table.js';
import { type LateEvents, storeIncoming } from './inbox/take.js';
import { unhandledJob } from './inbox/unhandled.js';
import { LetterCourier } from './letters/courier.js';
import { recordReceipts } from './outbox/receipts.js';
import { Relay } from './outbox/relay.js';
import type { OutboxTable } from './outbox/table.js';
import { startPurge } from './purge.js';
import { backlogReader } from './queue/backlog.js';
import type { TopicSubscription } from './subscription.js';

export interface BusDependencies<Tx> extends Omit<InboxDependencies<Tx>, 'table'> {
  readonly outbox: OutboxTable;
  readonly inbox: InboxTable;
  readonly subscribers: ReadonlyMap<string, TopicSubscription<Tx>>;
  readonly gates: Gates<Tx>;
  readonly receipts: boolean;
  readonly lateEvents: LateEvents;
}

/** A bus from one start to its stop. */
export class RunningBus<Tx> {
  readonly relay: Relay;
  readonly scheduler: InboxScheduler<Tx>;
  readonly #reporter: Reporter<Tx>;
  #purge: BackgroundJob | undefined;
  #stopObserving: (() => void) | undefined;
  readonly #unhandled: BackgroundJob;
  readonly #receiptTopic: string;
  readonly #courier: LetterCourier;

  constructor(
    private readonly dependencies: BusDependencies<Tx>,
    private readonly connection: TransportConnection,
    /** The identity of the service's database. */
    database: string,
  ) {
    const { service, settings, outbox, inbox, subscribers } = dependencies;
    const reporter = (this.#reporter = new Reporter(service, connection));
    this.relay = new Relay(outbox, settings, connection);
    this.scheduler = new InboxScheduler({ ...dependencies, table: inbox }, subscribers, (event) =>
      reporter.report(event),
    );
    this.#unhandled = unhandledJob(inbox, [...subscribers.keys()], settings.unhandledWaitMs);
    this.#receiptTopic = receiptTopicOf(service.name);
    const repaired = (): void => (['retry', 'new'] as const).forEach((state) => this.scheduler.queue.wake(state));
    const { pollIntervalMs } = settings;
    this.#courier = new LetterCourier({ service, database, inbox, outbox, pollIntervalMs, repaired });
  }

  async start(): Promise<void> {
    const { service, subscribers, receipts, outbox, inbox, settings } = this.dependencies;
    const topics = [...subscribers.keys(), ...(receipts ? [this.#receiptTopic] : [])];
    // A batch arrives in the async context of whatever last touched the socket, which may be anybody's transaction.
    const take = (batch: readonly IncomingMessage[]): Promise<void> =>
      service.context.run(undefined, () => this.#take(batch));
    if (topics.length > 0) await this.connection.subscribe(topics, take);
    this.relay.queue.start();
    if (subscribers.size > 0) {
      this.dependencies.gates.start();
      this.scheduler.queue.start();
      this.#unhandled.start(settings.unhandledWaitMs);
    }
    this.#courier.start();
    this.#purge = startPurge(outbox, inbox, service.timings.retentionMs);
    const readers = [backlogReader('inbox', inbox, subscribers.keys()), backlogReader('outbox', outbox, [])];
    this.#stopObserving = observeQueues(service.name, async () =>
      (await Promise.all(readers.map((read) => read()))).flat(),
    );
  }

  async stop(): Promise<void> {
    const { relay, scheduler } = this;
    const { timings, environment } = this.dependencies.service;
    const within = (limitMs: number, ...work: unknown[]): Promise<boolean> =>
      settlesWithin(environment.clock, limitMs, Promise.all(work));
    this.#stopObserving?.();
    this.#courier.stop();
    relay.stopping = scheduler.stopping = true;
    const handled = scheduler.queue.drain();
    const reported = handled.then(() => this.#reporter.idle());
    await within(timings.drainMs, relay.queue.drain(), reported, this.#purge?.stop(), this.#unhandled.stop());
    scheduler.abandon();
    await within(timings.shortWaitMs, handled, relay.queue.stopRenewing(), scheduler.queue.stopRenewing());
    await within(timings.shortWaitMs, this.dependencies.gates.stop());
    await this.connection.close();
  }

  async #take(batch: readonly IncomingMessage[]): Promise<void> {
    const { inbox, outbox, lateEvents } = this.dependencies;
    const isReceipt = ({ topic }: IncomingMessage): boolean => topic === this.#receiptTopic;
    const messages = batch.filter((incoming) => !isReceipt(incoming));
    const { handled, revived } = await storeIncoming(inbox, messages, lateEvents);
    for (const duplicate of handled) this.#reporter.report(duplicate);
    if (revived > 0) this.scheduler.queue.wake('retry');
    if (messages.length > 0) this.scheduler.queue.wake('new');
    const receipts = batch.filter(isReceipt).flatMap((incoming) => this.#readReceipt(incoming));
    await recordReceipts(outbox, receipts);
  }

  #readReceipt(incoming: IncomingMessage): Receipt[] {
    try {
      return [receiptIn(decodeEvent(incoming))];
    } catch (error) {
      this.dependencies.service.environment.logger.warn(
        { error: messageOf(error) },
        'a receipt was unreadable, and ignored',
      );
      return [];
    }
  }
}
