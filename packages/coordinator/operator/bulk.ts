// Retries or cancels all the transactions that a filter finds, a batch for each request, under one audit entry.
import type { BulkAction, BulkResult } from '../../admin-api/contract.js';
import { filterText } from '../../admin-api/wording.js';
import { invalid } from '../../kit/checks.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import type { Status } from '../../model/rpc/index.js';
import { cancelInBulk, retryNow } from '../../model/transaction/operator.js';
import { UNFINISHED } from '../store/records.js';
import type { Change } from '../transactions/change-queue.js';
import type { Ledger } from '../transactions/ledger.js';
import type { Audit } from './audit.js';
import type { Finder } from './finder.js';
import { apply } from './transaction-actions.js';

/** They share a write or two of the log, so that no caller waits long behind them. */
const BATCH_MAX = 200;

/** The run's audit entry, the last id that it has passed, and how many it has matched and changed. */
const CURSOR = /^([0-9a-f]{36})\.([0-9a-f]{36})\.(\d{1,15})\.(\d{1,15})$/;

interface Deed {
  readonly statuses: readonly Status[];
  readonly verb: string;
  readonly done: string;
  readonly others: string;
  readonly change: (actor: string, reason: string | undefined) => Change;
}

const DEEDS: Record<'retryTransactions' | 'cancelTransactions', Deed> = {
  retryTransactions: {
    statuses: UNFINISHED,
    verb: 'retry',
    done: 'Retried',
    others: 'are due already, running or held',
    change: () => retryNow,
  },
  cancelTransactions: {
    statuses: ['trying', 'prepared'],
    verb: 'cancel',
    done: 'Cancelled',
    others: 'are decided, or need a look one by one: they are held, or have a step that may have had its effect',
    change: (actor, reason) => (transaction, at) => cancelInBulk(transaction, { actor, reason }, at),
  },
};

export async function actInBulk(
  action: keyof typeof DEEDS,
  { dryRun, cursor, reason, ...filter }: BulkAction,
  actor: string,
  { finder, audit, ledger }: { finder: Finder; audit: Audit; ledger: Ledger },
): Promise<BulkResult> {
  const { statuses, verb, done, others, change } = DEEDS[action];
  const target = filterText(filter);
  if (target === '') {
    throw new TercetError('INVALID_ARGUMENT', `Give a filter, such as waitingOn, or this would ${verb} everything.`);
  }
  const [, auditId, lastId, ...counts] = CURSOR.exec(cursor ?? '') ?? [];
  if (cursor !== undefined && !auditId) throw invalid('The cursor', cursor, "the previous batch's nextCursor");
  let [matched = 0, changed = 0] = counts.map(Number);

  const page = await finder.find({ ...filter, statuses, cursor: lastId, limit: BATCH_MAX, total: !auditId });
  const { transactions, total } = page;
  if (dryRun) {
    const count = `${total?.count ?? 0}${total?.capped ? ' or more' : ''}`;
    return { matched: 0, changed: 0, total, message: `Transactions to ${verb}: ${count}. Nothing was changed.` };
  }

  const subjects = transactions.flatMap(({ transactionId, key }) => [transactionId, key ?? []].flat());
  return audit.record({ actor, action, target, reason, subjects, continues: auditId }, async (entryId) => {
    const changeOne = (id: string): Promise<boolean> =>
      apply(ledger, id, change(actor, reason)).then((applied) => applied.changed, unlessGone);
    const results = await Promise.all(transactions.map(({ transactionId }) => changeOne(transactionId)));
    matched += results.length;
    changed += results.filter(Boolean).length;
    const nextCursor = page.nextCursor && [entryId, page.nextCursor, matched, changed].join('.');
    const sentences = [
      `${done} ${changed} of ${matched}${nextCursor ? ' so far' : ''}.`,
      changed < matched && `The others ${others}.`,
      !nextCursor && total?.capped && 'There may be more than one run can see: run it again.',
    ];
    return { matched, changed, total, nextCursor, message: sentences.filter(Boolean).join(' ') };
  });
}

/** One that is purged or damaged must not stop the others. */
function unlessGone(error: unknown): false {
  if (hasCode(error, 'NOT_FOUND') || hasCode(error, 'INTERNAL')) return false;
  throw error;
}
