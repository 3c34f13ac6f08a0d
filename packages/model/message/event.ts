// The wire format: CloudEvents 1.0. Tercet writes structured mode, and reads binary mode too.
import { Buffer } from 'node:buffer';
import { toBase64 } from '../../kit/bytes.js';
import { invalid, overLimit, quote } from '../../kit/checks.js';
import {
  type EncodedBody,
  isJsonType,
  JSON_CONTENT_TYPE,
  mediaTypeOf,
  type ParsedBody,
  parseJson,
  textOf,
  undecodable,
} from './body.js';
import { withLargeIntegers } from './large-integers.js';
import { EVENT_MAX_BYTES } from './names.js';
import type { IncomingMessage } from './transport.js';

export { CODEC_CONTENT_TYPE, decodeBody, encodeBody, type EncodedBody, JSON_CONTENT_TYPE } from './body.js';

export const EVENT_CONTENT_TYPE = 'application/cloudevents+json';

export interface CloudEvent<Body = EncodedBody> {
  /** With `source`, what tells a duplicate. Every copy of a message must have the same two, and the same times. */
  readonly id: string;
  /** For a service, `sourceOf(service)`. */
  readonly source: string;
  /** In Tercet's own events, the topic. */
  readonly type: string;
  /** `time`, in UTC milliseconds. */
  readonly timeMs?: number;
  /** `tercetdue`: no copy was sent before this. It keeps a long delay from making a message look old. */
  readonly dueMs?: number;
  /** `partitionkey` */
  readonly key?: string;
  /** `correlationid` */
  readonly correlationId?: string;
  /** `causationid` */
  readonly causationId?: string;
  /** `tercetreceipt`: the topic on which the publisher wants a receipt. */
  readonly receiptTopic?: string;
  /** `tercetack`: the record in the message service that the consumer must acknowledge. */
  readonly ackId?: string;
  /** `tercetawaits`: on a resend, whose receipts are missing. */
  readonly awaited?: string;
  /** `tercetresent`: how often the message service has been asked to send it again. */
  readonly resent?: string;
  /** Every other attribute. */
  readonly extensions?: Readonly<Record<string, string>>;
  readonly body?: Body;
}

/** Give its `body` to `decodeBody`. */
export type DecodedEvent = CloudEvent<EncodedBody | ParsedBody>;

const TEXT_EXTENSIONS = [
  ['key', 'partitionkey'],
  ['correlationId', 'correlationid'],
  ['causationId', 'causationid'],
  ['receiptTopic', 'tercetreceipt'],
  ['ackId', 'tercetack'],
  ['awaited', 'tercetawaits'],
  ['resent', 'tercetresent'],
] as const;

const OWN_ATTRIBUTES = new Set<string>([
  ...['specversion', 'id', 'source', 'type', 'time', 'tercetdue', 'datacontenttype', 'data', 'data_base64'],
  ...TEXT_EXTENSIONS.map(([, attribute]) => attribute),
]);

const EXTENSION_NAME = /^[a-z0-9]{1,20}$/;
const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;
/** As some AMQP producers write a time. Fewer digits could be seconds, and more are microseconds. */
const EPOCH_MS = /^\d{12,14}$/;
const SOURCE_PREFIX = 'urn:tercet:';

/** The room that `stampEvent` needs for the times. */
export const STAMP_MAX_BYTES = 80;

export function sourceOf(service: string): string {
  return SOURCE_PREFIX + encodeURIComponent(service);
}

/** Whether another program than Tercet sent an event with this `source`. */
export function isForeign(source: unknown): boolean {
  return typeof source !== 'string' || !source.startsWith(SOURCE_PREFIX);
}

/** Whether `encodeEvent` takes this name in `extensions`. */
function isExtensionName(name: string): boolean {
  return EXTENSION_NAME.test(name) && !OWN_ATTRIBUTES.has(name);
}

/**
 * A JSON body goes into `data` byte for byte, text goes there as a string, and anything else into `data_base64`.
 *
 * @throws `LIMIT_EXCEEDED` past `maxBytes`, `INVALID_ARGUMENT` for a bad extension.
 */
export function encodeEvent(event: CloudEvent, maxBytes = EVENT_MAX_BYTES): Uint8Array {
  const { id, source, type, body, extensions = {} } = event;
  const head: Record<string, unknown> = { specversion: '1.0', id, source, type, ...timesOf(event) };
  for (const [field, attribute] of TEXT_EXTENSIONS) head[attribute] = event[field];
  for (const [name, value] of Object.entries(extensions)) {
    if (!isExtensionName(name)) {
      throw invalid("An extension's name", name, '1 to 20 lower-case letters and digits, and not one that Tercet sets');
    }
    if (typeof value !== 'string') throw invalid(`The extension ${name}`, value, 'a string');
    head[name] = value;
  }
  head.datacontenttype = body?.contentType;
  const bytes = Buffer.from(`${JSON.stringify(head).slice(0, -1)}${body ? dataMember(body) : ''}}`);
  if (bytes.length > maxBytes) throw overLimit('The encoded message', bytes.length, maxBytes, 'bytes');
  return bytes;
}

