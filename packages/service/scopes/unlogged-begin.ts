// Requests in a transaction whose begin was answered before it was logged, and so may have been lost.
import { hasCode } from '../../kit/errors.js';
import type { ReplyTo, Request } from '../../model/rpc/index.js';
import type { Service } from '../service.js';
import type { Membership } from './scope.js';

/** Sends a request that changes the transaction. Its write takes the begin with it or, failing that, follows it. */
export function requestIn<Tx, R extends Request>(
  service: Service<Tx>,
  membership: Membership,
  request: R,
): Promise<ReplyTo<R>> {
  const sent = service.link.request(request);
  if (!membership.unlogged) return sent;
  return sent.then(
    (reply) => {
      membership.unlogged = undefined;
      return reply;
    },
    async (error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND')) throw error;
      await logBegin(service, membership);
      return service.link.request(request);
    },
  );
}

/** Resolves once the begin is durable, so that any coordinator knows of the transaction. */
export async function logBegin<Tx>({ link, environment }: Service<Tx>, membership: Membership): Promise<void> {
  if (!membership.unlogged) return;
  // A coordinator of an older release goes by this alone.
  const timeoutMs = Math.max(Math.ceil(membership.deadlineMs - environment.clock.monotonicMs()), 1);
  await link.request({ ...membership.unlogged, timeoutMs });
  membership.unlogged = undefined;
}
