/*
 * Who may start, as a pure function of what all instances have recorded. Times are the database's.
 *
 * Work is granted a place before its handler starts, and an unknown time passes between the two. So a place counts
 * against the rate from its grant until `perMs` after its handler is reported to have started, and no delay can bunch
 * the starts up. An instance that is not heard from is taken to have started everything at the end of its lease.
 */
import type { Limits } from './options.js';

/** Bounds a row's size. Past it, some starts are counted as a little later than they were. */
const STARTS_MAX = 200;

/** An instance's places. It always reports them all, so a report that is lost or repeated does no harm. */
export interface Holding {
  readonly places: number;
  /** Those of them whose handlers have not started. */
  readonly unstarted: number;
}

type Starts = readonly (readonly [atMs: number, count: number])[];

/** What is stored for one line: the work of one handler that has one value of `limitBy`. */
export interface Usage {
  readonly holders: Readonly<Record<string, Holding & { readonly untilMs: number }>>;
  /** Oldest first. */
  readonly starts: Starts;
  /** The longest `perMs` of the releases that have used it. */
  readonly keepMs: number;
  /** When work was last parked, while any may still be. It is new each time. */
  readonly parkedMs?: number;
}

export const UNUSED: Usage = { holders: {}, starts: [], keepMs: 0 };

/** What an instance has to say of a line. */
export interface Report extends Holding {
  readonly instance: string;
  /** How long ago, at least, each handler started that it has not yet reported. */
  readonly startsAgoMs: readonly number[];
  readonly hasParked: boolean;
  /** The `parkedMs` since which it has found nothing parked. */
  readonly emptiedMs: number | undefined;
}

/** A handler's limits, and how long a silent instance keeps its places. */
export interface Terms extends Pick<Limits, 'concurrency' | 'rate'> {
  readonly leaseMs: number;
}

/** Records a report, renews its instance's lease, and forgets what no longer counts. */
export function withReport(usage: Usage, report: Report, terms: Terms, nowMs: number): Usage {
  const others = Object.entries(usage.holders).filter(([instance]) => instance !== report.instance);
  const lapsed = others.map(([, holder]) => holder).filter(({ untilMs }) => untilMs <= nowMs);
  const keepMs = Math.max(usage.keepMs, terms.rate?.perMs ?? 0);
  const starts: Starts = [
    ...usage.starts,
    ...lapsed.map(({ untilMs, unstarted }) => [untilMs, unstarted] as const),
    ...report.startsAgoMs.map((agoMs) => [nowMs - agoMs, 1] as const),
  ];
  const stillParkedMs = usage.parkedMs === report.emptiedMs ? undefined : usage.parkedMs;
  const reported = {
    ...usage,
    holders: Object.fromEntries(others.filter(([, { untilMs }]) => untilMs > nowMs)),
    starts: compacted(starts.filter(([atMs, count]) => count > 0 && keepMs > 0 && atMs + keepMs > nowMs)),
    keepMs,
    parkedMs: report.hasParked ? Math.max(nowMs, (usage.parkedMs ?? 0) + 1) : stillParkedMs,
  };
  return withPlaces(reported, report.instance, report, nowMs + terms.leaseMs);
}

export function withPlaces(usage: Usage, instance: string, added: Holding, untilMs: number): Usage {
  if (added.places === 0) return usage;
  const { places = 0, unstarted = 0 } = usage.holders[instance] ?? {};
  const holder = { places: places + added.places, unstarted: unstarted + added.unstarted, untilMs };
  return { ...usage, holders: { ...usage.holders, [instance]: holder } };
}

/** How many places can be granted at `atMs`, if by then `ended` of those that are held have been given back. */
export function roomAt(usage: Usage, { concurrency = Infinity, rate }: Terms, atMs: number, ended = 0): number {
  const beside = concurrency - held(usage, 'places') + ended;
  const started = rate ? usage.starts.filter(([startMs]) => startMs + rate.perMs > atMs) : [];
  const inWindow = (rate?.max ?? Infinity) - held(usage, 'unstarted') - sum(started.map(([, count]) => count));
  return Math.max(Math.min(beside, inWindow), 0);
}

/** When there may be room though no place is given back, because a start has left the window or a lease has ended. */
export function nextRoomMs(usage: Usage, { concurrency = Infinity, rate }: Terms, nowMs: number): number {
  const leaseEndMs = Math.min(...Object.values(usage.holders).map(({ untilMs }) => untilMs));
  const besideMs = held(usage, 'places') < concurrency ? nowMs : leaseEndMs;
  if (!rate) return besideMs;
  let counted = held(usage, 'unstarted');
  if (counted >= rate.max) return Math.max(besideMs, Math.min(nowMs + rate.perMs, leaseEndMs));
  const [blockingMs = -Infinity] = usage.starts.findLast(([, count]) => (counted += count) >= rate.max) ?? [];
  return Math.max(besideMs, blockingMs + rate.perMs);
}

/** When some instance should next look at the line, to recall its work or forget it. Undefined if it holds nothing. */
export function dueMsOf(usage: Usage, terms: Terms, nowMs: number): number | undefined {
  if (usage.parkedMs !== undefined) return nextRoomMs(usage, terms, nowMs);
  const ends = Object.values(usage.holders).map(({ untilMs }) => untilMs);
  ends.push(...usage.starts.slice(-1).map(([atMs]) => atMs + usage.keepMs));
  return ends.length > 0 ? Math.max(...ends) : undefined;
}

function held({ holders }: Usage, kind: keyof Holding): number {
  return sum(Object.values(holders).map((holder) => holder[kind]));
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}

/** Sorts them and, past `STARTS_MAX`, moves each to the latest of its slice of time. Later is the safe side. */
function compacted(starts: Starts): Starts {
  const sorted = starts.toSorted(([a], [b]) => a - b);
  const spanMs = (sorted.at(-1)?.[0] ?? 0) - (sorted[0]?.[0] ?? 0);
  // A power of two, so that slices nest and a start that is moved again stays in its own.
  const sliceMs = sorted.length > STARTS_MAX ? 2 ** Math.ceil(Math.log2(1 + spanMs / STARTS_MAX)) : 1;
  const slices = new Map<number, Starts[number]>();
  for (const [atMs, count] of sorted) {
    const slice = Math.floor(atMs / sliceMs);
    slices.set(slice, [atMs, count + (slices.get(slice)?.[1] ?? 0)]);
  }
  return [...slices.values()];
}
