import type { AuditEntry, AuditSearch } from '../../admin-api/contract.js';
import { ACTIONS, call, type TargetField } from '../api.js';
import { timestamp, words } from '../format.js';
import { linkTo, messageLink, type Query, transactionLink } from '../links.js';
import { type Child, h } from '../ui/dom.js';
import { ago, code, link, muted, table } from '../ui/widgets.js';
import { type Filter, filterForm, noResults, pager, PERIOD, periodAndPage } from '../ui/search.js';
import type { Page } from '../ui/view.js';

const TARGET_LINKS: Record<TargetField, (target: string) => string> = {
  transactionId: transactionLink,
  service: () => linkTo('services'),
  schedule: () => linkTo('schedules'),
  messageId: messageLink,
  queue: (queue) => linkTo('messages', { queue }),
};

const FILTERS: Filter[] = [
  { name: 'actor', label: 'Operator' },
  { name: 'action', label: 'Action', choices: Object.keys(ACTIONS) },
  { name: 'target', label: 'Target or key' },
  ...PERIOD,
];

export function auditPage(query: Query): Page {
  return {
    title: 'Audit log',
    live: true,
    controls: filterForm('audit', query, FILTERS),
    async load() {
      const { actor, action, target } = query as Partial<AuditSearch>;
      const { entries, nextCursor, nowMs } = await call('searchAudit', {
        actor,
        action,
        target,
        ...periodAndPage(query),
      });
      const rows = table(entries, (row) => row.auditId, {
        When: (row) => [h('time', {}, timestamp(row.atMs)), h('small', {}, muted(ago(row.atMs, nowMs)))],
        Operator: (row) => row.actor,
        Action: (row) => [words(row.action), h('small', {}, targetOf(row))],
        Reason: (row) => row.reason ?? muted('–'),
        Outcome: (row) => row.outcome,
      });
      return [
        entries.length > 0
          ? h('div', { class: 'card' }, rows)
          : noResults('entries', query, nextCursor, 'Whatever an operator does is recorded here.'),
        pager('audit', query, nextCursor),
      ];
    },
  };
}

function targetOf({ action, target, key }: AuditEntry): Child {
  // A newer coordinator on the same log may have recorded an action that this one does not know.
  const field = action in ACTIONS ? ACTIONS[action].target : undefined;
  return field ? link(TARGET_LINKS[field](target), key ?? code(target)) : code(target);
}
