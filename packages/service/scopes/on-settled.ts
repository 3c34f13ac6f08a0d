// The option onSettled, and the message that it asks for. worker/notice.ts publishes that.
import { type Reason, TercetError } from '../../kit/errors.js';
import type { OnSettled } from '../../model/transaction/model.js';
import { checkTopics } from '../../model/transaction/hold.js';
import { checkOptionNames } from '../options.js';
import type { Service } from '../service.js';

/**
 * Publishes one `SettledMessage` on this service's `Bus`, which must have been started, when the last confirm or cancel
 * is done. Either topic may be left out. A repeat of a key publishes nothing, and does not change the topics.
 */
export interface SettledTopics {
  confirmed?: string;
  cancelled?: string;
}

/** The body of the message that `onSettled` publishes. */
export type SettledMessage<Result = unknown> = { readonly transactionId: string; readonly key?: string } & (
  | {
      readonly status: 'confirmed';
      /** What the function returned, or a saga's results by step. */
      readonly result?: Result;
      /** Why the result is left out, if there is one and it is. */
      readonly resultOmitted?: 'encrypted' | 'tooLarge';
    }
  | { readonly status: 'cancelled'; readonly reason: Reason }
);

/** What a `Bus` lends to its service. */
export interface Outbox<Tx> {
  /** The identity of the database that holds it. */
  readonly database: string;
  checkTopic(topic: string): void;
  publish(tx: Tx, topic: string, body: unknown, options: { key?: string; correlationId: string }): Promise<unknown>;
}

export function checkSettledTopics(topics: SettledTopics | undefined): void {
  if (topics === undefined) return;
  checkOptionNames('onSettled', topics, ['confirmed', 'cancelled']);
  checkTopics(topics);
}

/** What the log keeps of the option. Throws if this service could not publish the message. */
export function onSettledOf<Tx>(
  { name, outbox }: Service<Tx>,
  topics: SettledTopics | undefined,
): OnSettled | undefined {
  if (!topics) return undefined;
  if (!outbox) {
    const message = `onSettled publishes through a Bus, and this instance of ${name} has not started one. Make a new Bus(tercet), and await bus.start() first.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  const { confirmed, cancelled } = topics;
  for (const topic of [confirmed, cancelled]) if (topic !== undefined) outbox.checkTopic(topic);
  return { database: outbox.database, confirmed, cancelled };
}
