import { TercetError } from '../../kit/errors.js';
import { neutralise } from '../terminal.js';
import type { SearchFlags } from './flags.js';
import { print, progress } from './output.js';

interface PageRequest {
  readonly fromMs?: number;
  readonly toMs?: number;
  readonly limit: number;
  readonly cursor?: string;
}

export interface PagedSearch<Name extends string, Row> {
  /** The field of a page that holds its rows. */
  readonly name: Name;
  readonly fetch: (request: PageRequest) => Promise<Record<Name, Row[]> & { nextCursor?: string }>;
  readonly text: (rows: Row[], isAtEnd: boolean) => string;
  readonly hasLookedEnough?: () => boolean;
  /** Further fields for the JSON, as they are at the end. */
  readonly more?: object;
}

/** A scan can stop early with a short page. This goes on, so that "none" is never said of a log that has some. */
export async function printSearch<Name extends string, Row>(
  flags: SearchFlags,
  { name, fetch, text, hasLookedEnough, more }: PagedSearch<Name, Row>,
): Promise<void> {
  const { since: fromMs, until: toMs, limit } = flags;
  const rows: Row[] = [];
  let { cursor } = flags;
  for (;;) {
    const page = await fetch({ fromMs, toMs, limit: limit - rows.length, cursor });
    rows.push(...page[name]);
    cursor = advance(cursor, page.nextCursor);
    if (cursor === undefined || rows.length >= limit || hasLookedEnough?.()) break;
    progress(`Still searching: ${rows.length} found so far.`);
  }
  const footer = cursor === undefined ? '' : `\n\nFor older ones, add --cursor ${neutralise(cursor)}`;
  print(flags, { [name]: rows, ...more, nextCursor: cursor }, () => text(rows, cursor === undefined) + footer);
}

export function advance(cursor: string | undefined, next: string | undefined): string | undefined {
  if (next === undefined || next !== cursor) return next;
  throw new TercetError('INTERNAL', 'The coordinator gave the same cursor twice, so this would never end.');
}
