import type { DeadLetter, DeadLetterCount, DeadLetterPage } from '../../admin-api/contract.js';
import { neutralise, table } from '../terminal.js';
import { adminClient } from './client.js';
import type { ActionFlags, AdminFlags, PageFlags } from './flags.js';
import { NONE, print, printResult, timeText } from './output.js';

export interface LetterFlags {
  readonly service?: string;
  readonly topic?: string;
  readonly key?: string;
  readonly id?: string;
}

export async function list(flags: AdminFlags & PageFlags & LetterFlags & { cause?: string }): Promise<void> {
  const { service, topic, key, id: messageId, cause, limit, cursor } = flags;
  const call = await adminClient(flags);
  const page = await call('listDeadLetters', { service, topic, key, messageId, cause, limit, cursor });
  print(flags, page, () => pageText(page));
}

export async function change(
  route: 'resendDeadLetters' | 'discardDeadLetters',
  flags: ActionFlags & LetterFlags & { dryRun?: boolean },
): Promise<void> {
  const { service, topic, key, id: messageId, dryRun, reason } = flags;
  const call = await adminClient(flags);
  printResult(flags, await call(route, { service, topic, key, messageId, dryRun, reason }));
}

function pageText({ letters, counts, notes, nextCursor }: DeadLetterPage): string {
  const parts = [
    counts.length === 0
      ? 'No dead letters.'
      : table([['SERVICE', 'TOPIC', 'STATE', 'IN', 'COUNT'], ...counts.map(countRow)]),
    letters.length > 0 &&
      table([['SERVICE', 'TOPIC', 'KEY', 'STATE', 'SINCE', 'BEHIND', 'ID', 'ERROR'], ...letters.map(letterRow)]),
    nextCursor !== undefined && `For more, add --cursor ${neutralise(nextCursor)}`,
    ...notes.map(neutralise),
  ];
  return parts.filter(Boolean).join('\n\n');
}

function countRow({ service, topic, state, place, count }: DeadLetterCount): string[] {
  return [service, topic, state, place, String(count)];
}

function letterRow(letter: DeadLetter): string[] {
  const { service, topic, key, businessKey, state, ordered, sinceMs, behind, messageId = NONE, error } = letter;
  const standing = ordered ? `${state}, ${ordered} ordered` : state;
  return [service, topic, key ?? businessKey ?? NONE, standing, timeText(sinceMs), String(behind), messageId, error];
}
