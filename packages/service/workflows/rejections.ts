// A workflow's function may handle an error many turns after it came, and Node would by then have ended the process for an
// unhandled rejection, at every replay. So each promise that the function makes is given a handler here, and is judged
// only when the function has returned.
import { promiseHooks } from 'node:v8';
import type { Context } from '../scopes/context.js';

type AnyContext = Pick<Context<unknown>, 'frame'>;

/** One hook serves all the functions of an instance, and is on only while one of them runs. */
const hooks = new WeakMap<object, { users: number; stop: () => void }>();
/** Noted without asking whose it is: a context that is lost on the way must not make a handled error look unhandled. */
const awaited = new WeakSet<Promise<unknown>>();

export class Rejections {
  readonly #context: AnyContext;
  readonly #fresh: Promise<unknown>[] = [];
  readonly #errors = new Map<Promise<unknown>, unknown>();

  constructor(context: AnyContext) {
    this.#context = context;
  }

  /** Call what it returns before Node looks for unhandled rejections, which it does once no tick is queued. */
  watch(): () => void {
    const context = this.#context;
    const hook = hooks.get(context) ?? { users: 0, stop: startHook(context) };
    hooks.set(context, hook);
    hook.users++;
    return () => {
      if (--hook.users === 0 && hooks.delete(context)) hook.stop();
      for (const promise of this.#fresh.splice(0)) {
        const wasAwaited = awaited.has(promise);
        promise.catch((error: unknown) => this.#errors.set(promise, error));
        // The hook may still be on for another function, and this handler does not count.
        if (!wasAwaited) awaited.delete(promise);
      }
    };
  }

  note(promise: Promise<unknown>): void {
    this.#fresh.push(promise);
  }

  /** The first error that nothing in the function has waited for. */
  get unhandled(): { error: unknown } | undefined {
    for (const [promise, error] of this.#errors) if (!awaited.has(promise)) return { error };
    return undefined;
  }
}

function startHook(context: AnyContext): () => void {
  return promiseHooks.onInit((promise, parent: Promise<unknown> | undefined) => {
    if (parent) awaited.add(parent);
    context.frame.workflow?.rejections.note(promise);
  }) as () => void;
}
