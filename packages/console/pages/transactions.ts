import type { KINDS, TransactionPage, TransactionRow, TransactionSearch, Wait } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { capped } from '../format.js';
import { type Query, transactionLink } from '../links.js';
import { type Child, h } from '../ui/dom.js';
import { ago, badges, card, code, link, muted, table } from '../ui/widgets.js';
import { type Filter, filterForm, noResults, pager, PERIOD, periodAndPage } from '../ui/search.js';
import type { Page } from '../ui/view.js';
import { waitText, whyOf } from '../wording.js';
import { bulkButtons } from './bulk.js';

const STATUSES: TransactionRow['status'][] = [
  'trying',
  'prepared',
  'confirming',
  'cancelling',
  'confirmed',
  'cancelled',
];

const FILTERS: Filter[] = [
  { name: 'key', label: 'Key' },
  { name: 'service', label: 'Started by' },
  { name: 'waitingOn', label: 'Waiting on' },
  { name: 'status', label: 'Status', choices: STATUSES },
  { name: 'kind', label: 'Kind', choices: ['tcc', 'saga'] satisfies typeof KINDS },
  ...PERIOD,
  { name: 'stuck', label: 'Only stuck', type: 'checkbox' },
];

export function transactionsPage(query: Query): Page {
  return {
    title: query.kind === 'saga' ? 'Sagas' : 'Transactions',
    live: true,
    controls: filterForm('transactions', query, FILTERS),
    async load() {
      // The server checks what a link holds, and says what is wrong with it.
      const { key, service, waitingOn, cause, status, kind } = query as Partial<TransactionSearch>;
      const { cursor, ...period } = periodAndPage(query);
      const filter = { service, waitingOn, cause, status, kind, stuck: query.stuck === 'true' || undefined, ...period };
      const page = await call('searchTransactions', { ...filter, key, cursor, total: true });
      const { transactions, total } = page;
      const ofCause =
        cause !== undefined && (await call('listCauses', {})).causes.find(({ causeId }) => causeId === cause);
      const title = total ? `${capped(total)} in all` : 'Matches';
      return [
        ofCause &&
          h('p', { class: 'banner warning' }, `Only those on ${ofCause.service}, ${ofCause.action}: ${whyOf(ofCause)}`),
        transactions.length > 0
          ? card(
              title,
              transactionTable(page),
              h('div', { class: 'actions end' }, key === undefined && bulkButtons(filter, transactions)),
              'list',
            )
          : noResults('transactions', query, page.nextCursor, 'They appear here as soon as a service starts one.'),
        pager('transactions', query, page.nextCursor),
      ];
    },
  };
}

export function transactionTable({
  transactions,
  nowMs,
}: Pick<TransactionPage, 'transactions' | 'nowMs'>): HTMLElement {
  return table(transactions, (row) => row.transactionId, {
    Transaction: ({ key, transactionId }) => [
      link(transactionLink(transactionId), key ?? code(transactionId)),
      h('small', {}, muted(key === undefined ? 'no key' : code(transactionId))),
    ],
    Status: (row) => badges(row.status, row.stuck && 'stuck'),
    At: transactions.some(({ waits }) => waits) && (({ waits = [] }) => waits.map(waitLine)),
    'Started by': (row) => row.service,
    Kind: ({ kind, sagaName }) => (sagaName === undefined ? kind : [`${kind} `, code(sagaName)]),
    Started: (row) => ago(row.createdMs, nowMs),
  });
}

function waitLine(wait: Wait): Child {
  const { lastError } = wait;
  return h('div', {}, waitText(wait), lastError !== undefined && h('small', { class: 'clamp muted' }, lastError));
}
