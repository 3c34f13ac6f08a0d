import type { Cause, Causes } from '../../admin-api/contract.js';
import { whyOf } from '../../admin-api/wording.js';
import { table } from '../terminal.js';
import { adminClient } from './client.js';
import type { AdminFlags } from './flags.js';
import { countText, print, timeText } from './output.js';

export async function list(flags: AdminFlags): Promise<void> {
  const call = await adminClient(flags);
  const causes = await call('listCauses', {});
  print(flags, causes, () => causesText(causes));
}

function causesText({ causes, truncated }: Causes): string {
  if (causes.length === 0) return 'Nothing is failing or held up.';
  const rowOf = (cause: Cause): string[] => [
    cause.causeId,
    `${countText(cause.count)} ${cause.count.count === 1 ? cause.subject.slice(0, -1) : cause.subject}`,
    String(cause.stuck),
    timeText(cause.sinceMs),
    `${cause.service}, ${cause.action}: ${whyOf(cause)}`,
  ];
  const notes = [
    ...(truncated ? ['There are more than can be listed.'] : []),
    'For those of one cause: "tercet tx search --cause ID", or "tercet dead list --cause ID".',
  ];
  return `${table([['CAUSE', 'COUNT', 'STUCK', 'SINCE', 'WHY'], ...causes.map(rowOf)])}\n\n${notes.join('\n')}`;
}
