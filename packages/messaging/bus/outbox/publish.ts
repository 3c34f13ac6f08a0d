import { checkInteger, invalid, overLimit } from '../../../kit/checks.js';
import { checkKey, checkService } from '../../../model/checks.js';
import { newTransactionId } from '../../../model/ids.js';
import { HOLD_MAX_MS } from '../../../model/limits.js';
import { encodeBody, encodeEvent, sourceOf, STAMP_MAX_BYTES } from '../../../model/message/event.js';
import { checkTopic, EVENT_MAX_BYTES, REQUIRED_SUBSCRIBERS_MAX } from '../../../model/message/names.js';
import type { Codec } from '../../../model/codec/codec.js';
import { checkFlag, checkOptionNames } from '../../../service/extension.js';
import { isReceiptTopic, RECEIPT_TOPIC_PREFIX, receiptTopicOf } from '../../../model/message/receipt.js';
import type { BusStore } from '../store.js';
import type { Publication } from './table.js';

/** The options of `bus.publish`. */
export interface PublishOptions {
  /** Messages with one key are handled in the order of their commits. The key stays locked until `tx` ends. */
  key?: string;
  /** Sends it this long after `publish`, by the database's clock. Until then it holds up nothing, and is in no order. */
  delayMs?: number;
  /** Services that get it however late they first start. */
  requiredSubscribers?: readonly string[];
  /** Whether it is resent until its subscribers report completion. By default, as the bus's option of that name. */
  receipts?: boolean;
  /** By default that of the message being handled, or its id, or else the id of the current Tercet transaction. */
  correlationId?: string;
  /** By default the id of the message being handled. */
  causationId?: string;
  /** Further CloudEvents attributes. A name is 1 to 20 lower-case letters and digits. */
  extensions?: Readonly<Record<string, string>>;
}

const OPTION_NAMES = [
  'key',
  'delayMs',
  'requiredSubscribers',
  'receipts',
  'correlationId',
  'causationId',
  'extensions',
];

export function checkUserTopic(topic: unknown): asserts topic is string {
  checkTopic(topic);
  if (isReceiptTopic(topic)) throw invalid('The topic', topic, `outside Tercet's own ${RECEIPT_TOPIC_PREFIX}*`);
}

export function checkPublishOptions(options: PublishOptions): void {
  checkOptionNames('bus.publish()', options, OPTION_NAMES);
  const { key, delayMs, requiredSubscribers: required = [], correlationId, causationId, extensions = {} } = options;
  if (key !== undefined) checkKey(key);
  if (delayMs !== undefined) checkInteger('delayMs', delayMs, 0, HOLD_MAX_MS);
  checkFlag('receipts', options.receipts);
  for (const [name, id] of Object.entries({ correlationId, causationId })) {
    if (id !== undefined && (typeof id !== 'string' || id === ''))
      throw invalid(name, id, 'a string that is not empty');
  }
  if (typeof extensions !== 'object' || extensions === null) throw invalid('extensions', extensions, 'an object');
  const isList: boolean = Array.isArray(required);
  if (!isList) throw invalid('requiredSubscribers', required, 'a list of service names');
  if (required.length > REQUIRED_SUBSCRIBERS_MAX) {
    throw overLimit('requiredSubscribers', required.length, REQUIRED_SUBSCRIBERS_MAX, 'names');
  }
  for (const name of required) checkService(name);
}

export function encodePublication(
  { service, environment }: BusStore,
  codec: Codec,
  topic: string,
  body: unknown,
  { key, delayMs = 0, requiredSubscribers, receipts, correlationId, causationId, extensions }: PublishOptions,
): Publication {
  const id = newTransactionId(environment);
  const event = encodeEvent(
    {
      id,
      source: sourceOf(service),
      type: topic,
      key,
      correlationId,
      causationId,
      extensions,
      receiptTopic: receipts ? receiptTopicOf(service) : undefined,
      body: body === undefined ? undefined : encodeBody(codec, body),
    },
    EVENT_MAX_BYTES - STAMP_MAX_BYTES,
  );
  const details = {
    key,
    requiredSubscribers: requiredSubscribers && [...new Set(requiredSubscribers)],
    receipts: receipts || undefined,
  };
  return { id, topic, delayMs, details, event };
}
