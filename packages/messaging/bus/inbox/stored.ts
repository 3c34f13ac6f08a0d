import { undecodable } from '../../../model/message/body.js';
import { type DecodedEvent, decodeEvent } from '../../../model/message/event.js';
import type { IncomingMessage } from '../../../model/message/transport.js';
import type { Row } from '../queue/table.js';
import { digestOf, packJson, unpackJson } from '../sql.js';

/** Twice this, as MySQL's driver escapes it, still fits the smallest common packet limit of 16 MiB. */
export const INCOMING_MAX_BYTES = 4 * 1024 * 1024;

/** SQL finds the publisher by its place in `details`, where it comes first. Two with equal digests only share an order. */
export const PUBLISHER_START = '{"publisher":"';
const PUBLISHER_CHARS = 12;
export const PUBLISHER_END = PUBLISHER_START.length + PUBLISHER_CHARS;

/** What has befallen a message that is not yet handled. The times are the database's. */
export interface History {
  readonly failingSinceMs?: number;
  /** When an instance that could not read it first left it to the others. */
  readonly unreadSinceMs?: number;
  /** The runs in a row that it began alone, and that its process is not known to have survived. At 0 it is a suspect. */
  readonly loneRuns?: number;
  /** The latest of the message service's resends that has revived it. No fresh start clears this. */
  readonly resent?: number;
}

export const NO_HISTORY: History = { failingSinceMs: undefined, unreadSinceMs: undefined, loneRuns: undefined };

/** The `details` column of the inbox: what came with the bytes, and what has been noted since. */
export interface InboxDetails extends Omit<IncomingMessage, 'bytes'>, History {
  /** The size of a message that was too large to keep whole. */
  readonly cutFromBytes?: number;
}

export function decodeIncoming(details: InboxDetails, bytes: Uint8Array): DecodedEvent {
  if (details.cutFromBytes === undefined) return decodeEvent({ ...details, bytes });
  throw undecodable(`it is ${details.cutFromBytes} bytes, and the limit is ${INCOMING_MAX_BYTES}`);
}

export function decodeStored({ details, event }: Row): DecodedEvent {
  return decodeIncoming(unpackJson(details), event as Uint8Array);
}

export function packKeyed(details: InboxDetails, source: string): Uint8Array {
  return packJson({ publisher: digestOf(source).slice(0, PUBLISHER_CHARS), ...details });
}

export function historyOf(row: Row): History {
  return detailsOf(row) ?? {};
}

/** The row's `details` after the change. Damaged ones are kept as they are. */
export function withHistory(row: Row, change: History): Uint8Array | null {
  const details = detailsOf(row);
  return details ? packJson({ ...details, ...change }) : (row.details as Uint8Array | null);
}

/** `undefined` if they are damaged, which `decodeStored` reports. */
export function detailsOf({ details }: Row): InboxDetails | undefined {
  try {
    return unpackJson<InboxDetails | null>(details) ?? undefined;
  } catch {
    return undefined;
  }
}
