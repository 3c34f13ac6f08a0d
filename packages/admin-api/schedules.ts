// Schedules, as an operator lists and steers them.
import { z } from 'zod';
import { MISSED_RULES } from '../model/timetable.js';
import { nowMs, pause, reasonInput, serviceInput, timeInput, timeMs } from './fields.js';

export const ScheduleView = z
  .object({
    service: z.string(),
    schedule: z.string().describe('Its name.'),
    cron: z.string(),
    timeZone: z.string(),
    missed: z.enum(MISSED_RULES).describe('Which late ticks get a run.'),
    overlap: z.boolean().describe('Whether a run may start while the one before it is unfinished.'),
    saga: z.string().describe('The workflow or saga that it starts.'),
    nextMs: timeMs.optional().describe('Absent while it is paused.'),
    waitsFor: z
      .enum(['lastRun', 'instance'])
      .optional()
      .describe('Given if its next tick is overdue: for its last run to end, or for an instance that declares it.'),
    lastRun: z.object({ tickMs: timeMs, transactionId: z.string() }).optional(),
    skipped: z
      .object({ fromMs: timeMs, toMs: timeMs })
      .optional()
      .describe('The first and last of the ticks that most lately got no run.'),
    paused: pause.optional(),
  })
  .meta({ id: 'ScheduleView' });
export type ScheduleView = z.infer<typeof ScheduleView>;

export const ScheduleList = z
  .object({
    nowMs,
    schedules: z.array(ScheduleView).describe('By service and name.'),
    truncated: z.boolean().describe('There are more than can be listed.'),
  })
  .meta({ id: 'ScheduleList' });
export type ScheduleList = z.infer<typeof ScheduleList>;

export const ScheduleAction = z.strictObject({
  service: serviceInput,
  schedule: serviceInput.describe('Its name.'),
  reason: reasonInput.optional(),
});
export type ScheduleAction = z.infer<typeof ScheduleAction>;

export const ScheduleTrigger = ScheduleAction.extend({
  tickMs: timeInput
    .optional()
    .describe("The run's input, by default now. A time gets one run, unless that is cancelled."),
});
export type ScheduleTrigger = z.infer<typeof ScheduleTrigger>;
