import type { ActionOn, ScheduleList, ScheduleView } from '../../admin-api/contract.js';
import { neutralise, table } from '../terminal.js';
import { adminClient } from './client.js';
import type { ActionFlags, AdminFlags } from './flags.js';
import { NONE, pauseText, print, printResult, timeText } from './output.js';

export interface ScheduleFlags extends ActionFlags {
  readonly at?: number;
}

export async function list(flags: AdminFlags): Promise<void> {
  const call = await adminClient(flags);
  const schedules = await call('listSchedules', {});
  print(flags, schedules, () => schedulesText(schedules));
}

export async function change(
  route: ActionOn<'schedule'>,
  service: string,
  schedule: string,
  flags: ScheduleFlags,
): Promise<void> {
  const call = await adminClient(flags);
  const { reason, at: tickMs } = flags;
  printResult(flags, await call(route, { service, schedule, reason, ...(tickMs !== undefined && { tickMs }) }));
}

function schedulesText({ schedules, truncated }: ScheduleList): string {
  if (schedules.length === 0) return 'No schedules.';
  const rows = schedules.map(({ service, schedule, cron, timeZone, saga, nextMs, lastRun, paused }) => [
    service,
    schedule,
    cron,
    timeZone,
    saga,
    paused ? 'paused' : nextMs === undefined ? NONE : timeText(nextMs),
    lastRun?.transactionId ?? NONE,
  ]);
  const notes = schedules.flatMap(notesOn).map(neutralise);
  if (truncated) notes.push('There are more than can be listed.');
  const heading = ['SERVICE', 'SCHEDULE', 'CRON', 'TIME ZONE', 'STARTS', 'NEXT', 'LAST RUN'];
  return [table([heading, ...rows]), notes.join('\n')].join('\n\n').trimEnd();
}

function notesOn({ service, schedule, waitsFor, skipped, paused }: ScheduleView): string[] {
  const notes: string[] = [];
  if (paused) notes.push(pauseText(schedule, paused));
  if (waitsFor) {
    const cause = waitsFor === 'lastRun' ? 'its last run to end' : `an instance of ${service} that declares it`;
    notes.push(`${schedule} is overdue, and waits for ${cause}.`);
  }
  if (skipped)
    notes.push(`${schedule} skipped its ticks from ${timeText(skipped.fromMs)} to ${timeText(skipped.toMs)}.`);
  return notes;
}
