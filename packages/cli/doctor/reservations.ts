import { groupBy } from '../../kit/group-by.js';
import { fromRecord } from '../../coordinator/transactions/records.js';
import { resolvedText } from '../../coordinator/operator/transaction-actions.js';
import type { Store } from '../../coordinator/store/index.js';
import { describeStore } from '../../coordinator/store/store-url.js';
import { RESERVATION, WAITING_START } from '../../model/try-rows.js';
import { PAGE_MAX } from '../../model/limits.js';
import { NOTICE_POSITION, type Transaction } from '../../model/transaction/model.js';
import { latestWorkAt } from '../../model/transaction/operator.js';
import { progress, timeText } from '../commands/output.js';
import type { DoctorCheck } from './checks.js';
import { PAGE_ROWS, triesAt, type TryRow } from './participant.js';

const START_OVERDUE_MS = 60_000;
/** Bounds the memory and the output. The count goes on. */
const LISTED_MAX = 10_000;
const PROGRESS_EVERY_ROWS = 100 * PAGE_ROWS;

export interface OpenLog {
  readonly log: Store;
  readonly logId: string;
  /** What finished before this may have been purged. */
  readonly purgedBeforeMs: number;
}

const CAUSES = {
  lost: 'the log has lost it',
  // A saga's step has no confirm, so one that succeeded looks like an open reservation.
  old: 'it is older than the retention, so it may instead be a step of a finished saga, or resolved by hand',
  foreign: 'it belongs to another log',
  confirm: 'the log has its confirm as done, and this database lacks it',
  cancel: 'the log has its cancel as done, and this database lacks it',
  purged: 'it never ended here, and the log has finished with it and purged it',
};
type Cause = keyof typeof CAUSES;

/** These may be innocent. */
const DOUBTFUL: readonly Cause[] = ['old', 'foreign'];

const RESTORED =
  'If this database was restored from a backup, "tercet tx redo ID BRANCH" sends what it lacks again: see the runbook.';

/** A branch is in the log before its try runs, so one in flight is never reported. */
export async function reservationsCheck(url: string, open: OpenLog): Promise<DoctorCheck> {
  const label = describeStore(url);
  const details: string[] = [];
  const causes = new Set<Cause>();
  let [read, stranded, unsent] = [0, 0, 0];
  const overdueMs = (await open.log.now()) - START_OVERDUE_MS;
  for await (const { rows, readAgain } of triesAt(url)) {
    const isStart = (row: TryRow): boolean => row.log_id === WAITING_START;
    unsent += rows.filter((row) => isStart(row) && Number(row.created_ms) < overdueMs).length;
    // The row of a notice only records that it was published.
    const reservations = rows.filter((row) => isOpen(row) && row.branch !== NOTICE_POSITION && !isStart(row));
    const found = await strandedAmong(reservations, open);
    // One may have ended between the two readings.
    const ended = new Set(found.size > 0 ? (await readAgain()).filter((row) => !isOpen(row)).map(nameOf) : []);
    for (const [row, cause] of found) {
      if (ended.has(nameOf(row))) continue;
      causes.add(cause);
      if (++stranded <= LISTED_MAX)
        details.push(`${nameOf(row)}, tried at ${timeText(Number(row.created_ms))}: ${CAUSES[cause]}`);
    }
    read += rows.length;
    if (rows.length > 0 && read % PROGRESS_EVERY_ROWS === 0) progress(`Read ${read} tries in ${label}.`);
  }
  const name = 'reservations';
  const waiting = `Starts that were committed in ${label} over a minute ago, and are not in the log: ${unsent}. Start their service, or see its log for why they are refused.`;
  if (unsent > 0 && stranded === 0) return { name, status: 'problem', message: waiting };
  if (unsent > 0) details.unshift(waiting);
  if (stranded === 0) return { name, status: 'ok', message: `The log knows every open reservation in ${label}.` };
  const listed = stranded > LISTED_MAX ? ` The first ${LISTED_MAX} follow.` : '';
  const isRestored = causes.has('confirm') || causes.has('cancel');
  const standing = isRestored || causes.has('purged') ? 'has finished with or does not know' : 'does not know';
  const message = `Reservations in ${label} that this log ${standing}, and so will never end: ${stranded}.${listed}${isRestored ? ` ${RESTORED}` : ''}`;
  const isProblem = unsent > 0 || [...causes].some((cause) => !DOUBTFUL.includes(cause));
  return { name, status: isProblem ? 'problem' : 'warning', message, details };
}

async function strandedAmong(rows: readonly TryRow[], open: OpenLog): Promise<Map<TryRow, Cause>> {
  const stranded = new Map<TryRow, Cause>();
  // One at a time, since a transaction can be large.
  for (const [id, ofOne] of groupBy(rows, (row) => row.transaction_id)) {
    const [record] = await open.log.read([id]);
    const transaction = record && fromRecord(record).transaction;
    for (const row of ofOne) {
      // A log that was restored can hold a transaction without its later branches.
      const isKnown = transaction?.branches.some(({ position }) => position === row.branch);
      const cause = transaction && isKnown ? lostPhase(transaction, row.branch) : await whyUnknown(row, open);
      if (cause) stranded.set(row, cause);
    }
  }
  return stranded;
}

/** A handler's confirm or cancel always leaves a row. */
function lostPhase(transaction: Transaction, position: string): Cause | undefined {
  const { phase, done, resolved } = transaction.work[latestWorkAt(transaction, position)] ?? {};
  return done && !resolved && (phase === 'confirm' || phase === 'cancel') ? phase : undefined;
}

async function whyUnknown(row: TryRow, { log, logId, purgedBeforeMs }: OpenLog): Promise<Cause | undefined> {
  if (row.log_id !== logId) return 'foreign';
  if (Number(row.created_ms) >= purgedBeforeMs) return 'lost';
  if (row.origin !== RESERVATION) return 'old';
  // The audit log outlasts the transaction.
  const entries = await log.operator.audit.search({
    action: 'resolveBranch',
    target: row.transaction_id,
    limit: PAGE_MAX,
  });
  return entries.some(({ outcome }) => outcome.startsWith(resolvedText(row.branch))) ? undefined : 'purged';
}

function isOpen(row: TryRow): boolean {
  return Number(row.is_open) === 1;
}

function nameOf(row: TryRow): string {
  return `${row.transaction_id} branch ${row.branch}`;
}
