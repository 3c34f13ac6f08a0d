// Runs the calls of `flow.transaction`. They need no barrier: a key, and then the hold's one decision, give each one effect.
import { overLimit, shorten } from '../../kit/checks.js';
import { hasCode, messageOf, PermanentError } from '../../kit/errors.js';
import type { Ref, Work } from '../../model/rpc/index.js';
import { unpackValues } from '../../protocol/saga-values.js';
import { PutBack } from '../database/local-runner.js';
import { rejected, SHUT_OUT } from '../sagas/delivery.js';
import { cancel, confirm, type TransactionStatus } from '../scopes/decisions.js';
import { prepare } from '../scopes/entry-points.js';
import type { Service } from '../service.js';
import type { Execution } from '../worker/executor.js';

/** Names the failure of a confirm that came after the end of its hold. */
export const HOLD_ENDED = 'HoldEnded';

/** Phase two is still going, and the request that looked has already waited a little. */
const LOOK_AGAIN: Execution = { kind: 'deferred', delayMs: 250 };

/** The input of such a call. It is stored. */
export type HoldOrder =
  | { readonly op: 'prepare'; readonly holdMs: number; readonly timeoutMs?: number }
  | { readonly op: 'confirm' | 'cancel'; readonly transactionId: string; readonly value?: unknown };

/** The result of a `prepare`. It is stored. */
export interface MadeHold {
  readonly transactionId: string;
  readonly result: unknown;
  readonly expiresAt: Date;
}

/** `findBody` replays the workflow to get the transaction's `fn`. Only the run of a prepare needs that code. */
export async function runHoldStep<Tx>(
  service: Service<Tx>,
  work: Work,
  findBody: () => Promise<() => unknown>,
): Promise<Execution> {
  const order = service.payloads.decode(unpackValues(work.payload).input) as HoldOrder;
  if (order.op === 'prepare') {
    const key = `workflow ${work.transactionId} ${work.position}`;
    return work.phase === 'run'
      ? reserve(service, work, key, order, await findBody())
      : release(service, work, { key });
  }
  if (order.op === 'cancel') return release(service, work, order.transactionId);
  return settle(service, work, order.transactionId, order.value);
}

async function reserve<Tx>(
  service: Service<Tx>,
  work: Work,
  key: string,
  { holdMs, timeoutMs }: { holdMs: number; timeoutMs?: number },
  fn: () => unknown,
): Promise<Execution> {
  try {
    const made = await prepare(service, fn, { key, retryCancelled: true, holdMs, timeoutMs });
    const result = service.payloads.encode(made, "the result of a workflow's transaction");
    const roomBytes = work.step?.resultMaxBytes ?? 0;
    if (result.length > roomBytes) throw overLimit("The transaction's result", result.length, roomBytes, 'bytes');
    return { kind: 'done', result };
  } catch (error) {
    if (isOutage(error) || error instanceof PutBack) throw error;
    return rejected(error, service.refusals.describe(error));
  }
}

async function release<Tx>(service: Service<Tx>, work: Work, ref: Ref): Promise<Execution> {
  const released: Execution = work.phase === 'resolve' ? SHUT_OUT : { kind: 'done' };
  try {
    const { status } = await cancel(service, ref, {
      reason: shorten(work.reason?.message.trim() || 'Its workflow gave it up.'),
    });
    return status === 'cancelled' ? released : LOOK_AGAIN;
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return released;
    if (!hasCode(error, 'CONFLICT')) throw error;
    throw new PermanentError(
      `The workflow's hold was confirmed from outside it, and cannot be released. ${error.message}`,
    );
  }
}

/** A resolve cancels the hold if it still can, and otherwise ends as the run would have. */
async function settle<Tx>(service: Service<Tx>, work: Work, transactionId: string, value: unknown): Promise<Execution> {
  const confirmIt = (): Promise<TransactionStatus> => confirm(service, transactionId, { value });
  const unlessConfirmed = (error: unknown): Promise<TransactionStatus> =>
    hasCode(error, 'CONFLICT') ? confirmIt() : Promise.reject(error as Error);
  try {
    const { status } = await (work.phase === 'run'
      ? confirmIt()
      : cancel(service, transactionId, {}).catch(unlessConfirmed));
    if (status === 'confirmed') return { kind: 'done' };
    return status === 'cancelled' ? SHUT_OUT : LOOK_AGAIN;
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND') && !work.step?.ruledOut) {
      const message = `The log has purged the transaction ${transactionId}, which this step may have confirmed. Find out, and resolve the step if it did.`;
      return { kind: 'failed', message, permanent: true, outcomeUnknown: true };
    }
    const hasEnded =
      hasCode(error, 'NOT_FOUND') || (hasCode(error, 'TRANSACTION_CANCELLED') && error.reason?.kind === 'timeout');
    if (hasEnded) return rejected(`The hold ended before it was confirmed. ${messageOf(error)}`, { name: HOLD_ENDED });
    if (
      hasCode(error, 'TRANSACTION_CANCELLED') ||
      hasCode(error, 'INVALID_ARGUMENT') ||
      hasCode(error, 'LIMIT_EXCEEDED')
    )
      return rejected(error);
    throw error;
  }
}

function isOutage(error: unknown): boolean {
  return hasCode(error, 'UNAVAILABLE') || hasCode(error, 'OUTCOME_UNKNOWN') || hasCode(error, 'INTERNAL');
}
