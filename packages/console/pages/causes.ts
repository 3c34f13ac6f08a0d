import type { Cause, Causes } from '../../admin-api/contract.js';
import { capped, number } from '../format.js';
import { linkTo } from '../links.js';
import { type Child, h } from '../ui/dom.js';
import { ago, badges, card, link, muted, table } from '../ui/widgets.js';
import { whyOf } from '../wording.js';

export function causesCard({ causes, truncated, nowMs }: Causes): Child {
  if (causes.length === 0) return undefined;
  const rows = table(causes, (row) => row.causeId, {
    Cause: (row) =>
      link(listOf(row), `${capped(row.count)} on ${row.service}, ${row.action}: `, h('span', {}, whyOf(row))),
    What: (row) => [badges(row.kind), muted(row.subject)],
    Stuck: (row) => (row.stuck > 0 ? number(row.stuck) : muted('–')),
    Since: (row) => ago(row.sinceMs, nowMs),
  });
  return card('Causes', rows, truncated && muted('Only the largest are shown.'));
}

function listOf({ subject, causeId }: Cause): string {
  return linkTo(subject === 'messages' ? 'dead-letters' : 'transactions', { cause: causeId });
}
