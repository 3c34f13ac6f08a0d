import { undecodable } from '../../core/messaging/body.js';
import { type DecodedEvent, decodeEvent } from '../../core/messaging/event.js';
import type { IncomingMessage } from '../../core/messaging/transport.js';
import type { Row } from '../queue/table.js';
import { unpackJson } from '../sql.js';

/** Twice this, as MySQL's driver escapes it, still fits the smallest common packet limit of 16 MiB. */
export const INCOMING_MAX_BYTES = 4 * 1024 * 1024;

/** The `details` column of the inbox: what came with the bytes. */
export interface InboxDetails extends Omit<IncomingMessage, 'bytes'> {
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
