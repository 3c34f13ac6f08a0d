// A message of the message service, as a pure state machine. A change that has nothing to do returns its input.
import { quote, shorten } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import type { MESSAGE_STATES } from './states.js';

/** Their names must fit in a column of 64 KiB, twice over. */
const RECIPIENTS_NOTED_MAX = 256;

/** A check-back that kills its process leaves those beside it unanswered too, so only silence alone is blamed. */
const ASKED_ALONE_AT_SILENCES = 2;
const BLAMED_PAST_SILENCES = 5;

/** Where a message stands in the message service. A `dead` one is kept, and can be resent. */
export type MessageState = (typeof MESSAGE_STATES)[number];

/** What a producer says about a message. It never changes. */
export interface MessageHead {
  readonly id: string;
  /** The service that is asked in a check-back. */
  readonly producer: string;
  /** If given, only an instance on the database with this identity may answer a check-back. */
  readonly database?: string;
  readonly queue: string;
  /** The body's media type. */
  readonly dataType: string;
  readonly businessType?: string;
  readonly businessKey?: string;
  readonly fields: Readonly<Record<string, string>>;
}

export interface MessageContent extends MessageHead {
  readonly body: Uint8Array;
}

export interface MessageProgress {
  readonly state: MessageState;
  readonly sendCount: number;
  readonly checkCount: number;
  /** Why it is still prepared or unsent, or why it is dead. */
  readonly lastError?: string;
  /** When it is next checked or sent or, in any other state, when it entered that state. */
  readonly dueMs: number;
  readonly version: number;
  readonly createdMs: number;
  readonly updatedMs: number;
}

export interface MessageSummary extends MessageHead, MessageProgress {}

export interface MessageDetail extends MessageSummary, MessageContent {}

export interface MessageRecord extends MessageSummary {
  /** Of the head and the body, to tell a repeat from another message with the same id. */
  readonly digest: string;
  readonly bodyBytes: number;
  /** The sends since it was confirmed or resent on request, which is its place in the schedule. */
  readonly roundSends: number;
  /** The sends in a row that no queue took or, while it is prepared, the check-backs in a row that had no answer. */
  readonly failures: number;
  /** No consumer has had a copy before this. */
  readonly firstSentMs?: number;
  /** On the coordinator's queues, the subscribers at each send. Absent if they were too many, or an earlier release sent it. */
  readonly sentTo?: readonly string[];
  /** The consumers that named themselves when they acknowledged it. */
  readonly handledBy?: readonly string[];
  /** The subscribers from whose queues an operator took back every copy, since it was last resent. */
  readonly withdrawnFrom?: readonly string[];
  /** How often it was resent on request. Its copies say so, and an inbox that had given it up then runs it again. */
  readonly resends?: number;
  /**
   * Its row cannot be read whole, so its database, media type, fields and counts here are stand-ins. It is never sent
   * or checked, and a write changes only its state and due time, so that the row can still be restored.
   */
  readonly damaged?: true;
}

export const DAMAGED =
  'Its row in the log is damaged, so it is neither sent nor checked. Restore the columns details and fields of ' +
  'tercet_message from a backup, or delete the message and have its producer send it again with the same id.';

export function refuseIfDamaged({ id, damaged }: MessageRecord): void {
  if (damaged) throw new TercetError('CONFLICT', `Message ${quote(id)} cannot be used. ${DAMAGED}`);
}

export function confirm(record: MessageRecord, nowMs: number): MessageRecord {
  if (record.state === 'discarded') throw refusal(record, 'confirmed', 'Prepare a new one, with a new id.');
  return record.state === 'prepared' ? enter(record, 'sending', nowMs) : record;
}

export function discard(record: MessageRecord, nowMs: number): MessageRecord {
  if (record.state === 'discarded') return record;
  if (record.state !== 'prepared') throw refusal(record, 'discarded', 'Consumers may have it already.');
  return enter(record, 'discarded', nowMs);
}

export function acknowledge(record: MessageRecord, nowMs: number, service?: string): MessageRecord {
  refuseUnlessConfirmed(record, 'acknowledged');
  const { handledBy = [] } = record;
  const isNews = service !== undefined && !handledBy.includes(service) && handledBy.length < RECIPIENTS_NOTED_MAX;
  const noted = isNews ? { ...record, handledBy: [...handledBy, service] } : record;
  return record.state === 'acknowledged' ? noted : enter(noted, 'acknowledged', nowMs);
}

/** Starts the schedule again. An acknowledgement is final, so that a repeat of this request cannot undo it. */
export function resend(record: MessageRecord, nowMs: number): MessageRecord {
  refuseUnlessConfirmed(record, 'resent');
  if (record.state === 'acknowledged') return record;
  refuseIfDamaged(record);
  return enter({ ...record, resends: (record.resends ?? 0) + 1, withdrawnFrom: undefined }, 'sending', nowMs);
}

/** A withdrawn subscriber has not handled it, so the two lists together are no longer than `sentTo`. */
export function noteWithdrawn(record: MessageRecord, services: readonly string[]): MessageRecord {
  if (record.state !== 'dead' || services.length === 0) return record;
  return { ...record, withdrawnFrom: [...new Set([...(record.withdrawnFrom ?? []), ...services])] };
}

