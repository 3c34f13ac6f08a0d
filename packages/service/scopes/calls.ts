// The two sides of a request between participants.
import { settlesWithin } from '../../kit/environment.js';
import { hasCode, messageOf, TercetError } from '../../kit/errors.js';
import { type CallHeader, formatHeader, HEADER_NAME, type HeaderSource, readHeader } from '../../model/header.js';
import { newIdentity } from '../../model/ids.js';
import type { ReportRequest } from '../../model/rpc/index.js';
import { RedirectRefused } from './redirects.js';
import { type Membership, Scope, timeoutError } from './scope.js';
import { logBegin } from './unlogged-begin.js';
import type { Service } from '../service.js';
import { branchAttributes, currentTraceparent, traced, unlessCarried } from '../tracing.js';

export async function call<Tx, T>(
  service: Service<Tx>,
  send: (headers: Record<string, string>) => T | Promise<T>,
): Promise<T> {
  const { context, link } = service;
  const { scope, handler } = context.frame;
  handler?.noteCallOut();
  if (!scope) return send({});
  const position = scope.begin('A call');
  const { transactionId } = scope.membership;
  const header = formatHeader({ logId: link.logId, transactionId, position, traceparent: currentTraceparent() });
  try {
    // The other side may ask another coordinator, which knows only what is in the log.
    if (scope.membership.unlogged) await logBegin(service, scope.membership);
    const result = await send({ [HEADER_NAME]: header });
    scope.succeed(position, 'calls');
    return result;
  } catch (error) {
    scope.fail({ error, position });
    throw await withRefusal(service, scope.membership, position, error);
  }
}

/**
 * What a failed call throws. A `join` tells the log why it failed before it answers, so its typed refusal is there
 * whatever the transport, and whatever the other side made of it in its answer.
 */
async function withRefusal<Tx>(
  { link, name: service, refusals, environment, timings }: Service<Tx>,
  { transactionId, unlogged }: Membership,
  failedAt: string,
  error: unknown,
): Promise<unknown> {
  if (unlogged || refusals.has(error) || hasCode(error, 'TRANSACTION_CANCELLED')) return error;
  const asked = link.request({ op: 'status', ref: transactionId, service, failedAt, waitMs: 0 }).catch(() => undefined);
  const state = (await settlesWithin(environment.clock, timings.shortWaitMs, asked)) ? await asked : undefined;
  if (state?.explanation?.name === undefined) return error;
  const reason = refusals.open(state.explanation, transactionId);
  if (typeof error === 'object' && error !== null && !('reason' in error) && Reflect.set(error, 'reason', reason)) {
    return refusals.rebuild(error);
  }
  const standIn = new TercetError('CALL_FAILED', messageOf(error), { transactionId, reason, cause: error });
  const rebuilt = refusals.rebuild(standIn);
  return rebuilt === standIn ? error : rebuilt;
}

/**
 * Calls `giveUp` at the deadline of the running code's transaction, if it has one. That holds until its scope ends, so
 * that a response whose body stalls is given up too.
 */
export function atDeadline<Tx>(
  { context, environment: { clock } }: Service<Tx>,
  what: () => string,
  giveUp: (error: TercetError) => void,
): void {
  const { scope } = context.frame;
  if (!scope || scope.membership.deadlineMs === Infinity) return;
  const { membership } = scope;
  const leftMs = membership.deadlineMs - clock.monotonicMs();
  scope.whenEnded(clock.after(leftMs, () => giveUp(timeoutError(membership, what()))));
}

