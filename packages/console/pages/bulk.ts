// Retries or cancels all that the list's filters find.
import type { ActionResult, BulkAction, TransactionRow } from '../../admin-api/contract.js';
import { call, messageOf } from '../api.js';
import { capped, number } from '../format.js';
import { actionButton, type OperatorAction, type Progress } from '../ui/action.js';
import type { Child } from '../ui/dom.js';
import { filterText } from '../wording.js';

type Route = 'retryTransactions' | 'cancelTransactions';

/** Nothing without a filter, or if none of the rows could be changed. */
export function bulkButtons(filter: BulkAction, rows: readonly TransactionRow[]): Child {
  const subject = filterText(filter);
  if (subject === '') return undefined;
  const button = (route: Route, action: Pick<OperatorAction, 'label' | 'consequence' | 'style'>): Child =>
    actionButton({
      ...action,
      subject,
      async count() {
        const { total } = await call(route, { ...filter, dryRun: true });
        return `Transactions that match: ${total ? capped(total) : 'none'}.`;
      },
      run: (reason, progress) => runAll(route, { ...filter, reason }, progress),
    });
  const has = (...statuses: TransactionRow['status'][]): boolean =>
    rows.some(({ status }) => statuses.includes(status));
  return [
    has('trying', 'confirming', 'cancelling') &&
      button('retryTransactions', {
        label: 'Retry all',
        style: 'primary',
        consequence:
          'The waiting work of each runs as soon as its service has room. Work that is done does not run again.',
      }),
    has('trying', 'prepared') &&
      button('cancelTransactions', {
        label: 'Cancel all',
        style: 'danger',
        consequence:
          'All that the undecided ones have done or reserved is undone. One that is held, has sent its point of no return, or has a step whose outcome is unknown is left alone. This is final.',
      }),
  ];
}

async function runAll(route: Route, input: BulkAction, progress: Progress): Promise<ActionResult> {
  let batch = await call(route, input);
  const { total } = batch;
  while (batch.nextCursor !== undefined && !progress.signal.aborted) {
    const { matched, nextCursor: cursor } = batch;
    progress.report(`${number(matched)} of ${total ? capped(total) : 'them'} so far…`);
    batch = await call(route, { ...input, cursor }).catch((error: unknown) => {
      throw new Error(`Stopped after ${number(matched)}. Run it again for the rest. ${messageOf(error)}`);
    });
  }
  const rest = batch.nextCursor === undefined ? '' : ' You stopped it there. Run it again for the rest.';
  return { changed: batch.changed > 0, message: batch.message + rest };
}
