// A large state is kept outside its row, as a chain of deltas: one for each version since the chain's first, which
// starts from nothing. The row then holds only the chain's head, so a write costs no more than what it changes.
import { hash } from 'node:crypto';
import type { KnownStates, LogRecord } from './port.js';

export interface Chain {
  readonly firstVersion: number;
  /** Of all its deltas together. */
  readonly chars: number;
  /** Of all its deltas in order. After a restore or a failover that lost commits, a version may have been written twice. */
  readonly checksum: string;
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

const HEAD = /^@(\d+):(\d+):(\w+)$/;
const CHECKSUM_CHARS = 12;

export function emptyChain(firstVersion: number): Chain {
  return { firstVersion, chars: 0, checksum: '' };
}

export function extended({ firstVersion, chars, checksum }: Chain, delta: string): Chain {
  const next = hash('sha256', checksum + delta).slice(0, CHECKSUM_CHARS);
  return { firstVersion, chars: chars + delta.length, checksum: next };
}

export function headOf({ firstVersion, chars, checksum }: Chain): string {
  return `@${firstVersion}:${chars}:${checksum}`;
}

/** Undefined if the row holds the state itself. */
export function chainIn(state: string): Chain | undefined {
  const [, firstVersion, chars, checksum] = HEAD.exec(state) ?? [];
  return checksum ? { firstVersion: Number(firstVersion), chars: Number(chars), checksum } : undefined;
}

/** Does `Log.read`. A chain can be replaced between its row and its deltas, so one that misses its head is read again. */
export async function readWithDeltas(
  source: ChainSource,
  ids: readonly string[],
  stateMaxBytes?: number,
  known?: KnownStates,
): Promise<LogRecord[]> {
  const records: LogRecord[] = [];
  const foundBroken = new Map<string, number>();
  // What the caller knows may be the fault, so only the first round builds on it.
  for (let left = ids; left.length > 0; known = undefined) {
    const wanted: (DeltaRange & { row: LogRecord; start: Chain })[] = [];
    for (const row of await source.readRows(left, stateMaxBytes)) {
      const chain = chainIn(row.state);
      // If a broken chain has not been replaced, it is damaged, and is returned without its deltas.
      if (!chain || foundBroken.get(row.id) === chain.firstVersion) {
        records.push(row);
        continue;
      }
      const had = knownPart(row, chain, known);
      if (chain.chars - had.chain.chars > (stateMaxBytes ?? Infinity)) records.push({ ...row, state: '' });
      else if (had.version === row.version) records.push({ ...row, deltas: [] });
      else wanted.push({ id: row.id, fromVersion: had.version + 1, toVersion: row.version, row, start: had.chain });
    }
    if (wanted.length === 0) break;

    const found = bodiesById(await source.readDeltas(wanted));
    left = wanted.flatMap(({ id, fromVersion, row, start }) => {
      const deltas = found.get(id) ?? [];
      if (headOf(deltas.reduce(extended, start)) === row.state) {
        records.push({ ...row, deltas });
        return [];
      }
      if (fromVersion === start.firstVersion) foundBroken.set(id, start.firstVersion);
      return id;
    });
  }
  return records;
}

/** How much of the chain the caller already has. */
function knownPart(row: LogRecord, chain: Chain, known: KnownStates | undefined): { version: number; chain: Chain } {
  const { version = 0, chain: had } = known?.get(row.id) ?? {};
  const isPart = had?.firstVersion === chain.firstVersion && (version < row.version || had.checksum === chain.checksum);
  return isPart ? { version, chain: had } : { version: chain.firstVersion - 1, chain: emptyChain(chain.firstVersion) };
}

function bodiesById(deltas: readonly Delta[]): Map<string, string[]> {
  const bodies = new Map<string, string[]>();
  for (const { id, body } of deltas.toSorted((first, second) => first.version - second.version)) {
    if (!bodies.get(id)?.push(body)) bodies.set(id, [body]);
  }
  return bodies;
}
