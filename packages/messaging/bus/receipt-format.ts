// What a bus writes about receipts.
import type { Environment } from '../../kit/environment.js';
import { newTransactionId } from '../../model/ids.js';
import { JSON_CONTENT_TYPE } from '../../model/message/body.js';
import { type DecodedEvent, encodeEvent, sourceOf } from '../../model/message/event.js';
import type { Receipt } from '../../model/message/receipt.js';
import type { OutgoingMessage } from '../../model/message/transport.js';
import { packJson } from './sql.js';

export function asksForReport({ receiptTopic, ackId }: DecodedEvent): boolean {
  return receiptTopic !== undefined || ackId !== undefined;
}

/** Says whom a resend is for. It starts with the message's id, so that it means nothing if copied to another. */
export function encodeAwaited(id: string, services: readonly string[]): string | undefined {
  return services.length > 0 ? [id, ...services.map(encodeURIComponent)].join(' ') : undefined;
}

/** Whether this copy was sent only because the receipts of other services are missing. */
export function isResendForOthers({ id, awaited = '' }: DecodedEvent, service: string): boolean {
  const [resentId, ...services] = awaited.split(' ');
  return resentId === id && !services.includes(encodeURIComponent(service));
}

export function encodeReceipt(topic: string, receipt: Receipt, environment: Environment): OutgoingMessage {
  const id = newTransactionId(environment);
  const body = { contentType: JSON_CONTENT_TYPE, bytes: packJson(receipt) };
  const bytes = encodeEvent({ id, source: sourceOf(receipt.service), type: topic, body });
  return { id, topic, requiredSubscribers: [], bytes };
}