export function callByFetch<Tx>(
  service: Service<Tx>,
  input: string | URL | Request,
  init?: RequestInit,
): Promise<Response> {
  const membership = service.context.frame.scope?.membership;
  return call(service, async (added) => {
    const request = input instanceof Request ? input : undefined;
    const headers = new Headers(init?.headers ?? request?.headers);
    // A header that was copied from an incoming request names another call.
    headers.delete(HEADER_NAME);
    for (const [name, value] of Object.entries(added)) headers.set(name, value);
    const what = (): string =>
      `${init?.method ?? request?.method ?? 'GET'} ${withoutSecrets(request?.url ?? (input as string | URL))}`;

    const ownSignal = init?.signal ?? request?.signal;
    const deadline = new AbortController();
    atDeadline(service, what, (error) => deadline.abort(error));
    const signal = ownSignal ? AbortSignal.any([ownSignal, deadline.signal]) : deadline.signal;
    let response: Response;
    try {
      const options = { ...init, headers, signal };
      response = await (membership ? service.redirects.fetch(input, options) : fetch(input, options));
    } catch (error) {
      if (signal.aborted) throw error;
      if (error instanceof RedirectRefused) {
        throw new TercetError('CALL_FAILED', `${what()} failed: ${error.message}`, membership);
      }
      const cause = (error as Error).cause;
      if (cause !== undefined && !(cause as { input?: unknown }).input) {
        throw new TercetError('CALL_FAILED', `${what()} failed: ${messageOf(cause)}`, { ...membership, cause: error });
      }
      // fetch refused the request itself. Its error can quote the URL whole, so it is not kept.
      const message = `${what()} failed: fetch refused the URL or the options. A URL must be absolute, with no user name or password.`;
      throw new TercetError('CALL_FAILED', message, membership);
    }
    if (response.status < 400) return response;
    throw new TercetError('CALL_FAILED', `${what()} answered ${response.status}.`, { ...membership, response });
  });
}

export async function join<Tx, T>(service: Service<Tx>, headers: HeaderSource, body: () => T | Promise<T>): Promise<T> {
  const header = readHeader(headers);
  if (!header) return service.context.run(undefined, body);
  const attributes = branchAttributes(header.transactionId, header.position);
  const span = { name: 'join', attributes, from: unlessCarried(header.traceparent) };
  return await traced(span, () => runJoined(service, header, body));
}

async function runJoined<Tx, T>(service: Service<Tx>, header: CallHeader, body: () => T | Promise<T>): Promise<T> {
  const { context, link, activity, environment, timings } = service;
  service.refuseUnlessRunning();
  const { logId, transactionId, position } = header;
  if (logId !== link.logId) {
    const message = `Transaction ${transactionId} is on log ${logId}, but ${service.name}'s coordinator is on log ${link.logId}. The coordinators of all services in a transaction must share a store.`;
    throw new TercetError('CONFLICT', message, { transactionId });
  }

  const delivery = newIdentity(environment.random);
  const scope = new Scope({ transactionId, service: service.name, deadlineMs: Infinity, delivery }, position);
  activity.enter();
  try {
    const ending = await scope.run(() => context.run({ scope }, body));
    if (ending.kind === 'well') {
      await report(service, { op: 'report', transactionId, position, used: ending.used, delivery });
      return ending.value;
    }
    const reason = service.refusals.reasonFor(ending.error, ending.failure, scope.membership);
    // Waited for, so that it is in the log before the caller hears of the failure and cancels.
    await settlesWithin(
      environment.clock,
      timings.shortWaitMs,
      link.request({ op: 'explain', transactionId, position, reason }),
    );
    throw ending.error;
  } finally {
    activity.leave();
  }
}

/** Resolves at the first answer. After a provisional one it is sent on until it is durable, and a stop waits for that. */
function report<Tx>({ link, activity }: Service<Tx>, request: ReportRequest): Promise<unknown> {
  return new Promise((resolve, reject) => {
    activity.during(() => link.request(request, { accepted: () => resolve(undefined) })).then(resolve, reject);
  });
}

export function withoutSecrets(url: string | URL): string {
  if (!URL.canParse(String(url))) return 'an invalid URL';
  const { origin, pathname } = new URL(url);
  return origin + pathname;
}
