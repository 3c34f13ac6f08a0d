// A schedule as the log stores it, and how it moves. Each function returns the same object if nothing changes.
//
// A tick is first claimed here, with the id of its run, and only then is that run logged. So whoever finds a claim can
// finish it, and no two coordinators decide differently about one tick.
import type { ScheduleRequest } from './rpc/index.js';
import { lastTick, tickAfter, type Timetable } from './timetable.js';

/** With `missed: 'skip'`, a tick that is later than this gets no run. A restart or a failover takes less. */
export const LATE_MS = 60_000;

export const TICK_KEY_PREFIX = 'schedule:';

export interface ScheduledRun {
  readonly tickMs: number;
  readonly transactionId: string;
}

export interface Schedule {
  readonly service: string;
  readonly name: string;
  readonly timetable: Timetable;
  /** What each tick starts. */
  readonly saga: Pick<ScheduleRequest, 'name' | 'steps' | 'timeoutMs' | 'onSettled'>;
  /** Every tick up to this time has been claimed or skipped. */
  readonly doneMs: number;
  /** Claimed, and not yet known to be in the log. */
  readonly claim?: ScheduledRun & { readonly byOperator?: true };
  /** `claimedAs` differs from its id if the tick's key had a run already. */
  readonly lastRun?: ScheduledRun & { readonly claimedAs: string };
  /** The first and last of the ticks that were most lately skipped. */
  readonly skipped?: { readonly fromMs: number; readonly toMs: number };
  readonly paused?: { readonly actor: string; readonly reason?: string; readonly atMs: number };
}

/** Takes on what an instance declares. A new timetable owes nothing for the past, but for the tick that it has awaited. */
export function declare(stored: Schedule | undefined, request: ScheduleRequest, nowMs: number): Schedule {
  const { service, schedule, cron, timeZone, missed, overlap, name, steps, timeoutMs, onSettled } = request;
  const declared = { timetable: { cron, timeZone, missed, overlap }, saga: { name, steps, timeoutMs, onSettled } };
  const sinceMs = Math.min(nowMs, (request.awaitedMs ?? Infinity) - 1);
  if (!stored) return { service, name: schedule, ...declared, doneMs: sinceMs };
  const { timetable, saga, doneMs } = stored;
  if (JSON.stringify({ timetable, saga }) === JSON.stringify(declared)) return stored;
  const hasSameTicks = timetable.cron === cron && timetable.timeZone === timeZone;
  return { ...stored, ...declared, doneMs: hasSameTicks ? doneMs : Math.max(doneMs, sinceMs) };
}

/** The oldest tick that is still to be claimed or skipped. It may be in the past. */
export function nextTickMs({ timetable, doneMs, paused }: Schedule, nowMs: number): number | undefined {
  return tickAfter(timetable, paused ? Math.max(doneMs, nowMs) : doneMs);
}

/** Skips the ticks that are too late, or else claims the next one that is due. */
export function advance(schedule: Schedule, nowMs: number, mayStart: boolean, transactionId: string): Schedule {
  const { timetable } = schedule;
  const tickMs = nextTickMs(schedule, nowMs);
  if (tickMs === undefined || tickMs > nowMs) return schedule;
  if (timetable.missed !== 'all') {
    const keptFromMs = timetable.missed === 'skip' ? nowMs - LATE_MS : lastTick(timetable, tickMs, nowMs);
    if (tickMs < keptFromMs) return skipUntil(schedule, keptFromMs - 1);
  }
  return mayStart ? { ...schedule, doneMs: tickMs, claim: { tickMs, transactionId } } : schedule;
}

/** The ticks of a pause are not made up for. */
export function resume(schedule: Schedule, nowMs: number): Schedule {
  return schedule.paused ? { ...skipUntil(schedule, nowMs), paused: undefined } : schedule;
}

/** The key of a tick's run. The manual tells users of it. */
export function keyOfTick(name: string, tickMs: number): string {
  return `${TICK_KEY_PREFIX}${name}:${new Date(tickMs).toISOString()}`;
}

function skipUntil(schedule: Schedule, untilMs: number): Schedule {
  const { timetable, doneMs } = schedule;
  const fromMs = tickAfter(timetable, doneMs);
  if (fromMs === undefined || fromMs > untilMs) return schedule;
  const toMs = lastTick(timetable, fromMs, untilMs);
  return { ...schedule, doneMs: toMs, skipped: { fromMs, toMs } };
}
