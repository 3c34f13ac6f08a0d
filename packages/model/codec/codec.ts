import { Buffer } from 'node:buffer';
import { hash } from 'node:crypto';
import { quote } from '../../kit/checks.js';
import type { ValueClass } from './format.js';
import { Reader } from './reader.js';
import { Writer } from './writer.js';
import { TercetError } from '../../kit/errors.js';

export type { ValueClass };

const DIGEST_BYTES = 16;
const BUILT_IN_TYPES: readonly unknown[] = [Object, Array, Date, Map, Set, Buffer, Uint8Array];

/**
 * Turns arguments and results into payloads and back, so that values arrive as they left. An object that is reached
 * twice arrives as two equal objects, and properties that are not enumerable are no part of a value.
 */
export class Codec {
  private readonly classesByPrototype = new Map<unknown, ValueClass>();
  private readonly reader: Reader;

  /** @param takesDataClasses writes an instance of a class that has only fields as a plain object */
  constructor(
    classes: readonly ValueClass[] = [],
    private readonly takesDataClasses = false,
  ) {
    const isList: boolean = Array.isArray(classes);
    if (!isList) throw badClasses('it must be an array');
    const classesByName = new Map<string, ValueClass>();
    for (const [index, entry] of classes.entries()) {
      if (!isValueClass(entry)) throw badClasses(`entry ${index} must have a name, a type, encode and decode`);
      const { name, type } = entry;
      if (BUILT_IN_TYPES.includes(type)) throw badClasses(`the type of ${quote(name)} is built in, so leave it out`);
      if (classesByName.has(name) || this.classesByPrototype.has(type.prototype)) {
        throw badClasses(`${quote(name)} repeats the name or the type of an earlier entry, so leave one out`);
      }
      classesByName.set(name, entry);
      this.classesByPrototype.set(type.prototype, entry);
    }
    this.reader = new Reader(classesByName);
  }

  /**
   * @param what Completes "Cannot encode ...", as in "the arguments of debit".
   * @throws `INVALID_ARGUMENT` for a value that would not arrive as it left, `LIMIT_EXCEEDED` for one too deep or large.
   */
  encode(value: unknown, what: string): Uint8Array {
    return Buffer.from(new Writer(this.classesByPrototype, this.takesDataClasses, what, 'original').payload(value));
  }

  /** Whether its class, or one that it extends, is registered. */
  isRegistered(value: object): boolean {
    return [...this.classesByPrototype.keys()].some((prototype) =>
      Object.prototype.isPrototypeOf.call(prototype, value),
    );
  }

  /** @throws `INVALID_ARGUMENT` for bad bytes, an unknown version or an unregistered class. */
  decode(bytes: Uint8Array): unknown {
    return this.reader.payload(bytes);
  }

  /** The same for equal values, whatever the order of their objects' keys. Refuses what `encode` refuses. */
  digest(value: unknown, what: string): string {
    const canonical = new Writer(this.classesByPrototype, this.takesDataClasses, what, 'sorted').payload(value);
    return hash('sha256', canonical, 'buffer').toString('base64url', 0, DIGEST_BYTES);
  }
}

function isValueClass(entry: unknown): boolean {
  const { name, type, encode, decode } = (entry ?? {}) as Record<keyof ValueClass, unknown>;
  const isClass = typeof type === 'function' && typeof type.prototype === 'object';
  return typeof name === 'string' && name !== '' && isClass && [encode, decode].every((f) => typeof f === 'function');
}

function badClasses(problem: string): TercetError {
  return new TercetError('INVALID_ARGUMENT', `The \`classes\` option is wrong: ${problem}.`);
}
