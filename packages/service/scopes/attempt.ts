import { TercetError } from '../../kit/errors.js';
import type { LoggedReason } from '../../model/transaction/reason.js';
import { type Scope, timeoutError } from './scope.js';
import type { Service } from '../service.js';
import { requestIn } from './unlogged-begin.js';
import { LONG_POLL_MS } from './waiting.js';

/** Short, because a join may not know yet how near the deadline is. */
const FIRST_WAIT_MS = 500;

export async function attempt<Tx, T>(service: Service<Tx>, body: () => T | Promise<T>): Promise<T> {
  const { context } = service;
  const parent = context.scopeFor('tercet.attempt()');
  if (!parent) {
    const message =
      'tercet.attempt() was called outside a transaction. Call it inside tercet.transaction() or tercet.join().';
    throw new TercetError('NO_TRANSACTION', message);
  }
  if (context.frame.handler) {
    const message =
      'tercet.attempt() was called inside a try, whose locks its cancels could need. Move it out, to the transaction or the join.';
    const error = new TercetError('INVALID_ARGUMENT', message, parent.membership);
    parent.fail({ error });
    throw error;
  }

  const position = parent.begin('An attempt');
  const scope = parent.child(position);
  const ending = await scope.run(() => context.run({ scope }, body));
  try {
    // Around a poisoned parent nothing can go on, and all will be cancelled with it.
    if (ending.kind === 'well') await record(service, scope, undefined);
    else if (!parent.poisoned) {
      await record(service, scope, service.refusals.reasonFor(ending.error, ending.failure, scope.membership));
    }
  } catch (error) {
    // Its fate is unknown, or not what this delivery saw, so no fallback at any level is safe.
    parent.failAll({ error, position });
    throw error;
  }
  if (ending.kind === 'badly') {
    parent.withdraw(position, ending);
    throw ending.error;
  }
  parent.succeed(position, 'attempts', ending.used);
  return ending.value;
}

/** With a reason it is abandoned. Resolves once the fate is durable and, in that case, its cancels have run. */
async function record<Tx>(
  service: Service<Tx>,
  { membership, position }: Scope,
  reason: LoggedReason | undefined,
): Promise<void> {
  const { transactionId } = membership;
  for (let waitMs = FIRST_WAIT_MS; ;) {
    const request = { op: 'endAttempt', transactionId, position, keep: !reason, reason, waitMs } as const;
    const { settled, remainingMs } = await requestIn(service, membership, request);
    if (settled) return;
    if (remainingMs <= 0) throw timeoutError(membership, 'A cancel of an abandoned attempt');
    waitMs = Math.min(remainingMs, LONG_POLL_MS);
  }
}
