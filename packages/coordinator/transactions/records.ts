// Between transactions and what the log stores.
import { createHash } from 'node:crypto';
import { TercetError } from '../../kit/errors.js';
import { activeWork } from '../../model/transaction/active-work.js';
import { dueMs } from '../../model/transaction/decision.js';
import {
  type Branch,
  isStuck,
  KINDS,
  NOTICE_BRANCH,
  targetKeyOf,
  type Transaction,
} from '../../model/transaction/model.js';
import { isUnclaimed } from '../../model/transaction/work.js';
import type { LogRecord, LogWrite, QueueEntry } from '../store/port.js';
import { decode, encode, type Stored, storedAs } from './encoding.js';
import { linesOf } from './lines.js';

export type { Stored };

/** `known` is the state that the read was told of, if any. */
export function fromRecord(record: LogRecord, known?: Stored): Stored {
  const { id } = record;
  let transaction: Transaction;
  try {
    transaction = decode(record, known) as Transaction;
  } catch {
    // The parser's own message quotes the state, and so users' payloads.
    throw damaged(id);
  }
  if (typeof transaction?.kind !== 'string') throw damaged(id);
  if (!KINDS.includes(transaction.kind)) {
    const message = `Transaction ${id} is of a kind that this coordinator does not know. Use a newer release.`;
    throw new TercetError('INVALID_ARGUMENT', message, { transactionId: id });
  }
  if (transaction.id !== id || !canBeDelivered(transaction)) throw damaged(id);
  return storedAs(transaction, record);
}

/** Delivery follows a batch's commit, where a failure would not be this transaction's alone. */
function canBeDelivered({ kind, saga, branches, work, value, onSettled }: Transaction): boolean {
  if (![branches, work].every(Array.isArray)) return false;
  if (kind === 'saga' ? typeof saga?.input !== 'string' || !branches.every(isStep) : saga) return false;
  if (
    saga?.flow &&
    !(Array.isArray(saga.flow.events) && saga.flow.events.every((event: number) => branches[Math.abs(event)]))
  )
    return false;
  if (value !== undefined && typeof value?.payload !== 'string') return false;
  return work.every((item) =>
    item?.branch === NOTICE_BRANCH
      ? typeof onSettled?.database === 'string'
      : typeof branches[item?.branch]?.payload === 'string',
  );
}

function isStep(branch: Branch | undefined): boolean {
  return typeof branch?.step?.name === 'string' && (branch.result === undefined || typeof branch.result === 'string');
}

export function transactionNotFound(transactionId: string): TercetError {
  const message = `The log has no transaction ${transactionId}. It was never begun on this log, or has been purged.`;
  return new TercetError('NOT_FOUND', message, { transactionId });
}

function damaged(transactionId: string): TercetError {
  const message = `The log's record of transaction ${transactionId} is damaged. Restore its rows from a backup.`;
  return new TercetError('INTERNAL', message, { transactionId });
}

/** A state of more than `wholeMaxChars` starts a chain. */
export function toWrite(
  before: Stored | undefined,
  transaction: Transaction,
  takesKeyFrom?: string,
  wholeMaxChars = Infinity,
): LogWrite {
  const { id, status, kind, service, key, createdMs } = transaction;
  const queues = queuesOf(transaction);
  return {
    id,
    version: (before?.version ?? 0) + 1,
    ...encode(before, transaction, wholeMaxChars),
    status,
    stuck: isStuck(transaction),
    dueMs: dueMs(transaction),
    origin: before ? undefined : { kind, service, key, createdMs, takesKeyFrom },
    queues: areSame(queues, before ? queuesOf(before.transaction) : []) ? undefined : queues,
  };
}

/** A digest, so that any action's name fits the index. */
export function queueOf(target: string): string {
  return createHash('sha256').update(target).digest('base64url').slice(0, 22);
}

/** Work that is leased as soon as it is ready never enters a queue. */
function queuesOf(transaction: Transaction): QueueEntry[] {
  const unclaimed = activeWork(transaction).filter(isUnclaimed);
  if (unclaimed.length === 0) return [];
  const earliest = new Map<string, number>();
  for (const item of unclaimed) {
    const queue = queueOf(targetKeyOf(transaction, item));
    earliest.set(queue, Math.min(item.dueMs, earliest.get(queue) ?? Infinity));
  }
  return [...[...earliest].map(([queue, dueMs]) => ({ queue, dueMs })), ...linesOf(transaction)];
}

function areSame(a: readonly QueueEntry[], b: readonly QueueEntry[]): boolean {
  return a.length === b.length && a.every((entry, i) => entry.queue === b[i]?.queue && entry.dueMs === b[i].dueMs);
}
