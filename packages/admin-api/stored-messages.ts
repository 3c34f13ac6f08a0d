// The message service's messages and dead letters, as an operator finds, reads and repairs them.
import { z } from 'zod';
import {
  cursorInput,
  keyInput,
  limitInput,
  nextCursor,
  nowMs,
  pageInput,
  Payload,
  periodInput,
  reasonInput,
  serviceInput,
  timeMs,
  wholeInput,
} from './fields.js';
import { MESSAGE_STATES } from './names.js';

export const MessageSearch = z.strictObject({
  state: z.enum(MESSAGE_STATES).optional().describe('`dead` gives the dead letters.'),
  queue: keyInput.trim().optional(),
  service: serviceInput.optional().describe('The producer.'),
  businessType: keyInput.optional(),
  businessKey: keyInput.optional(),
  ...periodInput,
  ...pageInput,
});
export type MessageSearch = z.infer<typeof MessageSearch>;

export const MessageRow = z
  .object({
    messageId: z.string(),
    queue: z.string(),
    service: z.string().describe('The producer.'),
    state: z.enum(MESSAGE_STATES),
    businessType: z.string().optional(),
    businessKey: z.string().optional(),
    sendCount: z.int(),
    lastError: z.string().optional(),
    createdMs: timeMs,
    updatedMs: timeMs,
  })
  .meta({ id: 'MessageRow' });
export type MessageRow = z.infer<typeof MessageRow>;

export const MessagePage = z
  .object({ nowMs, messages: z.array(MessageRow).describe('Newest first.'), nextCursor })
  .meta({ id: 'MessagePage' });
export type MessagePage = z.infer<typeof MessagePage>;

export const SubscriberState = z
  .object({
    service: z.string(),
    state: z
      .enum(['queued', 'sent', 'failing', 'dead', 'handled', 'withdrawn'])
      .describe('`sent` has left its queue, and its service has said nothing of it. An older release never does.'),
    error: z.string().optional(),
  })
  .meta({ id: 'SubscriberState' });
export type SubscriberState = z.infer<typeof SubscriberState>;

export const MessageView = MessageRow.extend({
  nowMs,
  body: Payload,
  dataType: z.string().optional(),
  fields: z.array(z.object({ name: z.string(), value: z.string() })).describe('Its custom fields.'),
  version: z.int(),
  subscribers: z.array(SubscriberState).optional().describe('With a broker, only those that have been heard from.'),
  dueMs: timeMs.optional().describe('Its next send or check-back.'),
}).meta({ id: 'MessageView' });
export type MessageView = z.infer<typeof MessageView>;

export const MessageRef = z.strictObject({ messageId: keyInput });
export type MessageRef = z.infer<typeof MessageRef>;

export const MessageRead = MessageRef.extend({ whole: wholeInput });
export type MessageRead = z.infer<typeof MessageRead>;

export const MessageAction = MessageRef.extend({ reason: reasonInput.optional() });
export type MessageAction = z.infer<typeof MessageAction>;

export const DeadResend = z.strictObject({
  queue: keyInput,
  limit: limitInput.describe('The size of this batch.'),
  cursor: cursorInput,
  reason: reasonInput.optional(),
});
export type DeadResend = z.infer<typeof DeadResend>;

export const DeadResendResult = z
  .object({
    resent: z.int(),
    nextCursor: nextCursor.describe('Send it back for the next batch. No message is resent twice in one such run.'),
  })
  .meta({ id: 'DeadResendResult' });
export type DeadResendResult = z.infer<typeof DeadResendResult>;
