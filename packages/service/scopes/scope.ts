import { shorten } from '../../kit/checks.js';
import { cancelledError, messageOf, type Reason, TercetError } from '../../kit/errors.js';
import { childPosition } from '../../model/ids.js';
import { DEPTH_MAX, POSITIONS_MAX } from '../../model/limits.js';
import type { BeginRequest, Usage } from '../../model/rpc/index.js';

/** What this process knows of the transaction that a scope belongs to. */
export interface Membership {
  readonly transactionId: string;
  readonly service: string;
  /** On the monotonic clock. A `join` learns it from its first reply. */
  deadlineMs: number;
  /** In the initiator, for as long as the log may lack the transaction: the request that would put it there. */
  unlogged?: BeginRequest;
  /** In a `join`: tells it from other deliveries of the same request. */
  readonly delivery?: string;
}

export interface ScopeFailure {
  readonly error: unknown;
  /** The step that failed, unless it was the scope's own code. */
  readonly position?: string;
  readonly action?: string;
}

export type ScopeEnding<T> =
  | { readonly kind: 'well'; readonly value: T; readonly used: Usage }
  /** `error` is what the scope rejects with, and `failure` what went wrong first. */
  | { readonly kind: 'badly'; readonly error: unknown; readonly failure: ScopeFailure };

/** One node of the call tree in this process: a transaction, a join, an attempt or a try's body. It numbers its steps. */
export class Scope {
  readonly membership: Membership;
  readonly position: string;
  readonly #parent: Scope | undefined;
  readonly #used = { tries: [] as string[], calls: [] as string[], attempts: [] as string[] };
  /** What each step in progress is, by position. */
  readonly #running = new Map<string, string>();
  #steps = 0;
  #failure: ScopeFailure | undefined;
  /** The latest abandoned attempt, whose error the scope's code may let escape. */
  #abandoned: { error: unknown; failure: ScopeFailure } | undefined;
  #ended = false;
  #onEnd: (() => void)[] | undefined;

  constructor(membership: Membership, position: string, parent?: Scope) {
    this.membership = membership;
    this.position = position;
    this.#parent = parent;
  }

  child(position: string): Scope {
    return new Scope(this.membership, position, this);
  }

  /** Gives the next step its position, or refuses it. The caller must end it with `succeed`, `fail` or `withdraw`. */
  begin(what: string): string {
    try {
      this.refuseIfOver(what);
    } catch (error) {
      // The cause may lie in an outer scope. A try here must not commit without this step, for a redelivery to reuse.
      this.fail({ error });
      throw error;
    }
    const position = childPosition(this.position, ++this.#steps);
    const tooDeep = position.length > DEPTH_MAX && position.split('.').length > DEPTH_MAX;
    if (tooDeep || this.#steps > POSITIONS_MAX) {
      const limit = tooDeep
        ? `${DEPTH_MAX} levels of nested tries, calls and attempts`
        : `${POSITIONS_MAX} steps in one scope`;
      const error = new TercetError(
        'LIMIT_EXCEEDED',
        `${what} would pass the limit of ${limit}. Split the transaction.`,
        this.membership,
      );
      this.fail({ error });
      throw error;
    }
    this.#running.set(position, what);
    return position;
  }

  /** `kind` is left out for a step that is only a wrapper around others. */
  succeed(position: string, kind: keyof Usage | undefined, inner?: Usage): void {
    this.#running.delete(position);
    if (this.#ended) return;
    if (kind) this.#used[kind].push(position);
    if (!inner) return;
    this.#used.tries.push(...inner.tries);
    this.#used.calls.push(...inner.calls);
    this.#used.attempts.push(...inner.attempts);
  }

  /** Poisons the scope, whether or not its code catches the error. */
  fail(failure: ScopeFailure, position: string | undefined = failure.position): void {
    if (position !== undefined) this.#running.delete(position);
    this.#failure ??= failure;
  }

  /** Poisons the scope and all around it, so that no attempt can go on from this. */
  failAll(failure: ScopeFailure): void {
    this.fail(failure);
    this.#parent?.failAll(failure);
  }

  /** Ends a step that failed and left nothing behind. */
  withdraw(position: string, ending: { error: unknown; failure: ScopeFailure }): void {
    this.#abandoned = ending;
    this.#running.delete(position);
  }

  get poisoned(): boolean {
    return this.#failure !== undefined;
  }

  refuseIfOver(what: string): void {
    if (this.#ended) {
      const message = `${what} came after the end of its scope in transaction ${this.membership.transactionId}. Await all work before returning, or run what is separate in tercet.join({}, ...).`;
      throw new TercetError('TRANSACTION_CLOSED', message, this.membership);
    }
    if (this.#failure) throw this.#poisonError(this.#failure);
    this.#parent?.refuseIfOver(what);
  }

  async run<T>(body: () => T | Promise<T>): Promise<ScopeEnding<T>> {
    let value: T;
    try {
      value = await body();
    } catch (error) {
      this.#end();
      const escaped = this.#abandoned?.error === error ? this.#abandoned?.failure : undefined;
      return { kind: 'badly', error, failure: this.#failure ?? escaped ?? { error } };
    }
    this.#end();
    for (const [position, what] of this.#running) {
      this.#failure ??= { error: new Error(`${what} was still running when its scope ended. Await it.`), position };
    }
    if (!this.#failure) return { kind: 'well', value, used: this.#used };
    return { kind: 'badly', error: this.#poisonError(this.#failure), failure: this.#failure };
  }

  whenEnded(callback: () => void): void {
    if (this.#ended) callback();
    else (this.#onEnd ??= []).push(callback);
  }

  #end(): void {
    this.#ended = true;
    for (const callback of this.#onEnd ?? []) callback();
  }

  #poisonError(failure: ScopeFailure): TercetError {
    return cancelledError(this.membership.transactionId, reasonFor(failure, this.membership), failure.error);
  }
}

export function reasonFor({ error, action }: ScopeFailure, { service, transactionId }: Membership): Reason {
  if (error instanceof TercetError && error.reason && error.transactionId === transactionId) return error.reason;
  return { kind: 'error', service, ...(action === undefined ? {} : { action }), message: shorten(messageOf(error)) };
}

export function timeoutError({ service, transactionId }: Membership, what: string, action?: string): TercetError {
  const message = `${what} was still running at the deadline. Make it faster, or raise timeoutMs. A handler that queries db instead of tercet.tx can wait on itself.`;
  return cancelledError(transactionId, {
    kind: 'timeout',
    service,
    ...(action === undefined ? {} : { action }),
    message,
  });
}
