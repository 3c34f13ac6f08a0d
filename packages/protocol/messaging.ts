import type { MessagingRequest } from '../core/messages.js';
import type { MessageReply } from '../core/messaging/calls.js';
import type * as wire from './generated/tercet/v1/messaging.js';

export function messagingRequestToWire(_request: MessagingRequest): wire.MessagingQuestion {
  throw new Error('unwritten');
}
export function messagingRequestFromWire(_question: wire.MessagingQuestion): MessagingRequest {
  throw new Error('unwritten');
}
export function messagingReplyToWire(_reply: MessageReply): wire.MessagingAnswer {
  throw new Error('unwritten');
}
export function messagingReplyFromWire(_answer: wire.MessagingAnswer): MessageReply {
  throw new Error('unwritten');
}
