/*
 * A payload that a participant encrypted. It is stored in logs and barrier rows, so it never changes.
 *
 *   0x02 | length of the key's name (1 byte) | the name, in ASCII | salt (16) | nonce (12) | ciphertext | tag (16)
 *
 * The cipher is AES-256-GCM, over a whole payload of version 1, with all that precedes the ciphertext as additional
 * data. Its key is the HMAC-SHA-256, under the named key, of "tercet payload " and the salt.
 */
export const SEALED_VERSION = 2;

/** In one service. A real conflict costs one request for each key. */
export const ENCRYPTION_KEYS_MAX = 16;

/** Whether only a participant with the key can read it. */
export function isEncrypted(payload: Uint8Array): boolean {
  return payload[0] === SEALED_VERSION;
}

export function keyNameOf(sealed: Uint8Array): string {
  return String.fromCharCode(...sealed.subarray(2, 2 + (sealed[1] ?? 0)));
}
