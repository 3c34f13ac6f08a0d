import { checkInteger, quote } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { ACTIONS_MAX } from '../../model/limits.js';
import type { Action } from '../actions/actions.js';
import type { WorkflowFunction } from '../workflows/types.js';

/** The cancel of a step that has no `compensate`. */
export const NO_COMPENSATION = (): void => {};

/** A step's handlers, as an action whose try is the run and whose cancel is the compensation. */
export interface Implementation<Tx> extends Action<Tx> {
  /** All the names under which it is offered, the present one first. */
  readonly handlerNames: readonly string[];
  /** From the former names of its saga's steps to their present ones. */
  readonly renamed: ReadonlyMap<string, string>;
  /** Given for a workflow's function, which is run in place of the handlers. */
  readonly workflow?: WorkflowFunction;
}

/** The sagas that a service has defined, and the steps that it can run. */
export class Steps<Tx> {
  onAdded: ((step: Implementation<Tx>) => void) | undefined;
  readonly #byHandler = new Map<string, Implementation<Tx>>();
  readonly #sagas = new Set<string>();

  get names(): string[] {
    return [...this.#byHandler.keys()];
  }

  get externalNames(): string[] {
    return this.names.filter((name) => this.find(name)?.options.external);
  }

  find(handler: string): Implementation<Tx> | undefined {
    return this.#byHandler.get(handler);
  }

  /** Adds all of them or none. */
  add(implementations: readonly Implementation<Tx>[], sagaNames: readonly string[] = []): void {
    for (const name of sagaNames) if (this.#sagas.has(name)) throw taken('saga', name);
    const added = new Map<string, Implementation<Tx>>();
    for (const implementation of implementations) {
      for (const name of implementation.handlerNames) {
        if (this.#byHandler.has(name) || added.has(name)) throw taken('step', name);
        added.set(name, implementation);
      }
    }
    checkInteger('The number of step names', this.#byHandler.size + added.size, 0, ACTIONS_MAX);
    for (const [name, implementation] of added) this.#byHandler.set(name, implementation);
    for (const name of sagaNames) this.#sagas.add(name);
    for (const implementation of implementations) this.onAdded?.(implementation);
  }
}

function taken(kind: string, name: string): TercetError {
  const message = `This service already has a ${kind} named ${quote(name)}. Define it once, or give one another name.`;
  return new TercetError('CONFLICT', message);
}
