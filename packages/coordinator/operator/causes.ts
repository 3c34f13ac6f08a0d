// Groups what is failing or waiting by service, action and error.
import { hash } from 'node:crypto';
import type { Cause, DeadLetter, ServiceView } from '../../admin-api/contract.js';
import { failuresOf } from '../../model/transaction/model.js';
import { isParked } from '../../model/transaction/parking.js';
import { isUnclaimed } from '../../model/transaction/work.js';
import type { CensusEntry, CensusReading } from './census.js';
import { isRefusedStart, type OpenWork, patternOf } from './waits.js';

/** Work that has been due for less than this is only taking its turn. */
const SLOW_AFTER_MS = 10_000;

/** What the log's transactions are judged by. */
export interface Circumstances {
  readonly nowMs: number;
  readonly isOffered: (target: string) => boolean;
  readonly isPaused: (service: string) => boolean;
}

type Trouble = Pick<Cause, 'subject' | 'kind' | 'service' | 'action' | 'error'> & Pick<OpenWork, 'pattern'>;

export function troubleOf(work: OpenWork, circumstances: Circumstances): Trouble | undefined {
  const kind = kindOf(work, circumstances);
  const { service, action, item, pattern } = work;
  return kind && { subject: 'transactions', kind, service, action, error: item.lastError, pattern };
}

export function troubleOfLetter({ state, service, topic, error }: DeadLetter): Trouble {
  return { subject: 'messages', kind: state, service, action: topic, error, pattern: patternOf(error) };
}

function kindOf(
  { service, target, item }: OpenWork,
  { nowMs, isOffered, isPaused }: Circumstances,
): Cause['kind'] | undefined {
  if (item.held) return 'held';
  if (isRefusedStart(item)) return 'failing';
  if (item.signal) return item.stuck && 'signal';
  if (isUnclaimed(item) && isPaused(service)) return 'paused';
  if (isUnclaimed(item) && !isOffered(target)) return 'absent';
  if (failuresOf(item) > 0) return 'failing';
  if (isParked(item)) return 'limit';
  return item.stuck || (item.dueMs ?? nowMs) < nowMs - SLOW_AFTER_MS ? 'slow' : undefined;
}

/** Names causes. It remembers, since thousands of transactions usually share one. */
export class CauseNames {
  readonly #byTrouble = new Map<string, string>();

  of({ subject, kind, service, action, pattern }: Trouble): string {
    const trouble = `${subject}\n${kind}\n${service}\n${action}\n${pattern}`;
    let causeId = this.#byTrouble.get(trouble);
    if (!causeId) this.#byTrouble.set(trouble, (causeId = hash('sha256', trouble).slice(0, 16)));
    return causeId;
  }
}

/** Largest first. A transaction counts once for each cause. */
export function causesOf(
  census: CensusReading,
  circumstances: Circumstances,
  dead: { letters: readonly DeadLetter[]; isPartial: boolean },
): Cause[] {
  const names = new CauseNames();
  const causes = new Map<string, Cause>();
  function add(troubles: readonly Trouble[], sinceMs: number, isStuck: boolean, capped: boolean): void {
    const ids = troubles.map((trouble) => names.of(trouble));
    for (const [index, { subject, kind, service, action, error, pattern }] of troubles.entries()) {
      const causeId = ids[index] as string;
      if (ids.indexOf(causeId) < index) continue;
      let cause = causes.get(causeId);
      cause ??= { subject, kind, service, action, error, causeId, count: { count: 0, capped }, stuck: 0, sinceMs };
      if (cause.error !== error) cause.error = pattern;
      cause.count.count++;
      cause.stuck += Number(isStuck);
      cause.sinceMs = Math.min(cause.sinceMs, sinceMs);
      causes.set(causeId, cause);
    }
  }
  for (const { row, work } of census.entries) {
    const troubles = work.flatMap((each) => troubleOf(each, circumstances) ?? []);
    add(troubles, row.createdMs, row.stuck, census.capped);
  }
  for (const letter of dead.letters) add([troubleOfLetter(letter)], letter.sinceMs, false, dead.isPartial);
  return [...causes.values()].sort((a, b) => b.count.count - a.count.count || a.sinceMs - b.sinceMs);
}

export type ServiceWork = Pick<ServiceView, 'work' | 'heldBack'>;

/** For each service that has work in trouble. */
export function workByService(
  { entries, capped }: CensusReading,
  circumstances: Circumstances,
): Map<string, ServiceWork> {
  const tallies = new Map<string, Record<'failing' | 'waiting' | 'held' | 'heldBack', Set<CensusEntry>>>();
  for (const entry of entries) {
    for (const work of entry.work) {
      const kind = kindOf(work, circumstances);
      if (!kind || kind === 'signal') continue;
      let tally = tallies.get(work.service);
      tally ??= { failing: new Set(), waiting: new Set(), held: new Set(), heldBack: new Set() };
      tallies.set(work.service, tally);
      if (kind === 'paused' || kind === 'absent') tally.heldBack.add(entry);
      tally[kind === 'held' || kind === 'paused' ? 'held' : kind === 'failing' ? 'failing' : 'waiting'].add(entry);
    }
  }
  const counted = ({ size }: Set<unknown>) => ({ count: size, capped });
  return new Map(
    [...tallies].map(([service, { failing, waiting, held, heldBack }]) => [
      service,
      {
        work: { failing: counted(failing), waiting: counted(waiting), held: counted(held) },
        heldBack: heldBack.size > 0 ? counted(heldBack) : undefined,
      },
    ]),
  );
}