/** A prepared message cannot die, since a resend would then send what was never confirmed. */
export function markDead(record: MessageRecord, nowMs: number): MessageRecord {
  if (record.state === 'dead') return record;
  if (record.state !== 'sending') throw refusal(record, 'marked dead', 'Only one that is sending can.');
  return enter(record, 'dead', nowMs, 'It was marked dead on request.');
}

export function isAskedAlone({ failures }: MessageRecord): boolean {
  return failures >= ASKED_ALONE_AT_SILENCES;
}

/** Whether its check-back seems to kill the producer. The latest is counted as it begins, and may yet be answered. */
export function isBlamed({ failures }: MessageRecord): boolean {
  return failures > BLAMED_PAST_SILENCES;
}

/** The next check is set before the producer is asked, so that silence needs no further write. */
export function beginCheck(
  record: MessageRecord,
  nowMs: number,
  delayMs: (begun: MessageRecord) => number,
): MessageRecord {
  if (record.state !== 'prepared' || record.dueMs > nowMs) return record;
  const begun = { ...record, checkCount: record.checkCount + 1, failures: record.failures + 1 };
  const lastError = isBlamed(begun)
    ? `It is stuck: its check-back seems to kill the producer, which has not answered ${record.failures} times in a row, even when asked about nothing else. Look in the producer's logs for a crash or a lack of memory. It is asked again slowly, and alone.`
    : (record.lastError ?? 'The producer was asked in a check-back, and has not answered.');
  return { ...begun, dueMs: nowMs + delayMs(begun), lastError };
}

export function noteUnknown(record: MessageRecord, reason: string): MessageRecord {
  const lastError = shorten(reason);
  return record.state === 'prepared' && (record.lastError !== lastError || record.failures > 0)
    ? { ...record, lastError, failures: 0 }
    : record;
}

/** Counts a send before it is made, so that one that goes well needs no further write. */
export function beginSend(
  record: MessageRecord,
  nowMs: number,
  sendsMax: number,
  delayMs: (sends: number) => number,
  subscribers?: readonly string[],
): MessageRecord {
  if (record.state !== 'sending' || record.dueMs > nowMs) return record;
  if (record.damaged) return enter(record, 'dead', nowMs, DAMAGED);
  if (record.roundSends >= sendsMax) {
    return enter(record, 'dead', nowMs, `No consumer acknowledged it, after ${record.roundSends} sends.`);
  }
  const roundSends = record.roundSends + 1;
  const dueMs = nowMs + delayMs(roundSends);
  const { sendCount, firstSentMs = nowMs } = record;
  const counts = { sendCount: sendCount + 1, roundSends, failures: 0 };
  const sentTo = subscribers ? recipientsOf(record, subscribers) : record.sentTo;
  return { ...record, ...counts, sentTo, dueMs, firstSentMs, lastError: undefined };
}

function recipientsOf({ sentTo = [] }: MessageRecord, subscribers: readonly string[]): string[] | undefined {
  const all = [...new Set([...sentTo, ...subscribers])];
  return all.length <= RECIPIENTS_NOTED_MAX ? all : undefined;
}

export interface UnmadeSend {
  /** The record just before `beginSend`. */
  readonly before: MessageRecord;
  /** False if it is certain that no queue has it. */
  readonly mayHaveArrived: boolean;
  readonly reason: string;
  readonly dueMs: number;
}

/** Takes back a send, unless more has happened since. A message that no queue took gets no closer to being dead. */
export function undoSend(record: MessageRecord, { before, mayHaveArrived, reason, dueMs }: UnmadeSend): MessageRecord {
  if (record.version !== before.version + 1 || record.state !== 'sending' || record.roundSends === 0) return record;
  const { firstSentMs } = mayHaveArrived ? record : before;
  const counts = { sendCount: record.sendCount - 1, roundSends: record.roundSends - 1, failures: before.failures + 1 };
  return { ...record, ...counts, firstSentMs, dueMs, lastError: shorten(reason) };
}

export function messageSummaryOf(record: MessageRecord): MessageSummary {
  const { digest, bodyBytes, roundSends, failures, firstSentMs, damaged, ...rest } = record;
  const { sentTo, handledBy, withdrawnFrom, resends, ...summary } = rest;
  return summary;
}

function enter(record: MessageRecord, state: MessageState, nowMs: number, lastError?: string): MessageRecord {
  return { ...record, state, dueMs: nowMs, roundSends: 0, failures: 0, lastError };
}

function refuseUnlessConfirmed(record: MessageRecord, done: string): void {
  if (record.state === 'prepared') throw refusal(record, done, 'Confirm it first.');
  if (record.state === 'discarded') throw refusal(record, done, 'It was never sent.');
}

function refusal({ id, state }: MessageRecord, done: string, advice: string): TercetError {
  return new TercetError('CONFLICT', `Message ${quote(id)} is ${state}, so it cannot be ${done}. ${advice}`);
}
