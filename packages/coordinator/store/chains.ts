// A large state is kept outside its row, as a chain of deltas: one for each version since the chain's first, which
// starts from nothing. The row then holds only the chain's head, so a write costs no more than what it changes.
import type { KnownStates, LogRecord } from './port.js';

export interface Chain {
  readonly firstVersion: number;
  /** Of all its deltas together. */
  readonly chars: number;
}

export interface DeltaRange {
  readonly id: string;
  readonly fromVersion: number;
  readonly toVersion: number;
}

export interface Delta {
  readonly id: string;
  readonly version: number;
  readonly body: string;
}

/** The two reads of which a whole one is made. Other writes may come between them. */
export interface ChainSource {
  readRows(ids: readonly string[], stateMaxBytes?: number): Promise<LogRecord[]>;
  /** In any order. */
  readDeltas(ranges: readonly DeltaRange[]): Promise<Delta[]>;
}

/** Up to here, rewriting a row is cheaper than adding a second. It holds some five ordinary branches or steps. */
export const WHOLE_MAX_CHARS = 2_560;

const HEAD = /^@(\d+):(\d+)$/;

export function headOf({ firstVersion, chars }: Chain): string {
  return `@${firstVersion}:${chars}`;
}

/** Undefined if the row holds the state itself. */
export function chainIn(state: string): Chain | undefined {
  const match = HEAD.exec(state);
  return match ? { firstVersion: Number(match[1]), chars: Number(match[2]) } : undefined;
}

/** Does `Log.read`. A delta never changes, and goes only with its whole chain, so a full range is a consistent one. */
export async function readWithDeltas(
  source: ChainSource,
  ids: readonly string[],
  stateMaxBytes?: number,
  known?: KnownStates,
): Promise<LogRecord[]> {
  const records: LogRecord[] = [];
  const foundBroken = new Map<string, number>();
  for (let left = ids; left.length > 0;) {
    const wanted: (DeltaRange & { row: LogRecord; chain: Chain })[] = [];
    for (const row of await source.readRows(left, stateMaxBytes)) {
      const chain = chainIn(row.state);
      // If a broken chain has not been replaced, it is damaged, and is returned without its deltas.
      if (!chain || foundBroken.get(row.id) === chain.firstVersion) {
        records.push(row);
        continue;
      }
      const had = knownPart(row, chain, known);
      if (chain.chars - had.chars > (stateMaxBytes ?? Infinity)) records.push({ ...row, state: '' });
      else if (had.version === row.version) records.push({ ...row, deltas: [] });
      else wanted.push({ id: row.id, fromVersion: had.version + 1, toVersion: row.version, row, chain });
    }
    if (wanted.length === 0) break;

    const found = bodiesById(await source.readDeltas(wanted));
    left = wanted.flatMap(({ id, fromVersion, toVersion, row, chain }) => {
      const deltas = found.get(id) ?? [];
      if (deltas.length > toVersion - fromVersion) {
        records.push({ ...row, deltas });
        return [];
      }
      foundBroken.set(id, chain.firstVersion);
      return id;
    });
  }
  return records;
}

/** How much of the chain the caller already has. */
function knownPart(row: LogRecord, chain: Chain, known: KnownStates | undefined): { version: number; chars: number } {
  const had = known?.get(row.id);
  return had?.chain?.firstVersion === chain.firstVersion && had.version <= row.version
    ? { version: had.version, chars: had.chain.chars }
    : { version: chain.firstVersion - 1, chars: 0 };
}

function bodiesById(deltas: readonly Delta[]): Map<string, string[]> {
  const bodies = new Map<string, string[]>();
  for (const { id, body } of deltas.toSorted((first, second) => first.version - second.version)) {
    if (!bodies.get(id)?.push(body)) bodies.set(id, [body]);
  }
  return bodies;
}
