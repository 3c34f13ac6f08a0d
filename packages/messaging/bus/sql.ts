// What the bus's tables share in building statements and in storing values.
import { hash } from 'node:crypto';
import { asBuffer } from '../../kit/bytes.js';

export function marks(values: readonly unknown[]): string {
  return `(?${', ?'.repeat(values.length - 1)})`;
}

/** Fits any text to an index, and keeps it from the database's collation. */
export function digestOf(...parts: string[]): string {
  return hash('sha256', JSON.stringify(parts), 'base64url').slice(0, 32);
}

/** Users' text is stored as bytes, which no character set can change or refuse. */
export function packJson(value: unknown): Uint8Array {
  return Buffer.from(JSON.stringify(value));
}

export function unpackJson<T>(column: unknown): T {
  return JSON.parse(asBuffer(column as Uint8Array).toString()) as T;
}
