import { fromRecord } from '../../coordinator/transactions/records.js';
import type { Log } from '../../coordinator/store/port.js';
import { describeStore } from '../../coordinator/store/store-url.js';
import { WAITING_START } from '../../model/waiting-start.js';
import { NOTICE_POSITION } from '../../model/transaction/model.js';
import { progress, timeText } from '../commands/output.js';
import type { DoctorCheck } from './checks.js';
import { PAGE_ROWS, triesAt, type TryRow } from './participant.js';

const START_OVERDUE_MS = 60_000;
/** Bounds the memory and the output. The count goes on. */
const LISTED_MAX = 10_000;
const PROGRESS_EVERY_ROWS = 100 * PAGE_ROWS;

export interface OpenLog {
  readonly log: Log;
  readonly logId: string;
  /** What finished before this may have been purged. */
  readonly purgedBeforeMs: number;
}

const CAUSES = {
  lost: 'the log has lost it',
  // A saga's step has no confirm, so one that succeeded looks like an open reservation.
  old: 'it is older than the retention, so it may instead be a step of a finished saga, or resolved by hand',
  foreign: 'it belongs to another log',
};

/** A branch is in the log before its try runs, so one in flight is never reported. */
export async function reservationsCheck(url: string, open: OpenLog): Promise<DoctorCheck> {
  const label = describeStore(url);
  const details: string[] = [];
  let [read, unknown, lost, unsent] = [0, 0, 0, 0];
  const overdueMs = (await open.log.now()) - START_OVERDUE_MS;
  for await (const rows of triesAt(url)) {
    const isStart = (row: TryRow): boolean => row.log_id === WAITING_START;
    unsent += rows.filter((row) => isStart(row) && Number(row.created_ms) < overdueMs).length;
    // The row of a notice only records that it was published.
    const reservations = rows.filter(
      (row) => Number(row.is_open) === 1 && row.branch !== NOTICE_POSITION && !isStart(row),
    );
    for (const row of await unknownAmong(reservations, open.log)) {
      const createdMs = Number(row.created_ms);
      const cause = row.log_id !== open.logId ? 'foreign' : createdMs < open.purgedBeforeMs ? 'old' : 'lost';
      if (cause === 'lost') lost++;
      if (++unknown > LISTED_MAX) continue;
      details.push(`${row.transaction_id} branch ${row.branch}, tried at ${timeText(createdMs)}: ${CAUSES[cause]}`);
    }
    read += rows.length;
    if (rows.length > 0 && read % PROGRESS_EVERY_ROWS === 0) progress(`Read ${read} tries in ${label}.`);
  }
  const name = 'reservations';
  const waiting = `Starts that were committed in ${label} over a minute ago, and are not in the log: ${unsent}. Start their service, or see its log for why they are refused.`;
  if (unsent > 0 && unknown === 0) return { name, status: 'problem', message: waiting };
  if (unsent > 0) details.unshift(waiting);
  if (unknown === 0) return { name, status: 'ok', message: `The log knows every open reservation in ${label}.` };
  const listed = unknown > LISTED_MAX ? ` The first ${LISTED_MAX} follow.` : '';
  const message = `Reservations in ${label} that this log does not know, and so will never end: ${unknown}.${listed}`;
  return { name, status: lost + unsent > 0 ? 'problem' : 'warning', message, details };
}

/** A log that was restored can hold a transaction without its later branches. */
async function unknownAmong(rows: readonly TryRow[], log: Log): Promise<TryRow[]> {
  const unknown: TryRow[] = [];
  // One at a time, since a transaction can be large.
  for (const id of new Set(rows.map((row) => row.transaction_id))) {
    const [record] = await log.read([id]);
    const known = record ? fromRecord(record).transaction.branches.map(({ position }) => position) : [];
    unknown.push(...rows.filter((row) => row.transaction_id === id && !known.includes(row.branch)));
  }
  return unknown;
}
