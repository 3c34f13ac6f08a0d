import { BackgroundJob } from '../../kit/background-job.js';
import { batches } from '../../kit/batches.js';
import { type Environment, settlesWithin } from '../../kit/environment.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { groupBy } from '../../kit/group-by.js';
import { newIdentity } from '../../model/ids.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { checkEventToQueue } from '../../model/message/call-checks.js';
import { bulkOfEvent } from '../../model/message/calls.js';
import { EVENT_CONTENT_TYPE } from '../../model/message/event.js';
import { Handover } from '../../model/message/handover.js';
import type {
  MessageTransport,
  OutgoingMessage,
  SendResult,
  TakeMessages,
  TransportConnection,
  TransportContext,
} from '../../model/message/transport.js';
import type { CoordinatorLink } from '../../service/extension.js';
import { ask, POLL_WAIT_MS } from '../ask.js';

/** A coordinator that takes longer is not waited for: the lease runs out, and the last batch comes again. */
const LEAVE_WAIT_MS = 2_000;

/** The coordinator's built-in queues, over the stream that the service already holds. */
export function coordinatorTransport(link: CoordinatorLink): MessageTransport {
  return {
    label: 'the coordinator',
    async connect(context) {
      await ask(link, { op: 'enqueue', events: [] });
      return new QueueConnection(link, context);
    },
  };
}

class QueueConnection implements TransportConnection {
  readonly #link: CoordinatorLink;
  readonly #environment: Environment;
  readonly #consumer: { readonly service: string; readonly consumerId: string };
  readonly #handover: Handover;
  #job: BackgroundJob | undefined;
  /** The receipts that the coordinator may not have yet. */
  #taken: readonly string[] = [];
  #taking: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(link: CoordinatorLink, { service, environment }: TransportContext) {
    this.#link = link;
    this.#environment = environment;
    this.#handover = new Handover(environment);
    this.#consumer = { service, consumerId: newIdentity(environment.random) };
  }

  async send(messages: readonly OutgoingMessage[]): Promise<SendResult[]> {
    const results = new Map<OutgoingMessage, SendResult>();
    let failure: Error = new TercetError('UNAVAILABLE', 'The connection to the queues is closed.');
    const fit = messages.filter((message) => {
      try {
        checkEventToQueue(message);
      } catch (error) {
        results.set(message, { kind: 'failed', error: error as Error });
      }
      return !results.has(message);
    });
    try {
      for (const events of batches(this.#closed ? [] : fit, MESSAGE_BATCH, bulkOfEvent)) {
        await this.#enqueue(events, results);
      }
    } catch (error) {
      failure = error as Error;
    }
    return messages.map((message) => results.get(message) ?? { kind: 'failed', error: failure });
  }

  async subscribe(topics: readonly string[], take: TakeMessages): Promise<void> {
    await ask(this.#link, { op: 'subscribe', service: this.#consumer.service, topics });
    if (this.#closed) return;
    this.#job = new BackgroundJob('receive messages', this.#environment, async () => {
      const { absenceMs } = this.#handover;
      if (absenceMs > 0) return absenceMs;
      // A timer between batches would add to the latency of each.
      while (!this.#closed && (await this.#receive(take)));
      return 0;
    });
    this.#job.start(0);
  }

  async unsubscribe(topic: string): Promise<void> {
    while ((await ask(this.#link, { op: 'unsubscribe', service: this.#consumer.service, topic })).more);
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    if (!this.#job) return;
    // Its request may be held for long yet, and does no more once it is answered.
    void this.#job.stop();
    await this.#taking;
    await this.#leave();
  }

  /** A call is refused whole, so a topic that this service may not publish to is found out, and fails alone. */
  async #enqueue(events: readonly OutgoingMessage[], results: Map<OutgoingMessage, SendResult>): Promise<void> {
    try {
      const { queued } = await ask(this.#link, { op: 'enqueue', events });
      for (const [index, event] of events.entries())
        results.set(event, { kind: queued[index] ? 'sent' : 'noSubscriber' });
    } catch (error) {
      if (!hasCode(error, 'PERMISSION_DENIED')) throw error;
      const byTopic = [...groupBy(events, ({ topic }) => topic).values()];
      if (byTopic.length === 1) for (const event of events) results.set(event, { kind: 'failed', error });
      else for (const alike of byTopic) await this.#enqueue(alike, results);
    }
  }

  /** Says whether there was a batch. */
  async #receive(take: TakeMessages): Promise<boolean> {
    const call = { op: 'receive', ...this.#consumer, taken: this.#taken } as const;
    const reply = await ask(this.#link, call, POLL_WAIT_MS).catch((error: unknown) => {
      if (!this.#closed) throw error;
    });
    if (this.#closed || !reply) return false;
    const { deliveries } = reply;
    this.#taken = [];
    if (deliveries.length === 0) return false;
    const batch = deliveries.map(({ topic, key, bytes }) => ({ topic, key, bytes, contentType: EVENT_CONTENT_TYPE }));
    const taking = (async () => {
      await take(batch);
      this.#taken = deliveries.map(({ receipt }) => receipt);
    })();
    this.#taking = taking.catch(() => {});
    // A receipt is good without the lease, so a batch that was given back can still be reported as taken.
    await this.#handover.watch(taking, async () => {
      if (!this.#closed) await this.#leave();
    });
    return true;
  }

  async #leave(): Promise<void> {
    const left = ask(this.#link, { op: 'leave', ...this.#consumer, taken: this.#taken });
    await settlesWithin(this.#environment.clock, LEAVE_WAIT_MS, left);
  }
}
