// Arguments, results and bodies, as an operator is shown them.
import type { Payload } from '../../admin-api/contract.js';
import { FORMAT_VERSION } from '../../model/codec/format.js';
import { textOf } from '../../model/message/body.js';
import { isEncrypted } from '../../model/codec/sealed-payload.js';

/** A few screens. */
const SHOWN_MAX_CHARS = 8_000;

export interface Showing {
  readonly redact: boolean;
  /** Otherwise only the start of a long one. */
  readonly whole?: boolean;
}

/** A value in the codec's format, which after its first byte is JSON. Nothing is decoded, so no class is needed. */
export function readableText(base64: string): string | undefined {
  const bytes = Buffer.from(base64, 'base64');
  return bytes[0] === FORMAT_VERSION ? textOf(bytes.subarray(1)) : undefined;
}

export function shownValue(base64: string, showing: Showing): Payload {
  return shown(Buffer.from(base64, 'base64'), showing, () => readableText(base64));
}

export function shownBody(bytes: Uint8Array, showing: Showing): Payload {
  return shown(bytes, showing, () => textOf(bytes));
}

function shown(payload: Uint8Array, { redact, whole }: Showing, read: () => string | undefined): Payload {
  const bytes = payload.length;
  if (isEncrypted(payload)) return { form: 'encrypted', bytes };
  if (redact) return { form: 'redacted', bytes };
  const text = bytes === 0 ? '' : read();
  if (text === undefined) return { form: 'binary', bytes };
  // The cut may have split a surrogate pair.
  const start = whole ? text : text.slice(0, SHOWN_MAX_CHARS).replace(/\p{Cs}$/u, '');
  return { form: 'readable', text: start, truncated: start.length < text.length, bytes };
}
