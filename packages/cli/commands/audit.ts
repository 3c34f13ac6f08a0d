import type { AuditEntry, AuditSearch } from '../../admin-api/contract.js';
import { table } from '../terminal.js';
import { adminClient } from './client.js';
import type { SearchFlags } from './flags.js';
import { NONE, timeText } from './output.js';
import { printSearch } from './paging.js';

export type AuditFilters = Pick<AuditSearch, 'actor' | 'action' | 'target'> & { readonly key?: string };

export async function audit(flags: SearchFlags & AuditFilters): Promise<void> {
  const { actor, action, key, target = key } = flags;
  const call = await adminClient(flags);
  await printSearch(flags, {
    name: 'entries',
    fetch: (page) => call('searchAudit', { actor, action, target, ...page }),
    text: auditText,
  });
}

function auditText(entries: AuditEntry[]): string {
  if (entries.length === 0) return 'No entries.';
  return table([
    ['TIME', 'ACTOR', 'ACTION', 'TARGET', 'KEY', 'OUTCOME', 'REASON'],
    ...entries.map(({ atMs, actor, action, target, key = NONE, outcome, reason = NONE }) => [
      timeText(atMs),
      actor,
      action,
      target,
      key,
      outcome,
      reason,
    ]),
  ]);
}
