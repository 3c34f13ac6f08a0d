// The messages that have been given up on or are not getting through, wherever they are kept.
import { z } from 'zod';
import { LETTER_STATES } from '../model/message/letters.js';
import {
  ActionResult,
  causeInput,
  dryRunInput,
  keyInput,
  nextCursor,
  nowMs,
  pageInput,
  reasonInput,
  serviceInput,
  timeMs,
} from './fields.js';

const letterFilter = {
  service: serviceInput.optional().describe('The service that it is with: see `DeadLetter`.'),
  topic: keyInput.optional().describe('Its topic or queue.'),
  key: keyInput.optional().describe('Its key or its business key.'),
  messageId: keyInput.optional(),
};

export const DeadLetterSearch = z.strictObject({ ...letterFilter, cause: causeInput.optional(), ...pageInput });
export type DeadLetterSearch = z.infer<typeof DeadLetterSearch>;

const standing = {
  place: z
    .enum(['inbox', 'outbox', 'log'])
    .describe("A subscriber's inbox, a publisher's outbox, or the message service, where no inbox reports it."),
  state: z.enum(LETTER_STATES).describe('One that is `failing` or `unsent` is still being retried.'),
  service: z.string().describe('The subscriber whose inbox it is in, and otherwise its producer.'),
  topic: z.string(),
};

export const DeadLetter = z
  .object({
    ...standing,
    ref: z.string().optional().describe("Names it in its service's table."),
    messageId: z.string().optional(),
    key: z.string().optional(),
    businessKey: z.string().optional(),
    error: z.string(),
    failures: z.int(),
    sinceMs: timeMs.describe('When it died or, in another state, arrived.'),
    behind: z.int().describe('How many later messages of its key wait for it.'),
    ordered: z.enum(['resend', 'discard']).optional().describe('Its service has yet to carry this out.'),
  })
  .meta({ id: 'DeadLetter' });
export type DeadLetter = z.infer<typeof DeadLetter>;

export const DeadLetterCount = z.object({ ...standing, count: z.int() }).meta({ id: 'DeadLetterCount' });
export type DeadLetterCount = z.infer<typeof DeadLetterCount>;

export const DeadLetterPage = z
  .object({
    nowMs,
    letters: z.array(DeadLetter).describe('The dead ones first, and then the newest.'),
    counts: z.array(DeadLetterCount).describe('By queue, of all that match.'),
    notes: z.array(z.string()).describe('For people: what this list may lack.'),
    nextCursor,
  })
  .meta({ id: 'DeadLetterPage' });
export type DeadLetterPage = z.infer<typeof DeadLetterPage>;

export const DeadLetterAction = z.strictObject({
  ...letterFilter,
  ref: keyInput.optional(),
  dryRun: dryRunInput,
  reason: reasonInput.optional(),
});
export type DeadLetterAction = z.infer<typeof DeadLetterAction>;

export const DeadLetterResult = ActionResult.extend({ count: z.int().describe('How many are known to match.') }).meta({
  id: 'DeadLetterResult',
});
export type DeadLetterResult = z.infer<typeof DeadLetterResult>;
