import { overLimit, quote } from '../../kit/checks.js';
import type { Codec } from '../../model/codec/codec.js';
import type { Random } from '../../kit/environment.js';
import { type ErrorCode, hasCode, TercetError } from '../../kit/errors.js';
import { PAYLOAD_MAX_BYTES } from '../../model/limits.js';
import { isEncrypted, keyNameOf } from '../../model/codec/sealed-payload.js';
import { type EncryptionOptions, type Key, keysOf } from './encryption.js';

/** The way of every value, and every digest of one, into a transaction's log and out of it. */
export class Payloads {
  readonly #codec: Codec;
  readonly #random: Random;
  readonly #keys: readonly Key[];
  readonly #sealer: Key | undefined;

  constructor(codec: Codec, encryption: EncryptionOptions | undefined, random: Random) {
    this.#codec = codec;
    this.#random = random;
    this.#keys = encryption === undefined ? [] : keysOf(encryption);
    this.#sealer = encryption?.seal === false ? undefined : this.#keys[0];
  }

  /** Those that it can open with, if it has any. */
  get keyNames(): string[] | undefined {
    return this.#keys.length > 0 ? this.#keys.map(({ name }) => name) : undefined;
  }

  encode(value: unknown, what: string, sealer = this.#sealer): Uint8Array {
    return this.seal(this.#codec.encode(value, what), what, sealer);
  }

  /** For what the codec has encoded already. */
  seal(clear: Uint8Array, what: string, sealer = this.#sealer): Uint8Array {
    const payload = sealer?.seal(clear, this.#random) ?? clear;
    if (payload.length <= PAYLOAD_MAX_BYTES) return payload;
    throw overLimit(`Once encrypted, the payload with ${what}`, payload.length, PAYLOAD_MAX_BYTES, 'bytes');
  }

  /** The value sealed with each key in turn, for readers that may have only a later one. If it does not seal, once. */
  encodeWithEachKey(value: unknown, what: string): Uint8Array[] {
    return this.#sealer ? this.#keys.map((key) => this.encode(value, what, key)) : [this.encode(value, what)];
  }

  decode(payload: Uint8Array): unknown {
    return this.#codec.decode(this.open(payload));
  }

  /** @throws `INVALID_ARGUMENT`, naming the key, if that is missing or wrong. */
  open(payload: Uint8Array): Uint8Array {
    if (!isEncrypted(payload)) return payload;
    const name = keyNameOf(payload);
    const key = this.#keys.find((candidate) => candidate.name === name);
    if (key) return key.open(payload);
    const message = `This payload is encrypted with the key ${quote(name)}, which this instance lacks. Add it to encryption.keys.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }

  /**
   * Makes a request that the coordinator compares with an earlier one by a digest. That one may date from before a
   * rotation, before encryption or, with one of the `former` digests, before a rename. So a `CONFLICT`, which stores
   * nothing, stands only if every form of it meets one.
   */
  withDigest<Digest extends string | undefined, T>(
    digest: Digest,
    ask: (digest: Digest) => Promise<T>,
    former: readonly string[] = [],
  ): Promise<T> {
    if (digest === undefined || this.#keys.length + former.length === 0) return ask(digest);
    const keys = [...new Set([this.#sealer, ...this.#keys, undefined])];
    const forms = [digest, ...former].flatMap((each) => keys.map((key) => (key?.hide(each) ?? each) as Digest));
    return askWithEach(forms, 'CONFLICT', ask);
  }
}

/** Goes on to the next form only after the refusal, which must have had no effect. If all meet it, the first stands. */
export async function askWithEach<Form, T>(
  forms: readonly Form[],
  refusal: ErrorCode,
  ask: (form: Form) => Promise<T>,
): Promise<T> {
  let first: unknown;
  for (const form of forms) {
    try {
      return await ask(form);
    } catch (error) {
      if (!hasCode(error, refusal)) throw error;
      first ??= error;
    }
  }
  throw first;
}
