import type { Environment } from '../../kit/environment.js';
import { isAccessRefusal, type TercetError } from '../../kit/errors.js';
import { type Answer, type ReplyTo, type Request, startsTransaction } from '../../model/rpc/index.js';
import { type Backoff, backoffMs } from '../../kit/retry.js';
import { inDoubt } from './errors.js';
import type { CoordinatorStream } from './stream.js';

const RESEND_BACKOFF: Backoff = { baseMs: 50, capMs: 500 };

interface PendingRequestsPorts {
  /** The stream that a coordinator has welcomed, if there is one now. */
  stream(): CoordinatorStream | undefined;
  /** The error for a request whose time is up. */
  overdue(request: Request, limitMs: number, wasSent: boolean): TercetError;
}

export interface Refusal {
  readonly request: Request;
  readonly askedMs: number;
  readonly error: TercetError;
}

/** What an asker may want to hear of before the final answer. */
export interface Progress {
  /** For each copy that leaves. */
  sent?(): void;
  /** A report has had a provisional answer. */
  accepted?(): void;
}

interface Pending {
  request: Request;
  readonly askedMs: number;
  readonly resolve: (reply: never) => void;
  readonly reject: (error: TercetError) => void;
  readonly cancelTimeout: () => void;
  readonly progress: Progress | undefined;
  cancelResend?: () => void;
  refusals: number;
  /** The answer to the latest copy that had one. */
  lastRefusal?: TercetError;
  /** How many have left. */
  copies: number;
}

/** Holds each request, and sends it again as needed, until it is answered or its time is up. */
export class PendingRequests {
  readonly #environment: Environment;
  readonly #ports: PendingRequestsPorts;
  readonly #pending = new Map<number, Pending>();
  #lastId = 0;

  constructor(environment: Environment, ports: PendingRequestsPorts) {
    this.#environment = environment;
    this.#ports = ports;
  }

  add<R extends Request>(request: R, limitMs: number, progress: Progress | undefined): Promise<ReplyTo<R>> {
    const { clock } = this.#environment;
    const id = (this.#lastId = (this.#lastId % 0x7fffffff) + 1);
    return new Promise((resolve, reject) => {
      const cancelTimeout = clock.after(limitMs, () => {
        const ownCause = request.op === 'messaging' ? pending.lastRefusal : undefined;
        this.#take(id)?.reject(ownCause ?? this.#ports.overdue(request, limitMs, pending.copies > 0));
      });
      const askedMs = clock.monotonicMs();
      const pending: Pending = { request, askedMs, resolve, reject, cancelTimeout, progress, refusals: 0, copies: 0 };
      this.#pending.set(id, pending);
      const stream = this.#ports.stream();
      if (stream) this.#send(stream, id, pending, request);
    });
  }

  resendAll(): void {
    for (const [id, pending] of this.#pending) this.#resend(id, pending);
  }

  rejectAll(newError: () => TercetError): void {
    for (const id of this.#pending.keys()) this.#take(id)?.reject(newError());
  }

  /** Returns the refusal if the coordinator could not serve the request, which will be sent again. */
  settle(answer: Answer): Refusal | undefined {
    const { id } = answer;
    const pending = this.#pending.get(id);
    if (!pending) return undefined;
    if (!('error' in answer)) {
      if (pending.request.op === 'report' && answer.op === 'report' && answer.reply.provisional) {
        pending.request = { ...pending.request, answered: true };
        pending.progress?.accepted?.();
      } else {
        this.#take(id)?.resolve(answer.reply as never);
      }
      return undefined;
    }
    const final = finalError(pending, answer.error);
    if (final) {
      this.#take(id)?.reject(final);
      return undefined;
    }
    const { clock, random } = this.#environment;
    pending.cancelResend?.();
    pending.cancelResend = clock.after(backoffMs(RESEND_BACKOFF, ++pending.refusals, random), () =>
      this.#resend(id, pending),
    );
    pending.lastRefusal = answer.error;
    return { request: pending.request, askedMs: pending.askedMs, error: answer.error };
  }

  #resend(id: number, pending: Pending): void {
    const { request, askedMs, cancelResend } = pending;
    cancelResend?.();
    const stream = this.#ports.stream();
    if (!stream) return;
    const waitedMs = Math.floor(this.#environment.clock.monotonicMs() - askedMs);
    const copy = 'waitMs' in request ? { ...request, waitMs: Math.max(request.waitMs - waitedMs, 0) } : request;
    this.#send(stream, id, pending, copy);
  }

  #send(stream: CoordinatorStream, id: number, pending: Pending, copy: Request): void {
    // Checked for each copy, since the link may have moved to an older coordinator.
    const refusal = stream.refusalOf(copy);
    if (refusal) return this.#take(id)?.reject(pending.copies > 0 ? inDoubt(refusal) : refusal);
    pending.copies++;
    pending.progress?.sent?.();
    stream.request(id, copy);
  }

  #take(id: number): Pending | undefined {
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    pending?.cancelTimeout();
    pending?.cancelResend?.();
    return pending;
  }
}

/** What the request fails with, or undefined if it is to be sent again. */
function finalError(pending: Pending, error: TercetError): TercetError | undefined {
  if (isAccessRefusal(error) && pending.copies > 1) return inDoubt(error);
  return isWorthResending(pending, error) ? undefined : error;
}

/**
 * An overloaded coordinator refuses a start without looking in the log. If an earlier copy has taken a key or begun a
 * saga, that refusal would be false. A transaction with no key has done nothing yet, and just times out.
 */
function isWorthResending({ request, copies }: Pending, { code }: TercetError): boolean {
  if (code !== 'LIMIT_EXCEEDED') return code === 'UNAVAILABLE';
  return copies > 1 && startsTransaction(request) && (request.op === 'startSaga' || request.key !== undefined);
}
