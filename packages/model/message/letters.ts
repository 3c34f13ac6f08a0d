// What a service tells the coordinator of the messages that are in trouble in its own tables, and what it is told back.
import { checkInteger, invalid, overLimit } from '../../kit/checks.js';
import type { BatchLimit } from '../../kit/batches.js';
import { NO_DEADLINE_MS } from '../limits.js';

/** `unsent` is in the outbox, and the other two in the inbox. */
export const LETTER_STATES = ['dead', 'failing', 'unsent'] as const;
export type LetterState = (typeof LETTER_STATES)[number];

/** A report lists the oldest of each state, and only counts the rest. */
export const LETTERS_LISTED: Readonly<Record<LetterState, number>> = { dead: 1_000, failing: 100, unsent: 100 };
export const REPORT_LIMIT = { maxCount: 1_200, maxBytes: 1024 * 1024 } satisfies BatchLimit;
export const ORDERS_AT_ONCE = 100;

/** Generous for a letter's numbers and framing. */
const LETTER_OVERHEAD_BYTES = 100;

/** Times are by the service's database. */
export interface Letter {
  /** Names it in its table. */
  readonly ref: string;
  readonly state: LetterState;
  readonly topic: string;
  /** These three are absent if its envelope has none, or cannot be read. */
  readonly messageId?: string;
  readonly key?: string;
  readonly businessKey?: string;
  readonly error: string;
  readonly failures: number;
  /** When it died or, in another state, arrived. */
  readonly sinceMs: number;
  /** How many later messages of its key wait for it. */
  readonly behind: number;
}

export interface LetterCount {
  readonly state: LetterState;
  readonly topic: string;
  readonly count: number;
  /** The latest `sinceMs` among them. */
  readonly latestMs: number;
}

export interface LetterReport {
  readonly letters: readonly Letter[];
  readonly counts: readonly LetterCount[];
}

/** A letter must match all that are given. */
export interface LetterFilter {
  readonly topic?: string;
  /** Its key or its business key. */
  readonly key?: string;
  readonly messageId?: string;
  readonly ref?: string;
}

/** It is harmless to carry out twice, since a message that dies again does so after `diedByMs`. */
export interface LetterOrder extends LetterFilter {
  readonly orderId: string;
  readonly discard: boolean;
  readonly diedByMs: number;
}

export function matches(filter: LetterFilter, letter: Partial<Letter>): boolean {
  const { key } = filter;
  return (
    (key === undefined || key === letter.key || key === letter.businessKey) &&
    (['topic', 'messageId', 'ref'] as const).every((name) => (filter[name] ?? letter[name]) === letter[name])
  );
}

/** One that is only failing must be named by its ref. */
export function covers(order: LetterOrder, letter: Letter): boolean {
  const isMeant =
    letter.state === 'dead' ? letter.sinceMs <= order.diedByMs : letter.state === 'failing' && order.ref !== undefined;
  return isMeant && matches(order, letter);
}

export function bulkOfLetter({ ref, topic, messageId = '', key = '', businessKey = '', error }: Letter): number {
  return LETTER_OVERHEAD_BYTES + Buffer.byteLength(ref + topic + messageId + key + businessKey + error);
}

export function bulkOfReport({ letters, counts }: LetterReport): number {
  const ofCounts = counts.reduce((sum, { topic }) => sum + LETTER_OVERHEAD_BYTES + topic.length, 0);
  return letters.reduce((sum, letter) => sum + bulkOfLetter(letter), ofCounts);
}

export function checkReport(report: LetterReport): void {
  const { letters, counts } = report;
  for (const { length } of [letters, counts]) checkInteger('The length of a report', length, 0, REPORT_LIMIT.maxCount);
  const [bytes, maxBytes] = [bulkOfReport(report), 2 * REPORT_LIMIT.maxBytes];
  if (bytes > maxBytes) throw overLimit('The report', bytes, maxBytes, 'bytes');
  for (const { state } of [...letters, ...counts]) {
    if (!LETTER_STATES.includes(state)) throw invalid("A letter's state", state, `one of ${LETTER_STATES.join(', ')}`);
  }
  const numbers = [
    ...letters.flatMap(({ failures, sinceMs, behind }) => [failures, sinceMs, behind]),
    ...counts.flatMap(({ count, latestMs }) => [count, latestMs]),
  ];
  for (const each of numbers) checkInteger('Each count and time in a report', each, 0, NO_DEADLINE_MS);
}
