// What every implementation of the log agrees on about the values that it stores.
import { TercetError } from '../../kit/errors.js';
import { isTransactionId } from '../../model/ids.js';
import { KEY_MAX_BYTES, NAME_MAX_CHARS } from '../../model/limits.js';
import { type Status, STATUSES, type TransactionSummary } from '../../model/rpc/index.js';
import type { LogWrite } from './port.js';

export const FINISHED: readonly Status[] = ['confirmed', 'cancelled'];
export const UNFINISHED: readonly Status[] = STATUSES.filter((status) => !FINISHED.includes(status));

export const QUEUE_MAX_CHARS = 255;

/** A batch stamps its rows with a random one of these, by which it can tell which of its writes were made. */
export const WRITER_STAMPS = 2 ** 48 - 1;

const PRINTABLE_ASCII = /^[ -~]*$/;
const LONE_SURROGATE = /\p{Surrogate}/u;

export function isPrintable(text: string, maxChars: number): boolean {
  return text.length <= maxChars && PRINTABLE_ASCII.test(text);
}

/** A lone surrogate has no UTF-8 form, so two keys that differ only in one would be stored as the same. */
export function isStorableKey(service: string, key: string): boolean {
  return isPrintable(service, NAME_MAX_CHARS) && Buffer.byteLength(key) <= KEY_MAX_BYTES && !LONE_SURROGATE.test(key);
}

/** Bytes, so that no collation can equate two keys. A service has no NUL, so the last NUL is the separator. */
export function heldKey(service: string, key: string): Buffer {
  return Buffer.from(`${key}\0${service}`);
}

/** The key that a write claims. */
export function claimedKey({ version, origin }: LogWrite): Buffer | undefined {
  return version === 1 && origin?.key !== undefined ? heldKey(origin.service, origin.key) : undefined;
}

/** Times are stored as whole milliseconds. Rounding up makes nothing due early. */
export function wholeMs(ms: number): number {
  if (Number.isNaN(Number(ms))) throw new TercetError('INVALID_ARGUMENT', 'A time in the log must be a number.');
  return Math.max(Math.min(Math.ceil(ms), Number.MAX_SAFE_INTEGER), Number.MIN_SAFE_INTEGER);
}

export const SUMMARY_COLUMNS = 'id, kind, service, given_key, status, stuck, created_ms';

export interface SummaryRow {
  id: string;
  kind: string;
  service: string;
  given_key: Buffer | null;
  status: Status;
  stuck: number;
  created_ms: number | string;
}

export function summaryOfRow(row: SummaryRow): TransactionSummary {
  return {
    transactionId: row.id,
    kind: row.kind,
    service: row.service,
    ...(row.given_key && { key: row.given_key.toString() }),
    status: row.status,
    stuck: row.stuck === 1,
    createdMs: Number(row.created_ms),
  };
}

/** Refuses, before any effect, what a database would cut, change or refuse in its own way. */
export function checkWrites(writes: readonly LogWrite[]): void {
  for (const write of writes) {
    const fault = faultIn(write);
    if (fault) throw new TercetError('INVALID_ARGUMENT', `The log cannot store this transaction: ${fault}.`);
  }
}

function faultIn({ id, version, delta, status, dueMs, origin, queues }: LogWrite): string | undefined {
  if (!isTransactionId(id)) return 'its id must be 36 lower-case hex digits';
  if (!Number.isSafeInteger(version) || version < 1) return 'its version must be a whole number from 1';
  if (!STATUSES.includes(status)) return `its status must be one of ${STATUSES.join(', ')}`;
  // So a purge has no deltas to look for.
  if (delta !== undefined && FINISHED.includes(status)) return 'once finished, it must be whole in its row';
  if ([dueMs, origin?.createdMs].some(Number.isNaN) || queues?.some((entry) => Number.isNaN(entry.dueMs))) {
    return 'its times must be numbers';
  }
  if (queues?.some(({ queue }) => !isPrintable(queue, QUEUE_MAX_CHARS))) {
    return `a queue's name must be up to ${QUEUE_MAX_CHARS} printable ASCII characters`;
  }
  if (queues && queues.length > 1 && new Set(queues.map(({ queue }) => queue)).size < queues.length) {
    return 'it can have only one entry in each queue';
  }
  if (version > 1) return undefined;
  if (!origin) return 'version 1 must have an origin';
  if (!isPrintable(origin.kind, NAME_MAX_CHARS) || !isPrintable(origin.service, NAME_MAX_CHARS)) {
    return `its kind and service must each be up to ${NAME_MAX_CHARS} printable ASCII characters`;
  }
  if (origin.key !== undefined && !isStorableKey(origin.service, origin.key)) {
    return `its key must be well-formed Unicode of up to ${KEY_MAX_BYTES} bytes`;
  }
  return undefined;
}
