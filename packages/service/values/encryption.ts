// The keys of one service, and the format of core/sealed-payload.ts.
import { createCipheriv, createDecipheriv, createHmac, createSecretKey, type KeyObject } from 'node:crypto';
import { checkInteger, quote } from '../../kit/checks.js';
import type { Random } from '../../kit/environment.js';
import { TercetError } from '../../kit/errors.js';
import { ENCRYPTION_KEYS_MAX, SEALED_VERSION } from '../../model/codec/sealed-payload.js';
import { checkFlag } from '../options.js';

/** One of a service's keys for AES-256-GCM. */
export interface EncryptionKey {
  /** 1 to 32 letters, digits, dots, dashes and underscores. It is stored, in the clear, with all that the key seals. */
  name: string;
  /** 32 random bytes, or their base64, as from `openssl rand -base64 32`. */
  key: Uint8Array | string;
}

/**
 * Keeps arguments, stored results, and sagas' inputs, results and signals from the log, with AES-256-GCM, and keys
 * their digests. It does not hide transactions' keys, names, the texts of errors, sizes, which requests are equal, or
 * messages. All the services of a saga, and those that signal it, need the same keys. What was stored in the clear
 * still opens. Work whose key is missing fails with the key's name, and is retried.
 */
export interface EncryptionOptions {
  /**
   * The first seals, and any opens. To rotate, add the new key last on every instance, and then move it first. Drop
   * the old one when the log no longer holds a transaction from before.
   */
  keys: readonly EncryptionKey[];
  /** `false` opens but does not seal. Deploy it first when turning encryption on or off under load. Default true. */
  seal?: boolean;
}

const KEY_NAME = /^[\w.-]{1,32}$/;
const KEY_BASE64 = /^[\w+/-]{43}=?$/;
const CIPHER = 'aes-256-gcm';
const KEY_BYTES = 32;
const SALT_BYTES = 16;
const NONCE_BYTES = 12;
const TAG_BYTES = 16;
const DIGEST_BYTES = 16;

export class Key {
  readonly name: string;
  readonly #secret: KeyObject;

  constructor(name: string, secret: Uint8Array) {
    this.name = name;
    this.#secret = createSecretKey(secret);
  }

  seal(clear: Uint8Array, random: Random): Uint8Array {
    const head = Buffer.concat([
      Uint8Array.of(SEALED_VERSION, this.name.length),
      Buffer.from(this.name),
      Buffer.from(random.hex(SALT_BYTES + NONCE_BYTES), 'hex'),
    ]);
    const cipher = createCipheriv(CIPHER, ...this.#keyAndNonce(head)).setAAD(head);
    return Buffer.concat([head, cipher.update(clear), cipher.final(), cipher.getAuthTag()]);
  }

  open(sealed: Uint8Array): Uint8Array {
    const head = sealed.subarray(0, 2 + this.name.length + SALT_BYTES + NONCE_BYTES);
    try {
      const decipher = createDecipheriv(CIPHER, ...this.#keyAndNonce(head), { authTagLength: TAG_BYTES });
      decipher.setAAD(head).setAuthTag(sealed.subarray(-TAG_BYTES));
      return Buffer.concat([decipher.update(sealed.subarray(head.length, -TAG_BYTES)), decipher.final()]);
    } catch (cause) {
      const message = `The encryption key ${quote(this.name)} does not open this payload. Check that the name stands for the same key everywhere; if it does, the payload was altered.`;
      throw new TercetError('INVALID_ARGUMENT', message, { cause });
    }
  }

  /** A plain digest of a card number or an amount can be reversed by trying them all. */
  hide(digest: string): string {
    return this.#derive('tercet digest ', digest).toString('base64url', 0, DIGEST_BYTES);
  }

  /** A key for each payload, since random nonces wear one out after 2^32 uses, which a busy log reaches in days. */
  #keyAndNonce(head: Uint8Array): [Uint8Array, Uint8Array] {
    const salt = head.subarray(-SALT_BYTES - NONCE_BYTES, -NONCE_BYTES);
    return [this.#derive('tercet payload ', salt), head.subarray(-NONCE_BYTES)];
  }

  #derive(purpose: string, from: Uint8Array | string): Buffer {
    return createHmac('sha256', this.#secret).update(purpose).update(from).digest();
  }
}

/** No message quotes what was given, which may be a key in the wrong place. */
export function keysOf(options: EncryptionOptions): Key[] {
  const { keys: given, seal, ...others } = Object(options) as EncryptionOptions;
  const isList: boolean = Array.isArray(given);
  if (!isList || Object.keys(others).length > 0) throw bad('it must be { keys: [{ name, key }] }, and may have seal');
  checkFlag('encryption.seal', seal);
  checkInteger('The number of encryption keys', given.length, 1, ENCRYPTION_KEYS_MAX);
  const keys: Key[] = [];
  for (const [index, entry] of given.entries()) {
    const { name, key } = Object(entry) as EncryptionKey;
    if (typeof name !== 'string' || !KEY_NAME.test(name)) {
      throw bad(`the name of key ${index} must be 1 to 32 letters, digits, dots, dashes and underscores`);
    }
    if (keys.some((earlier) => earlier.name === name)) throw bad(`key ${index} repeats the name of an earlier one`);
    const secret = typeof key === 'string' && KEY_BASE64.test(key.trim()) ? Buffer.from(key.trim(), 'base64') : key;
    if (!(secret instanceof Uint8Array) || secret.length !== KEY_BYTES) {
      throw bad(`key ${index} must be ${KEY_BYTES} bytes or their base64, as from "openssl rand -base64 32"`);
    }
    keys.push(new Key(name, secret));
  }
  return keys;
}

function bad(problem: string): TercetError {
  return new TercetError('INVALID_ARGUMENT', `The \`encryption\` option is wrong: ${problem}.`);
}
