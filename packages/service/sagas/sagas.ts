import { invalid, quote } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import type { Service, Storage } from '../service.js';
import { defineWorkflow } from '../workflows/definition.js';
import type { StepHandle, WorkflowFunction, WorkflowOptions } from '../workflows/types.js';
import type { WorkflowWorker } from '../workflows/workflow-worker.js';
import { sagaFor } from './caller.js';
import { CommittedStarts } from './committed-starts.js';
import { type Definition, defineSaga, defineStep } from './definition.js';
import { ScheduleKeeper, type ScheduleOptions } from './schedule.js';
import type { Implementation, Steps } from './steps.js';
import type { Saga, SagaOptions, StepHandlers } from './types.js';

/** What goes on in the background for as long as the instance runs. */
interface Job {
  start(): void;
  stop(): Promise<void>;
}

/** Defines one instance's sagas, steps and schedules, and offers them to the coordinator. */
export class Sagas<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx> | undefined;
  readonly #steps: Steps<Tx>;
  readonly #workflows: WorkflowWorker<Tx> | undefined;
  readonly #definitions = new WeakMap<object, Definition<Tx>>();
  readonly #scheduleNames = new Set<string>();
  readonly #jobs: Job[] = [];
  #isRunning = false;

  constructor(
    service: Service<Tx>,
    storage: Storage<Tx> | undefined,
    steps: Steps<Tx>,
    workflows: WorkflowWorker<Tx> | undefined,
  ) {
    this.#workflows = workflows;
    this.#service = service;
    this.#storage = storage;
    this.#steps = steps;
  }

  addSaga(name: string, stages: unknown, options: SagaOptions): Saga {
    return this.#add(defineSaga<Tx>(this.#service.name, name, stages, options));
  }

  addWorkflow(name: string, fn: WorkflowFunction, options: WorkflowOptions): Saga {
    return this.#add(defineWorkflow<Tx>(this.#service.name, name, fn, options));
  }

  addStep(name: string, handlers: StepHandlers<Tx>): StepHandle {
    this.#offer([defineStep(name, handlers)]);
    const { version } = handlers;
    return Object.freeze({ service: this.#service.name, step: name, ...(version !== undefined && { version }) });
  }

  addSchedule(name: string, options: ScheduleOptions, saga: object): void {
    const definition = this.#definitions.get(saga);
    if (!definition)
      throw invalid('What a schedule starts', saga, "what this instance's workflow() or saga() returned");
    const keeper = new ScheduleKeeper(this.#service, this.#storage, name, options, definition);
    if (this.#scheduleNames.has(name)) {
      throw new TercetError(
        'CONFLICT',
        `This service already has a schedule named ${quote(name)}. Give each its own name.`,
      );
    }
    this.#scheduleNames.add(name);
    this.#addJob(keeper);
  }

  start(): void {
    this.#isRunning = true;
    for (const job of this.#jobs) job.start();
  }

  async stop(): Promise<void> {
    this.#isRunning = false;
    await Promise.all(this.#jobs.map((job) => job.stop()));
  }

  #add(definition: Definition<Tx>): Saga {
    const [service, storage] = [this.#service, this.#storage];
    this.#offer(definition.implementations, definition.names);
    if (service.hasToken) this.#warnOfOpenSignals(definition);
    if (storage && !service.starts) this.#addJob((service.starts = new CommittedStarts(service, storage)));
    const saga = sagaFor(service, storage, definition, this.#workflows);
    this.#definitions.set(saga, definition);
    return saga;
  }

  #addJob(job: Job): void {
    this.#jobs.push(job);
    // Outside any transaction, or its timers would carry that for ever.
    if (this.#isRunning) this.#service.context.run(undefined, () => job.start());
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
      const message = `${this.#service.name} has no database, and steps and workflows need one for their barrier. Give new Tercet() a db.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    this.#steps.add(implementations, sagaNames);
    this.#service.link.announce();
  }
}
