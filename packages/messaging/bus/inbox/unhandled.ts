import { BackgroundJob } from '../../../kit/background-job.js';
import { jitter } from '../../../kit/retry.js';
import { PAGE_ROWS } from '../queue/table.js';
import type { InboxTable } from './table.js';

const INTERVAL_MAX_MS = 60_000;

/**
 * Makes dead the messages that this instance has no subscriber for, and that no other has claimed for `waitMs`.
 * Start it after `waitMs`, so that time in which the whole service was down does not count.
 */
export function unhandledJob(inbox: InboxTable, topics: readonly string[], waitMs: number): BackgroundJob {
  const { store } = inbox;
  const { logger, random } = store.environment;
  const explain = (topic: string): string =>
    `No instance of ${store.service} with a subscriber for its topic took it within unhandledWaitMs (${waitMs} ms). Subscribe to the topic and resend it. ${remedyIfRemoved(topic)}`;
  return new BackgroundJob('find messages with no subscriber', store.environment, async () => {
    const dead = await store.run((sql) => inbox.killUnhandled(sql, topics, waitMs, explain));
    for (const { seq, row } of dead) {
      logger.error({ topic: row.topic, ref: String(seq), error: explain(String(row.topic)) }, 'a message is dead');
    }
    return dead.length === PAGE_ROWS ? 0 : jitter(Math.min(waitMs, INTERVAL_MAX_MS), random);
  });
}

export function noSubscriberHere(topic: string): string {
  return `An instance has no subscriber for its topic, so it and the rest of its key wait for one that has. ${remedyIfRemoved(topic)}`;
}

function remedyIfRemoved(topic: string): string {
  return `If the subscriber was removed for good, call bus.unsubscribe('${topic}'), which ends the subscription and drops its messages.`;
}
