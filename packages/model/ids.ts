import type { Clock, Random } from '../kit/environment.js';
import { DEPTH_MAX } from './limits.js';

const TIME_DIGITS = 12;
const TRANSACTION_ID = /^[0-9a-f]{36}$/;
const IDENTITY = /^[0-9a-f]{16}$/;
const POSITION = new RegExp(`^[1-9][0-9]{0,3}(\\.[1-9][0-9]{0,3}){0,${DEPTH_MAX - 1}}$`);

/** The time comes first so that new rows are neighbours in every index. The other 96 bits are random. */
export function newTransactionId({ clock, random }: { clock: Pick<Clock, 'wallMs'>; random: Random }): string {
  return newIdAt(clock.wallMs(), random);
}

export function newIdAt(wallMs: number, random: Random): string {
  return transactionIdPrefix(wallMs) + random.hex(12);
}

/** Sorts after the ids that were made before `wallMs`, and before all others. */
export function transactionIdPrefix(wallMs: number): string {
  return Math.max(Math.floor(wallMs), 0).toString(16).padStart(TIME_DIGITS, '0');
}

/** The time that an id from `newTransactionId` begins with. */
export function timeOfId(id: string): number {
  return parseInt(id.slice(0, TIME_DIGITS), 16);
}

export function isTransactionId(text: unknown): text is string {
  return typeof text === 'string' && TRANSACTION_ID.test(text);
}

/** Names a log, a participant's database or a stream. */
export function newIdentity(random: Random): string {
  return random.hex(8);
}

export function isIdentity(text: unknown): text is string {
  return typeof text === 'string' && IDENTITY.test(text);
}

/** A position is a path in the call tree: `2.1` is the first step of whatever was the transaction's second. */
export const ROOT_POSITION = '';

export function isPosition(text: unknown): text is string {
  return typeof text === 'string' && POSITION.test(text);
}

export function childPosition(parent: string, ordinal: number): string {
  return parent === ROOT_POSITION ? String(ordinal) : `${parent}.${ordinal}`;
}

export function isBelow(position: string, ancestor: string): boolean {
  return ancestor === ROOT_POSITION || (position.startsWith(ancestor) && position[ancestor.length] === '.');
}
