import type { BulkAction, BulkResult, TransactionRow, TransactionSearch } from '../../admin-api/contract.js';
import { type Looked, lookedFurther, lookedText, waitText } from '../../admin-api/wording.js';
import { TercetError } from '../../kit/errors.js';
import { neutralise } from '../terminal.js';
import { listText } from '../tx-text.js';
import { adminClient } from './client.js';
import { AdminError, exitCodeOf } from './failure.js';
import type { ActionFlags, AdminFlags, PeriodFlags, SearchFlags } from './flags.js';
import { countText, NONE, print, printResult, progress, timeText } from './output.js';
import { advance, printSearch } from './paging.js';

/** A search for text reads each transaction, so it stops here and gives a cursor. */
const LOOKED_MAX = 100_000;

export type FilterFlags = Pick<BulkAction, 'service' | 'waitingOn' | 'cause' | 'status' | 'stuck' | 'kind'>;

export type TransactionFilters = FilterFlags & Pick<TransactionSearch, 'key' | 'text'> & { readonly id?: string };

export type BulkFlags = ActionFlags & FilterFlags & PeriodFlags & Pick<BulkAction, 'dryRun' | 'cursor'>;

function filterOf({ service, waitingOn, cause, status, stuck, kind }: FilterFlags): FilterFlags {
  return { service, waitingOn, cause, status, stuck, kind };
}

export async function search(flags: SearchFlags & TransactionFilters): Promise<void> {
  const { id: transactionId, key, text } = flags;
  const call = await adminClient(flags);
  const extent: { total?: BulkResult['total']; looked?: Looked } = {};
  await printSearch(flags, {
    name: 'transactions',
    async fetch(part) {
      const total = (text === undefined && !extent.total) || undefined;
      const page = await call('searchTransactions', { transactionId, key, text, ...filterOf(flags), total, ...part });
      extent.total ??= page.total;
      if (page.looked) extent.looked = lookedFurther(extent.looked, page.looked);
      return page;
    },
    hasLookedEnough: () => (extent.looked?.count ?? 0) >= LOOKED_MAX,
    more: extent,
    text(rows: TransactionRow[], isAtEnd) {
      const { total, looked } = extent;
      const footer = looked
        ? lookedText(looked, isAtEnd, timeText)
        : total && total.count > rows.length && `${rows.length} of ${countText(total)}.`;
      // With no limit it has no footer, which would be that of "tx list".
      return [listText(rows, Infinity, rows.some(whereOf) ? whereOf : undefined), footer].filter(Boolean).join('\n\n');
    },
  });
}

function whereOf({ sagaName, waits = [] }: TransactionRow): string {
  const waiting = waits.map((wait) => waitText(wait) + (wait.lastError === undefined ? '' : ` (${wait.lastError})`));
  return [sagaName, waiting.join('; ')].filter(Boolean).join(': ');
}

/** One transaction, or with a filter all that it finds. */
export async function change(
  verb: 'retry' | 'cancel',
  transactionId: string | undefined,
  flags: BulkFlags,
): Promise<void> {
  const { since: fromMs, until: toMs, dryRun, reason } = flags;
  const filter = { ...filterOf(flags), fromMs, toMs };
  const isBulk = Object.values(filter).some((value) => value !== undefined);
  if (isBulk ? transactionId !== undefined : transactionId === undefined || dryRun || flags.cursor !== undefined) {
    const message =
      "Give either a transaction's id or a filter, such as --waiting-on. --dry-run and --cursor go with a filter.";
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  const call = await adminClient(flags);
  if (transactionId !== undefined)
    return printResult(flags, await call(`${verb}Transaction`, { transactionId, reason }));

  let { cursor } = flags;
  let total: BulkResult['total'];
  for (;;) {
    const batch = await call(`${verb}Transactions`, { ...filter, dryRun, cursor, reason });
    total ??= batch.total;
    cursor = advance(cursor, batch.nextCursor);
    if (cursor === undefined) return print(flags, { ...batch, total }, () => neutralise(batch.message));
    progress(
      `${batch.matched} of ${total ? countText(total) : NONE}. If this is cut off, go on with --cursor ${cursor}`,
    );
  }
}

export async function extend(transactionId: string, holdMs: number, flags: ActionFlags): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call('extendHold', { transactionId, holdMs, reason: flags.reason }));
}

export async function signal(
  transactionId: string,
  step: string,
  flags: ActionFlags & { value?: string },
): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call('signalSaga', { transactionId, step, value: flags.value, reason: flags.reason }));
}

/** It succeeds only if a change by hand is safe, so that a script which goes on to make one stops otherwise. */
export async function hold(transactionId: string, position: string, flags: ActionFlags): Promise<void> {
  const call = await adminClient(flags);
  const result = await call('holdBranch', { transactionId, position, reason: flags.reason });
  printResult(flags, result);
  if (result.finding === 'notCommitted') return;
  process.exitCode = exitCodeOf(new AdminError(result.finding === 'committed' ? 'CONFLICT' : 'OUTCOME_UNKNOWN', ''));
}

export async function changeBranch(
  route: 'releaseBranch' | 'redoBranch' | 'resolveBranch',
  transactionId: string,
  position: string,
  flags: AdminFlags & { reason: string },
): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call(route, { transactionId, position, reason: flags.reason }));
}
