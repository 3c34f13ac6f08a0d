// When a schedule's ticks fall, and what becomes of those that cannot start on time.
import { Cron } from 'croner';
import { invalid } from '../kit/checks.js';
import { messageOf } from '../kit/errors.js';
import { checkName } from './checks.js';

export const MISSED_RULES = ['all', 'latest', 'skip'] as const;

/** Room for a list of every minute. */
const CRON_MAX_CHARS = 500;

/** It goes into keys and into the audit log, which count bytes. */
const SCHEDULE_NAME = /^[ -~]+$/;

export interface Timetable {
  readonly cron: string;
  readonly timeZone: string;
  /** Which of the ticks that are late still get a run. */
  readonly missed: (typeof MISSED_RULES)[number];
  /** Whether a run may start while the one before it is unfinished. */
  readonly overlap: boolean;
}

export function checkTimetable(name: string, timetable: Timetable): void {
  const { cron, timeZone, missed } = timetable;
  checkName("A schedule's name", name);
  if (!SCHEDULE_NAME.test(name)) throw invalid("A schedule's name", name, 'printable ASCII, such as "settlement"');
  const of = (option: string): string => `${option} of schedule ${name}`;
  checkName(of('cron'), cron, CRON_MAX_CHARS);
  checkName(of('timeZone'), timeZone);
  if (!MISSED_RULES.includes(missed)) throw invalid(of('missed'), missed, "'all', 'latest' or 'skip'");
  try {
    new Intl.DateTimeFormat('en', { timeZone });
  } catch {
    throw invalid(of('timeZone'), timeZone, 'a name such as "Europe/Berlin" or "UTC"');
  }
  let problem: string | undefined;
  try {
    // The library would take it for one date.
    if (cron.includes(':')) problem = 'it has a colon';
    else if (tickAfter(timetable, 0) === undefined) problem = 'no time matches it';
  } catch (error) {
    problem = messageOf(error);
  }
  if (problem) throw invalid(of('cron'), cron, `a cron expression such as "0 2 * * *" (${problem})`);
}

/** Undefined if there is no later one. */
export function tickAfter({ cron, timeZone }: Timetable, afterMs: number): number | undefined {
  return new Cron(cron, { timezone: timeZone }).nextRun(new Date(afterMs))?.getTime();
}

/** The last tick from `firstMs`, which is one, up to `untilMs`. It halves the span, since an outage may hold millions. */
export function lastTick(timetable: Timetable, firstMs: number, untilMs: number): number {
  let [foundMs, endMs] = [firstMs, untilMs];
  while (foundMs < endMs) {
    const middleMs = Math.floor((foundMs + endMs) / 2);
    const tickMs = tickAfter(timetable, middleMs) ?? Infinity;
    if (tickMs <= endMs) foundMs = tickMs;
    else endMs = middleMs;
  }
  return foundMs;
}