/** Adds what was not yet known when the event was encoded. `awaited` is left out where it does not fit. */
export function stampEvent(bytes: Uint8Array, stamp: Pick<CloudEvent, 'timeMs' | 'dueMs' | 'awaited'>): Uint8Array {
  const { awaited, ...times } = stamp;
  const members = JSON.stringify({ ...timesOf(times), tercetawaits: awaited }).slice(1);
  const stamped = Buffer.concat([bytes.subarray(0, -1), Buffer.from(`,${members}`)]);
  return awaited !== undefined && stamped.length > EVENT_MAX_BYTES ? stampEvent(bytes, times) : stamped;
}

/** @throws `INVALID_ARGUMENT`, saying what is wrong, if it is not a CloudEvent 1.0. */
export function decodeEvent({ bytes, contentType, attributes, key }: IncomingMessage): DecodedEvent {
  const structured = mediaTypeOf(contentType ?? '') === EVENT_CONTENT_TYPE || attributes?.specversion === undefined;
  const envelope = structured ? parseJson(bytes, 'envelope') : attributes;
  if (typeof envelope !== 'object' || envelope === null) throw undecodable('its envelope is not a JSON object');
  const foreign = isForeign((envelope as { source?: unknown }).source);
  const fields = (structured ? withLargeIntegers(envelope, bytes, foreign) : envelope) as Record<string, unknown>;
  if (fields.specversion !== '1.0') throw undecodable(`its specversion is ${quote(fields.specversion)}, not "1.0"`);

  const event: { -readonly [Field in keyof DecodedEvent]: DecodedEvent[Field] } = {
    id: required(fields, 'id'),
    source: required(fields, 'source'),
    type: required(fields, 'type'),
    timeMs: timestamp(fields, 'time'),
    dueMs: timestamp(fields, 'tercetdue'),
    extensions: otherAttributes(fields),
  };
  for (const [field, attribute] of TEXT_EXTENSIONS) event[field] = text(fields, attribute);
  // An adapter may give a key of its own to a message that Tercet sent without one.
  if (key && foreign) event.key ??= key;
  const dataType = text(fields, 'datacontenttype');
  if (structured) event.body = dataOf(fields, dataType);
  else if (bytes.length > 0) event.body = { contentType: contentType || dataType || JSON_CONTENT_TYPE, bytes };
  if (foreign && event.body && 'bytes' in event.body) event.body = { ...event.body, foreign };
  return event;
}

function timesOf({ timeMs, dueMs }: Pick<CloudEvent, 'timeMs' | 'dueMs'>): object {
  const iso = (ms: number | undefined): string | undefined => (ms === undefined ? ms : new Date(ms).toISOString());
  return { time: iso(timeMs), tercetdue: iso(dueMs) };
}

function dataMember({ contentType, bytes }: EncodedBody): string {
  const mediaType = mediaTypeOf(contentType);
  if (isJsonType(mediaType)) {
    const json = textOf(bytes);
    // Checked, or a body could close the envelope and add attributes of its own.
    if (json !== undefined && isJson(json)) return `,"data":${json}`;
  } else if (mediaType.startsWith('text/')) {
    const plain = textOf(bytes);
    if (plain !== undefined) return `,"data":${JSON.stringify(plain)}`;
  }
  return `,"data_base64":"${toBase64(bytes)}"`;
}

function isJson(json: string): boolean {
  try {
    JSON.parse(json);
    return true;
  } catch {
    return false;
  }
}

function dataOf({ data, data_base64: base64 }: Record<string, unknown>, type?: string): DecodedEvent['body'] {
  if (base64 === undefined || base64 === null) {
    return data === undefined ? undefined : { contentType: type ?? JSON_CONTENT_TYPE, json: data };
  }
  if (typeof base64 !== 'string' || !BASE64.test(base64)) throw undecodable('its data_base64 is not base64');
  return { contentType: type ?? 'application/octet-stream', bytes: Buffer.from(base64, 'base64') };
}

/** The format's other scalar types have a canonical spelling as text. Null means absent. */
function text(fields: Record<string, unknown>, name: string): string | undefined {
  const value = fields[name];
  if (typeof value === 'number' || typeof value === 'bigint' || typeof value === 'boolean') return String(value);
  if (typeof value === 'string') return value || undefined;
  if (value === undefined || value === null) return undefined;
  throw undecodable(`its ${name} is ${quote(value)}, not a string`);
}

function required(fields: Record<string, unknown>, name: string): string {
  const value = text(fields, name);
  if (value === undefined) throw undecodable(`it has no ${name}`);
  return value;
}

function timestamp(fields: Record<string, unknown>, name: string): number | undefined {
  const value = text(fields, name);
  if (value === undefined) return undefined;
  const ms = EPOCH_MS.test(value) ? Number(value) : Date.parse(value);
  if (Number.isNaN(ms)) throw undecodable(`its ${name} is ${quote(value)}, not an RFC 3339 timestamp`);
  return ms;
}

function otherAttributes(fields: Record<string, unknown>): Record<string, string> {
  const isScalar = (value: unknown): boolean => typeof value !== 'object' && value !== undefined;
  const others = Object.entries(fields).filter(([name, value]) => !OWN_ATTRIBUTES.has(name) && isScalar(value));
  return Object.fromEntries(others.map(([name, value]) => [name, String(value)]));
}
