// What services ask of the coordinator's queues and message service. messaging.proto says what each call does.
import type { LetterOrder, LetterReport } from './letters.js';
import type { MessageContent, MessageDetail, MessageState, MessageSummary } from './record.js';

/** A message must match all that are given. */
export interface MessageFilter {
  readonly state?: MessageState;
  readonly queue?: string;
  readonly producer?: string;
  readonly businessType?: string;
  readonly businessKey?: string;
  readonly fields?: Readonly<Record<string, string>>;
  /** From this time on, in Unix milliseconds. */
  readonly createdFromMs?: number;
  readonly createdBeforeMs?: number;
}

export interface QueuedEvent {
  readonly topic: string;
  readonly key?: string;
  readonly bytes: Uint8Array;
}

export interface EventToQueue extends QueuedEvent {
  readonly requiredSubscribers: readonly string[];
}

export interface QueuedDelivery extends QueuedEvent {
  /** Names it in its queue, and sorts in the queue's order. */
  readonly receipt: string;
}

interface Consumer {
  readonly service: string;
  readonly consumerId: string;
  /** The receipts of the deliveries that it has stored. */
  readonly taken: readonly string[];
}

type WithContent = { readonly message: MessageContent };
type WithId = { readonly messageId: string };
type Summary = { readonly message: MessageSummary };
type Nothing = Record<never, never>;

/** Each call's arguments and reply. */
interface Calls {
  prepare: [WithContent, Summary];
  confirm: [WithId, Summary];
  discard: [WithId, Summary];
  saveAndSend: [WithContent, Summary];
  sendDirect: [WithContent, Nothing];
  resend: [WithContent, Summary];
  resendById: [WithId, Summary];
  markDead: [WithId, Summary];
  acknowledge: [WithId & { readonly service?: string }, Summary];
  getMessage: [WithId, { readonly message: MessageDetail }];
  deleteMessage: [WithId, Nothing];
  resendDead: [
    { readonly queue: string; readonly limit: number; readonly diedByMs?: number },
    { readonly resent: number; readonly more: boolean; readonly diedByMs: number },
  ];
  listMessages: [
    { readonly filter: MessageFilter; readonly limit: number; readonly cursor?: string },
    { readonly messages: readonly MessageSummary[]; readonly nextCursor?: string },
  ];
  takeChecks: [
    { readonly producer: string; readonly database?: string; readonly limit: number },
    { readonly messages: readonly MessageDetail[] },
  ];
  reportUnknown: [WithId & { readonly reason: string }, Summary];
  findPrepared: [{ readonly messageIds: readonly string[] }, { readonly messageIds: readonly string[] }];

  subscribe: [{ readonly service: string; readonly topics: readonly string[] }, Nothing];
  unsubscribe: [
    { readonly service: string; readonly topic: string },
    { readonly dropped: number; readonly more: boolean },
  ];
  enqueue: [{ readonly events: readonly EventToQueue[] }, { readonly queued: readonly boolean[] }];
  receive: [Consumer, { readonly deliveries: readonly QueuedDelivery[] }];
  leave: [Consumer, Nothing];

  reportLetters: [
    {
      readonly service: string;
      readonly database: string;
      readonly digest: string;
      readonly report?: LetterReport;
      readonly doneOrders: readonly string[];
    },
    { readonly isStored: boolean; readonly orders: readonly LetterOrder[] },
  ];
}

export type CallOp = keyof Calls;

export type MessageCall<Op extends CallOp = CallOp> = { [Each in Op]: { readonly op: Each } & Calls[Each][0] }[Op];

export type MessageReply<Op extends CallOp = CallOp> = { [Each in Op]: { readonly op: Each } & Calls[Each][1] }[Op];

/** Generous for a message without its body. */
export const SUMMARY_BYTES = 5_000;
/** Generous for an id, a name or a receipt, with its framing. */
export const NAME_BYTES = 110;
/** Generous for an event's topic, key and receipt. */
const EVENT_OVERHEAD_BYTES = 400;

export function bulkOfEvent(event: QueuedEvent | EventToQueue): number {
  const names = 'requiredSubscribers' in event ? event.requiredSubscribers.length : 0;
  return event.bytes.length + EVENT_OVERHEAD_BYTES + names * NAME_BYTES;
}

/** The size of the parts that can be large. */
export function bulkOfReply(reply: MessageReply): number {
  const bulkOfMessage = (message: MessageSummary | MessageDetail): number =>
    SUMMARY_BYTES + ('body' in message ? message.body.length : 0);
  if ('message' in reply) return bulkOfMessage(reply.message);
  if ('messages' in reply) return sum(reply.messages, bulkOfMessage);
  if ('deliveries' in reply) return sum(reply.deliveries, bulkOfEvent);
  if ('orders' in reply) return reply.orders.length * SUMMARY_BYTES;
  return 'messageIds' in reply ? reply.messageIds.length * NAME_BYTES : 0;
}

function sum<T>(items: readonly T[], sizeOf: (item: T) => number): number {
  return items.reduce((total, item) => total + sizeOf(item), 0);
}
