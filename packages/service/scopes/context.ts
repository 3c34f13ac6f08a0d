import { TercetError } from '../../kit/errors.js';
import type { ContextStore } from './context-store.js';
import type { Mark, MarkStore } from '../database/strays/router.js';
import type { Handler } from '../actions/handler.js';
import type { Scope } from './scope.js';
import { StrayQueries, type StrayRules } from '../stray-queries.js';
import type { Rejections } from '../workflows/rejections.js';

/** Where running code stands. A try has both parts; a confirm, a cancel or a saga's step has no scope. */
export interface Frame<Tx> {
  readonly scope?: Scope;
  readonly handler?: Handler<Tx>;
  /** A subscriber has only this: it is in no transaction, and may start one. */
  readonly subscriber?: { readonly tx: Tx; ended: boolean; calledOut?: true };
  /** The subscriber that started the scope's transaction. */
  readonly startedBy?: Frame<Tx>['subscriber'];
  /** A workflow's function has only this. */
  readonly workflow?: { readonly name: string; readonly transactionId: string; readonly rejections: Rejections };
}

interface Stored<Tx> {
  readonly frame: Frame<Tx> | undefined;
  /** Apart from the frame, because a scope that a handler opens is still inside that handler's local transaction. */
  readonly mark: Mark | undefined;
}

const OUTSIDE = {};

export class Context<Tx> implements MarkStore {
  readonly strays: StrayQueries<Tx>;
  readonly #store: ContextStore;

  constructor(store: ContextStore, rules: StrayRules<Tx>) {
    this.#store = store;
    this.strays = new StrayQueries(rules, this);
  }

  get frame(): Frame<Tx> {
    return this.#stored?.frame ?? OUTSIDE;
  }

  get mark(): Mark | undefined {
    return this.#stored?.mark;
  }

  get #stored(): Stored<Tx> | undefined {
    return this.#store.get() as Stored<Tx> | undefined;
  }

  get transactionId(): string | undefined {
    const { scope, handler, workflow } = this.frame;
    return scope?.membership.transactionId ?? handler?.setting.branch.transactionId ?? workflow?.transactionId;
  }

  /** Whether a subscriber is still running around this code, and so holds a local transaction. */
  get inSubscriber(): boolean {
    return this.#nearestSubscriber?.ended === false;
  }

  get #nearestSubscriber(): Frame<Tx>['subscriber'] {
    const { subscriber, startedBy } = this.frame;
    return subscriber ?? startedBy;
  }

  get tx(): Tx {
    const { subscriber } = this.frame;
    if (subscriber?.ended) {
      const message = 'tercet.tx was used after its subscriber had ended. Await all work before returning.';
      throw new TercetError('TRANSACTION_CLOSED', message);
    }
    if (subscriber) return subscriber.tx;
    const { local, branch } = this.handlerFor('tercet.tx').setting;
    if (local) return local.tx;
    const message = 'An external action has no tercet.tx. Put its database work in an action of its own.';
    throw new TercetError('NO_TRANSACTION', message, { transactionId: branch.transactionId });
  }

  run<T>(frame: Frame<Tx> | undefined, body: () => T): T {
    const startedBy = frame?.scope && this.#nearestSubscriber;
    if (startedBy) startedBy.calledOut = true;
    return this.#store.run(frame && { frame: startedBy ? { ...frame, startedBy } : frame, mark: this.mark }, body);
  }

  withMark<T>(mark: Mark, body: () => T): T {
    return this.#store.run({ frame: this.#stored?.frame, mark }, body);
  }

  /** Gives the way back to where the running code stands. */
  keep(): <T>(body: () => T) => T {
    const stored = this.#stored;
    return (body) => this.#store.run(stored, body);
  }

  /** A workflow's function is run again and again, and would repeat the effect each time. */
  refuseInWorkflow(what: string): void {
    const { workflow } = this.frame;
    if (!workflow) return;
    const message = `${what} cannot be used in the function of workflow ${workflow.name}, which is replayed. Use it in a step, or in flow.transaction().`;
    throw new TercetError('INVALID_ARGUMENT', message, { transactionId: workflow.transactionId });
  }

  /** The scope that a new step would join, if any. Phase two can take no steps. */
  scopeFor(what: string): Scope | undefined {
    this.refuseInWorkflow(what);
    const { scope, handler } = this.frame;
    if (scope || !handler) return scope;
    const { phase, branch } = handler.setting;
    const message =
      phase === 'try'
        ? `${what} was called from a handler, such as a saga's step, that may not call actions or start transactions. Do that work with its own tx.`
        : `${what} was called from a ${phase} handler, which may not call actions or start transactions. Do that work in the try.`;
    throw new TercetError('INVALID_ARGUMENT', message, { transactionId: branch.transactionId });
  }

  handlerFor(what: string): Handler<Tx> {
    const { scope, handler } = this.frame;
    if (!handler) {
      const message = `${what} exists only inside a try, confirm or cancel handler, or a saga's step. Put this work in an action, or use the database directly.`;
      throw new TercetError('NO_TRANSACTION', message, scope?.membership);
    }
    if (handler.ended) {
      const message = `${what} was used after its handler had ended. Await all work before returning.`;
      throw new TercetError('TRANSACTION_CLOSED', message, { transactionId: handler.setting.branch.transactionId });
    }
    return handler;
  }
}
