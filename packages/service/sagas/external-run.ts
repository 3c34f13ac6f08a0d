// An external step's run cannot be rolled back, so its barrier row keeps what is known of its effect.
import { shorten } from '../../kit/checks.js';
import { settlesWithin } from '../../kit/environment.js';
import { messageOf, PermanentError } from '../../kit/errors.js';
import { RetryLater } from '../../kit/retry-later.js';
import type { Failed } from '../../model/rpc/index.js';
import type { Finding } from '../barrier/barrier.js';
import type { Execution } from '../worker/executor.js';
import { retriedLater } from '../worker/retry-later.js';
import { noteFailure } from '../tracing.js';
import { type StepDelivery, executionOf, rejected } from './delivery.js';
import { isLostReply, isMisreading } from './lost-reply.js';
import { watchRequests } from './request-watch.js';

/** How the step's own code ended. */
type Ending =
  | { readonly kind: 'returned'; readonly record: Uint8Array }
  | { readonly kind: 'refused'; readonly error: unknown }
  | { readonly kind: 'unknown'; readonly why: string; readonly permanent?: boolean };

export async function runExternal<Tx>(delivery: StepDelivery<Tx>): Promise<Execution> {
  const { service, barrier, branch } = delivery;
  const { clock } = service.environment;
  const entry = await delivery.beginExternal((local) => barrier.withdrawDenial(local, branch));
  if (entry.kind !== 'begun') return executionOf(entry);

  let ending: Promise<Ending>;
  try {
    if (delivery.isOverdue()) throw delivery.overdue();
    ending = runBody(delivery, delivery.argumentsOfRun());
  } catch (error) {
    const ended = await delivery.giveUpExternal();
    if (ended?.kind === 'repeated') return executionOf(ended);
    throw error;
  }
  const recorded = ending.then((ended) =>
    recordEnding(delivery, ended).catch((error: unknown) => {
      throw notRecorded(ended, error);
    }),
  );
  if (await settlesWithin(clock, delivery.deadlineMs - clock.monotonicMs(), ending)) return recorded;
  // A handler that hangs must not keep the log, and so the operator, from hearing that the outcome is unknown.
  service.activity.during(() => recorded).catch((error: unknown) => delivery.warnEndNotRecorded(error));
  return outcomeUnknown(delivery, 'it was still running at its deadline.');
}

/** A failure, since that is retried by every release of the coordinator, whatever the step's policy. */
export function outcomeUnknown<Tx>(
  { service, branch, name }: StepDelivery<Tx>,
  why: string,
  permanent = false,
): Failed {
  const message = shorten(`Step ${name} may have had its effect: ${why}`);
  const fields = { ...branch, step: name, error: message };
  service.environment.logger[permanent ? 'error' : 'warn'](fields, "an external step's outcome is unknown");
  return { kind: 'failed', message, outcomeUnknown: true, ...(permanent && { permanent }) };
}

async function runBody<Tx>(delivery: StepDelivery<Tx>, args: readonly unknown[]): Promise<Ending> {
  const handler = delivery.newHandler(undefined);
  const requests = watchRequests(() => delivery.service.context.frame.handler === handler);
  let result: unknown;
  try {
    result = await delivery.call(handler, args);
  } catch (error) {
    noteFailure(error);
    if (error instanceof PermanentError) return { kind: 'refused', error };
    if (isLostReply(error) || requests.anyUnanswered() || delivery.isOverdue()) {
      return { kind: 'unknown', why: `its reply was lost or late. It threw: ${messageOf(error)}` };
    }
    if (requests.endedAccepted() && isMisreading(error)) {
      return { kind: 'unknown', why: `it failed after its request was accepted. It threw: ${messageOf(error)}` };
    }
    return { kind: 'refused', error };
  } finally {
    requests.stop();
    handler.end();
  }
  if (requests.endedAtGateway()) return { kind: 'unknown', why: 'it returned after a gateway error, such as 504.' };
  try {
    return { kind: 'returned', record: delivery.recordOf(result) };
  } catch (error) {
    noteFailure(error);
    // Nor is it a success: it may be a response that says 402.
    const why = `its result cannot be stored. Make it check the reply and return a little plain data, such as response.data.id, then retry. ${messageOf(error)}`;
    return { kind: 'unknown', why, permanent: true };
  }
}

async function recordEnding<Tx>(delivery: StepDelivery<Tx>, ending: Ending): Promise<Execution> {
  const { service, barrier, branch } = delivery;
  const record = ending.kind === 'returned' ? ending.record : undefined;
  const finding = findingOf(ending);
  const { entry, isInDoubt } = await delivery.recording(async (local) => {
    const entry = await barrier.endExternalTry(local, branch, record);
    if (finding) await barrier.recordFinding(local, branch, finding);
    return { entry, isInDoubt: entry?.kind === 'unfinished' && (await barrier.readRuns(local, branch)).isInDoubt };
  });
  if (record && entry?.kind === 'cancelledFirst' && delivery.isOverdue(service.timings.externalGraceMs)) {
    service.environment.logger.error(
      { ...branch, step: delivery.name },
      'an external step succeeded so late that its compensation may have run first: check its effect',
    );
  }
  if (ending.kind === 'returned' || entry?.kind === 'repeated') return executionOf(entry);
  if (ending.kind === 'unknown') return outcomeUnknown(delivery, ending.why, ending.permanent);
  // It speaks only for this run, so the barrier keeps any doubt about an earlier one.
  if (ending.error instanceof RetryLater) return retriedLater(ending.error);
  if (!isInDoubt) return rejected(ending.error, service.refusals.describe(ending.error));
  const why = `an earlier run was not seen to end, and a later refusal settles that only as a PermanentError. It threw: ${messageOf(ending.error)}`;
  return outcomeUnknown(delivery, why);
}

/** Keeps what the step said, but only as text: until it is recorded, not even a `PermanentError` settles anything. */
function notRecorded(ending: Ending, cause: unknown): unknown {
  if (ending.kind === 'returned') return cause;
  const said = ending.kind === 'refused' ? `it threw: ${messageOf(ending.error)}` : ending.why;
  return new Error(`The step's end was not recorded, and ${said}`, { cause });
}

function findingOf(ending: Ending): Finding | undefined {
  if (ending.kind === 'unknown') return 'doubt';
  return ending.kind === 'refused' && ending.error instanceof PermanentError ? 'denied' : undefined;
}
