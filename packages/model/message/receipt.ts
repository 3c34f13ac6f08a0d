// A receipt is an ordinary event, on a topic that only the publishing service subscribes to.
import { hash } from 'node:crypto';
import { checkService } from '../checks.js';
import { isTransactionId } from '../ids.js';
import { parseJson, undecodable } from './body.js';
import type { DecodedEvent } from './event.js';

export const RECEIPT_TOPIC_PREFIX = 'tercet.receipts.';

const RECEIPT_TOPIC = /^tercet\.receipts\.[0-9a-f]{24}$/;

export interface Receipt {
  /** The message that was handled. */
  readonly id: string;
  /** Who handled it. */
  readonly service: string;
}

/** Hashed, because a service's name may hold characters that a topic may not. */
export function receiptTopicOf(service: string): string {
  return RECEIPT_TOPIC_PREFIX + hash('sha256', service).slice(0, 24);
}

export function isReceiptTopic(topic: string): boolean {
  return RECEIPT_TOPIC.test(topic);
}

/** @throws `INVALID_ARGUMENT` if the event's body is no receipt. */
export function receiptIn({ body }: Pick<DecodedEvent, 'body'>): Receipt {
  const data = body && ('json' in body ? body.json : parseJson(body.bytes, 'body'));
  const { id, service } = (data ?? {}) as Partial<Receipt>;
  if (!isTransactionId(id)) throw undecodable('it is a receipt that names no message');
  checkService(service);
  return { id, service };
}
