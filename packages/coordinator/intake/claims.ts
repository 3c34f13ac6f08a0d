// In whose name a message speaks, read as its consumer would read it. What a consumer cannot read passes for nobody's.
import type { QueuedEvent } from '../../model/message/calls.js';
import { type DecodedEvent, decodeEvent, EVENT_CONTENT_TYPE, isForeign, sourceOf } from '../../model/message/event.js';
import { isReceiptTopic, receiptIn, receiptTopicOf } from '../../model/message/receipt.js';
import type { MessageContent } from '../../model/message/record.js';

/** The producer of a message or, if it is a receipt, another service that it says has handled something. */
export function nameInMessage({ producer, queue, dataType, body }: MessageContent, caller: string): string {
  if (producer !== caller) return producer;
  return reporterIn(queue, { body: { contentType: dataType, bytes: body } }) ?? caller;
}

/** The first name in the events that is not the caller's, or else the caller's. */
export function nameInEvents(events: readonly QueuedEvent[], caller: string): string {
  for (const { topic, bytes } of events) {
    const event = readable(() => decodeEvent({ topic, bytes, contentType: EVENT_CONTENT_TYPE }));
    const name = event ? nameInEvent(topic, event, caller) : caller;
    if (name !== caller) return name;
  }
  return caller;
}

function nameInEvent(topic: string, event: DecodedEvent, caller: string): string {
  const { source, ackId, receiptTopic } = event;
  // An inbox would drop the real event as a duplicate of a forged one.
  if (!isForeign(source) && source !== sourceOf(caller)) return source;
  // With either of these, an honest consumer would report another's message as handled.
  if (ackId !== undefined) return 'the message service, which alone sets tercetack';
  if (receiptTopic !== undefined && isReceiptTopic(receiptTopic) && receiptTopic !== receiptTopicOf(caller)) {
    return `the owner of ${receiptTopic}`;
  }
  return reporterIn(topic, event) ?? caller;
}

function reporterIn(topic: string, event: Pick<DecodedEvent, 'body'>): string | undefined {
  return isReceiptTopic(topic) ? readable(() => receiptIn(event).service) : undefined;
}

function readable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
