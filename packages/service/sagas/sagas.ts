import { TercetError } from '../../kit/errors.js';
import type { Service, Storage } from '../service.js';
import { sagaFor } from './caller.js';
import { type Definition, defineSaga, defineStep } from './definition.js';
import type { Implementation, Steps } from './steps.js';
import type { Saga, SagaOptions, StepHandlers } from './types.js';

/** Defines one instance's sagas and steps, and offers them to the coordinator. */
export class Sagas<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx> | undefined;
  readonly #steps: Steps<Tx>;

  constructor(service: Service<Tx>, storage: Storage<Tx> | undefined, steps: Steps<Tx>) {
    this.#service = service;
    this.#storage = storage;
    this.#steps = steps;
  }

  addSaga(name: string, stages: unknown, options: SagaOptions): Saga {
    const definition = defineSaga<Tx>(this.#service.name, name, stages, options);
    this.#offer(definition.implementations, definition.names);
    if (this.#service.hasToken) this.#warnOfOpenSignals(definition);
    return sagaFor(this.#service, this.#storage, definition);
  }

  addStep(name: string, handlers: StepHandlers<Tx>): void {
    this.#offer([defineStep(name, handlers)]);
  }

  #warnOfOpenSignals({ name, plan }: Definition<Tx>): void {
    const steps = plan.filter(({ signal, signalFrom }) => signal && !signalFrom).map((step) => step.name);
    if (steps.length === 0) return;
    this.#service.environment.logger.warn(
      { saga: name, steps },
      "a signal step has no from, so any service that learns the saga's id can complete it. List the services that may, or give from: [] for none but this one",
    );
  }

  #offer(implementations: readonly Implementation<Tx>[], sagaNames?: readonly string[]): void {
    if (implementations.length > 0 && !this.#storage) {
      const message = `${this.#service.name} has no database, and steps need one for their barrier. Give new Tercet() a db.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    this.#steps.add(implementations, sagaNames);
    this.#service.link.announce();
  }
}
