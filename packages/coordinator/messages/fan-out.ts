import { batched } from '../../kit/batcher.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { bulkOfEvent, type EventToQueue } from '../../model/message/calls.js';
import type { OutgoingMessage, SendResult } from '../../model/message/transport.js';
import type { QueueStore } from '../store/messages/port.js';

/** Puts each event in the queue of each of its subscribers. */
export class FanOut {
  readonly #store: QueueStore;
  readonly #added: (service: string) => void;
  readonly #enqueueOne: (event: EventToQueue) => Promise<boolean>;

  constructor(store: QueueStore, added: (service: string) => void) {
    this.#store = store;
    this.#added = added;
    this.#enqueueOne = batched<EventToQueue, boolean>({
      limit: MESSAGE_BATCH,
      bytesOf: bulkOfEvent,
      run: (events) => this.#write(events),
    });
  }

  /** Says of each event whether it has a subscriber, and so is durable. */
  enqueue(events: readonly EventToQueue[]): Promise<boolean[]> {
    return Promise.all(events.map((event) => this.#enqueueOne(event)));
  }

  /** The same, as a transport's connection does it. */
  send(messages: readonly OutgoingMessage[]): Promise<SendResult[]> {
    const sendOne = (message: OutgoingMessage): Promise<SendResult> =>
      this.#enqueueOne(message).then(
        (queued) => ({ kind: queued ? 'sent' : 'noSubscriber' }),
        (error: unknown) => ({ kind: 'failed', error: new TercetError('UNAVAILABLE', messageOf(error)) }),
      );
    return Promise.all(messages.map(sendOne));
  }

  subscribers(topics: readonly string[]): Promise<Map<string, string[]>> {
    return this.#store.subscribers(topics);
  }

  async #write(events: readonly EventToQueue[]): Promise<boolean[]> {
    const subscribers = await this.#store.subscribers(events.map(({ topic }) => topic));
    const copies = events.map((event) => {
      const services = new Set([...(subscribers.get(event.topic) ?? []), ...event.requiredSubscribers]);
      return [...services].map((service) => ({ service, event }));
    });
    const entries = copies.flat();
    await this.#store.append(entries);
    for (const service of new Set(entries.map(({ service }) => service))) this.#added(service);
    return copies.map(({ length }) => length > 0);
  }
}
