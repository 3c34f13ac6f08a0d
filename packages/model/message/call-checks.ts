// The client makes these checks to fail early, and the coordinator to be safe.
import { checkInteger, invalid, overLimit } from '../../kit/checks.js';
import { checkDatabase, checkKey, checkName, checkService, checkTransactionId } from '../checks.js';
import { isIdentity } from '../ids.js';
import { ACTIONS_MAX, NAME_MAX_CHARS } from '../limits.js';
import { MESSAGE_BATCH } from './batch-limit.js';
import { MESSAGE_STATES } from './states.js';
import type { EventToQueue, MessageCall, MessageFilter } from './calls.js';
import { checkReport, ORDERS_AT_ONCE } from './letters.js';
import { checkTopic, EVENT_MAX_BYTES, REQUIRED_SUBSCRIBERS_MAX } from './names.js';
import type { MessageContent } from './record.js';

/** In base64 and with its envelope, a body still fits an event. */
const BODY_MAX_BYTES = 700_000;

/** All of a message's custom fields, as JSON. A listing carries them for each message, and a search reads them. */
const FIELDS_MAX_BYTES = 2_000;

const MESSAGE_ID = new RegExp(`^[!-~]{1,${NAME_MAX_CHARS}}$`);
const MEDIA_TYPE = /^[\w.+-]+\/[\w.+-]+( ?;[ -~]*)?$/;
const FIELD_NAME = /^[A-Za-z][\w.-]*$/;
const DIGEST = /^[\w-]{1,32}$/;
const RECEIPT = /^[0-9a-f]{28}$/;
const CURSOR = /^(\d{1,15}):([!-~]{1,100})$/;

export function checkCall(call: MessageCall): void {
  if ('message' in call) checkContent(call.message);
  if ('messageId' in call) checkMessageId(call.messageId);
  if ('service' in call && (call.op !== 'acknowledge' || call.service !== undefined)) checkService(call.service);
  if ('limit' in call) checkInteger('limit', call.limit, 1, MESSAGE_BATCH.maxCount);
  switch (call.op) {
    case 'resendDead':
      checkTime('diedByMs', call.diedByMs);
      return checkTopic(call.queue);
    case 'listMessages':
      if (call.cursor !== undefined) parseCursor(call.cursor);
      return checkFilter(call.filter);
    case 'takeChecks':
      if (call.database !== undefined) checkDatabase(call.database);
      return checkService(call.producer);
    case 'findPrepared':
      return checkEach('ids', call.messageIds, MESSAGE_BATCH.maxCount, checkMessageId);
    case 'subscribe':
      return checkEach('topics', call.topics, ACTIONS_MAX, checkTopic);
    case 'unsubscribe':
      return checkTopic(call.topic);
    case 'enqueue':
      return checkEach('events', call.events, MESSAGE_BATCH.maxCount, checkEventToQueue);
    case 'reportLetters':
      checkDatabase(call.database);
      if (!DIGEST.test(call.digest)) throw invalid('The digest', call.digest, '1 to 32 letters, digits, - and _');
      if (call.report) checkReport(call.report);
      return checkEach('orders', call.doneOrders, ORDERS_AT_ONCE, checkTransactionId);
    case 'receive':
    case 'leave':
      if (!isIdentity(call.consumerId)) throw invalid("A consumer's id", call.consumerId, '16 lower-case hex digits');
      return checkEach('receipts', call.taken, MESSAGE_BATCH.maxCount, (receipt) => {
        if (!RECEIPT.test(receipt)) throw invalid('A receipt', receipt, 'one that came with a delivery');
      });
  }
}

export function checkEventToQueue({ topic, key, requiredSubscribers, bytes }: EventToQueue): void {
  checkTopic(topic);
  if (key !== undefined) checkKey(key);
  checkEach('required subscribers', requiredSubscribers, REQUIRED_SUBSCRIBERS_MAX, checkService);
  if (bytes.length > EVENT_MAX_BYTES) throw overLimit('The event', bytes.length, EVENT_MAX_BYTES, 'bytes');
}

export function isMessageId(id: unknown): id is string {
  return typeof id === 'string' && MESSAGE_ID.test(id);
}

/** The last message of a page, by which the next one is found. */
export interface Cursor {
  readonly createdMs: number;
  readonly id: string;
}

export function formatCursor({ createdMs, id }: Cursor): string {
  return `${createdMs}:${id}`;
}

export function parseCursor(text: string): Cursor {
  const [, createdMs, id] = CURSOR.exec(text) ?? [];
  if (id === undefined) throw invalid('The cursor', text, "the previous page's nextCursor");
  return { createdMs: Number(createdMs), id };
}

function checkMessageId(id: unknown): void {
  if (!isMessageId(id)) throw invalid("A message's id", id, `1 to ${NAME_MAX_CHARS} ASCII characters, with no space`);
}

function checkContent(message: MessageContent): void {
  const { id, producer, database, queue, dataType, body } = message;
  checkMessageId(id);
  checkService(producer);
  if (database !== undefined) checkDatabase(database);
  checkTopic(queue);
  checkName('The data type', dataType);
  if (!MEDIA_TYPE.test(dataType)) throw invalid('The data type', dataType, 'a media type, such as application/json');
  if (body.length > BODY_MAX_BYTES) throw overLimit("The message's body", body.length, BODY_MAX_BYTES, 'bytes');
  checkSearchable(message);
}

function checkFilter(filter: MessageFilter): void {
  const { state, queue, producer } = filter;
  if (state !== undefined && !MESSAGE_STATES.includes(state)) {
    throw invalid('The state', state, `one of ${MESSAGE_STATES.join(', ')}`);
  }
  if (queue !== undefined) checkTopic(queue);
  if (producer !== undefined) checkService(producer);
  checkTime('createdFromMs', filter.createdFromMs);
  checkTime('createdBeforeMs', filter.createdBeforeMs);
  checkSearchable(filter);
}

function checkSearchable({ businessType, businessKey, fields = {} }: MessageFilter): void {
  if (businessType !== undefined) checkName('The business type', businessType);
  if (businessKey !== undefined) checkKey(businessKey);
  const prototype: unknown = typeof fields === 'object' && fields !== null && Object.getPrototypeOf(fields);
  if (prototype !== Object.prototype && prototype !== null) throw invalid('fields', fields, 'a plain object');
  for (const [name, value] of Object.entries(fields)) {
    if (!FIELD_NAME.test(name)) throw invalid("A field's name", name, 'a letter, and then letters, digits or . _ -');
    if (typeof value !== 'string' || /\p{Cs}/u.test(value)) throw invalid("A field's value", value, 'well-formed text');
  }
  const bytes = Buffer.byteLength(JSON.stringify(fields));
  if (bytes > FIELDS_MAX_BYTES) throw overLimit('The JSON of the custom fields', bytes, FIELDS_MAX_BYTES, 'bytes');
}

function checkTime(what: string, ms: number | undefined): void {
  if (ms !== undefined) checkInteger(what, ms, 0, Number.MAX_SAFE_INTEGER);
}

function checkEach<T>(what: string, items: readonly T[], max: number, check: (item: T) => void): void {
  checkInteger(`The number of ${what}`, items.length, 0, max);
  for (const item of items) check(item);
}
