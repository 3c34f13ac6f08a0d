// The values that many of the admin API's schemas share.
import { z } from 'zod';
import { ERROR_CODES } from '../kit/errors.js';
import { isPosition, isTransactionId } from '../model/ids.js';
import { MESSAGE_MAX_CHARS } from '../kit/error-text.js';
import { KEY_MAX_BYTES, NAME_MAX_CHARS, PAGE_MAX } from '../model/limits.js';
import { PAGE_DEFAULT } from './names.js';

/** Room for a key, a service and an id, in base64. */
const CURSOR_MAX_CHARS = 1_024;

/** Fits a request's body, even when escaping doubles it. */
const JSON_MAX_CHARS = 8_000;

/** The last that a `Date` can hold. */
const TIME_MAX_MS = 8.64e15;

// UTF-8 would turn different lone surrogates into one character, and so find the wrong row.
const LONE_SURROGATE = /\p{Cs}/u;
const CONTROL = /\p{Cc}/u;

function textInput(maxChars: number): z.ZodString {
  return z
    .string()
    .min(1, 'must not be empty')
    .max(maxChars, `must have at most ${maxChars} characters`)
    .refine((text) => !LONE_SURROGATE.test(text), 'must be well-formed Unicode');
}

export const nameInput = textInput(NAME_MAX_CHARS).refine(
  (text) => !CONTROL.test(text),
  'must have no control characters',
);

export const serviceInput = textInput(NAME_MAX_CHARS).regex(/^[ -~]*$/, 'must be printable ASCII');

export const keyInput = textInput(KEY_MAX_BYTES).refine(
  (text) => new TextEncoder().encode(text).length <= KEY_MAX_BYTES,
  `must have at most ${KEY_MAX_BYTES} bytes`,
);

export const transactionIdInput = z
  .string()
  .trim()
  .refine(isTransactionId, 'must be 36 lower-case hex digits')
  .describe("A transaction's id: 36 lower-case hex digits.");

export const positionInput = z
  .string()
  .refine(isPosition, 'must be a position such as 2 or 2.1')
  .describe("A branch's position in the call tree, such as 2.1.");

export const reasonInput = textInput(MESSAGE_MAX_CHARS)
  .regex(/\S/, 'must not be blank')
  .describe('Why. It is kept in the audit log.');

/** For a filter in which spaces at the ends never mean anything. */
export const trimmedInput = textInput(KEY_MAX_BYTES).trim().min(1, 'must not be blank');

export const causeInput = z
  .string()
  .trim()
  .regex(/^[0-9a-f]{16}$/, 'must be the id of a cause')
  .describe('A `causeId`.');

export const dryRunInput = z.boolean().optional().describe('Only count what matches. That leaves no audit entry.');

export const wholeInput = z.boolean().optional().describe('Gives long values whole, and not only their start.');

export const jsonInput = textInput(JSON_MAX_CHARS).describe('JSON, as text.');

export const timeInput = z.int().min(0).max(TIME_MAX_MS);

export const limitInput = z.int().min(1).max(PAGE_MAX).default(PAGE_DEFAULT);

export const cursorInput = textInput(CURSOR_MAX_CHARS)
  .optional()
  .describe('The `nextCursor` of the previous answer to the same request.');

export const pageInput = { limit: limitInput, cursor: cursorInput };

export const periodInput = {
  fromMs: timeInput.optional().describe('Only those created at or after this time.'),
  toMs: timeInput.optional().describe('Only those created before this time.'),
};

export const timeMs = z.number().describe('UTC milliseconds.');

export const pause = z.object({ actor: z.string(), reason: z.string().optional(), atMs: timeMs });

export const nowMs = z.number().describe("The log's clock, from which to work out ages.");

export const nextCursor = z
  .string()
  .optional()
  .describe('Absent on the last page. A page can be short, or empty, and still have a next one.');

export const CappedCount = z
  .object({ count: z.int(), capped: z.boolean().describe('Counting stopped here: there are at least this many.') })
  .meta({ id: 'CappedCount' });
export type CappedCount = z.infer<typeof CappedCount>;

export const Payload = z
  .discriminatedUnion('form', [
    z.object({
      form: z.literal('readable'),
      text: z.string().describe('For people: JSON where the value allows. It is never markup.'),
      truncated: z.boolean(),
      bytes: z.int(),
    }),
    z.object({
      form: z.enum(['redacted', 'encrypted', 'binary']).describe('`binary` is a format that Tercet cannot read.'),
      bytes: z.int(),
    }),
  ])
  .meta({ id: 'Payload', description: 'Arguments, a result or the body of a message.' });
export type Payload = z.infer<typeof Payload>;

export const ActionResult = z
  .object({
    changed: z.boolean().describe('False if there was nothing to do, as when the action is repeated.'),
    message: z.string().describe('What happened, for people.'),
  })
  .meta({ id: 'ActionResult' });
export type ActionResult = z.infer<typeof ActionResult>;

export const ErrorBody = z.object({ error: z.object({ code: z.enum(ERROR_CODES), message: z.string() }) }).meta({
  id: 'ErrorBody',
  description: 'Branch on `code`, to which later releases may add. `message` is for people.',
});
export type ErrorBody = z.infer<typeof ErrorBody>;
