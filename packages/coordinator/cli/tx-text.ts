// Transactions, as people read them.
import type { Reason } from '../../core/errors.js';
import type { BranchDetail, TransactionDetail, TransactionSummary } from '../../core/messages.js';
import { neutralise, table } from './terminal.js';

const NONE = '-';

export function listText(transactions: readonly TransactionSummary[], limit: number): string {
  const last = transactions.at(-1);
  if (!last) return 'No transactions.';
  const text = table([
    ['ID', 'STATUS', 'SERVICE', 'CREATED', 'KEY'],
    ...transactions.map((each) => [
      each.transactionId,
      statusText(each),
      each.service,
      timeText(each.createdMs),
      each.key ?? NONE,
    ]),
  ]);
  return transactions.length < limit
    ? text
    : `${text}\n\nFor older ones, add --before ${neutralise(last.transactionId)}`;
}

export function detailText(detail: TransactionDetail, nowMs: number): string {
  const facts = table([
    ['Transaction', detail.transactionId],
    ['Status', statusText(detail)],
    ['Kind', detail.kind],
    ['Service', detail.service],
    ['Key', detail.key ?? NONE],
    ['Created', timeText(detail.createdMs)],
    ['Deadline', timeText(detail.deadlineMs)],
    ...(detail.reason ? [['Reason', reasonText(detail.reason)]] : []),
  ]);
  if (detail.branches.length === 0) return `${facts}\n\nNo branches.`;
  const branches = table([
    ['BRANCH', 'SERVICE', 'ACTION', 'DATABASE', 'PHASE', 'STATE', 'FAILURES'],
    ...detail.branches.map(({ position, service, action, database, phase = NONE, state, failures }) => [
      position,
      service,
      action,
      database,
      phase,
      state,
      String(failures),
    ]),
  ]);
  const notes = detail.branches.flatMap((branch) => notesOn(branch, nowMs)).map(neutralise);
  return [facts, branches, notes.join('\n')].join('\n\n').trimEnd();
}

function notesOn(
  { position, service, action, database, state, dueMs, lastError }: BranchDetail,
  nowMs: number,
): string[] {
  const notes: string[] = [];
  if (state === 'waiting' && dueMs !== undefined) {
    notes.push(
      dueMs > nowMs
        ? `Branch ${position} is next due at ${timeText(dueMs)}.`
        : `Branch ${position}, due since ${timeText(dueMs)}, waits for an instance of ${service} that offers the action ${action} on database ${database}.`,
    );
  }
  if (lastError !== undefined) notes.push(`Branch ${position} last failed with: ${lastError}`);
  return notes;
}

function statusText({ status, stuck }: TransactionSummary): string {
  return stuck ? `${status} (stuck)` : status;
}

function reasonText({ kind, service, action, message }: Reason): string {
  return `${kind} in ${service}${action === undefined ? '' : `, action ${action}`}: ${message}`;
}

function timeText(unixMs: number): string {
  return new Date(unixMs).toISOString().replace(/\.\d+Z$/, 'Z');
}
