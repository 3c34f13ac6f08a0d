// What is failing or waiting, grouped by why.
import { z } from 'zod';
import { CappedCount, nowMs, timeMs } from './fields.js';

export const Cause = z
  .object({
    subject: z.enum(['transactions', 'messages']),
    kind: z
      .enum(['failing', 'absent', 'paused', 'held', 'limit', 'slow', 'signal', 'dead', 'unsent'])
      .describe(
        '`absent` has no instance that can take it. `slow` is long in its queue or its handler. `signal` is overdue.',
      ),
    service: z.string().describe('The one that is waited on.'),
    action: z.string().describe("The action, the saga's step or the topic."),
    error: z.string().optional().describe('The last error. Where they differ in numbers or ids, each is `#`.'),
    count: CappedCount,
    stuck: z.int().describe('How many of them are flagged as stuck.'),
    sinceMs: timeMs.describe('When the oldest of them began or, if it is dead, died.'),
    causeId: z.string().describe('As `cause`, it filters the transactions or the dead letters to these.'),
  })
  .meta({ id: 'Cause' });
export type Cause = z.infer<typeof Cause>;

export const Causes = z
  .object({
    nowMs,
    causes: z.array(Cause).describe('Largest first.'),
    truncated: z.boolean().describe('There are more than can be listed.'),
  })
  .meta({ id: 'Causes' });
export type Causes = z.infer<typeof Causes>;
