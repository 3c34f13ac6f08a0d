// What a workflow's function is given. Each method checks what it is told, and turns that into calls.
import { types } from 'node:util';
import { invalid, quote } from '../../kit/checks.js';
import { PermanentError, TercetError } from '../../kit/errors.js';
import { checkName } from '../../model/checks.js';
import type { PlannedStep } from '../../model/transaction/plan.js';
import { nameAt } from '../../model/versioned-names.js';
import { checkVersioning } from '../actions/versions.js';
import { checkFlag, checkFunction, checkOptionNames, checkRetryNames } from '../options.js';
import type { Steps } from '../sagas/steps.js';
import type { Service, Storage } from '../service.js';
import type { Asked } from './call.js';
import { flowTransaction } from './flow-transaction.js';
import { type Replay, TIME_IS_UP } from './replay.js';
import type { Flow, FlowSignalOptions, FlowStepOptions, StepHandle } from './types.js';

const STEP_OPTIONS = ['retry', 'pointOfNoReturn', 'anyInput'];
const NO_INPUT = new Uint8Array(0);

export class FlowCalls<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #steps: Steps<Tx>;
  readonly replay: Replay<Tx>;
  readonly #signals = new Set<string>();

  constructor(service: Service<Tx>, storage: Storage<Tx>, steps: Steps<Tx>, replay: Replay<Tx>) {
    this.#service = service;
    this.#storage = storage;
    this.#steps = steps;
    this.replay = replay;
  }

  /** Its methods are bound, so that the function can take them apart. */
  asFlow(version: number): Flow {
    const { replay } = this;
    const { clock } = this.#service.environment;
    return {
      id: replay.transactionId,
      version,
      step: (handle: StepHandle, input?: unknown, options?: FlowStepOptions) => this.#step(handle, input, options),
      sleep: (ms) => this.#sleep(ms),
      signal: (name, options = {}) => this.#signal(name, options) as never,
      record: (name, make) => this.#record(name, make) as never,
      now: () => this.#record('now', () => new Date(clock.wallMs())) as never,
      transaction: (fn: () => unknown, options: object) => flowTransaction(this, fn, options) as never,
    };
  }

  /** The call of a step, not yet made. */
  planStep(handle: StepHandle, input: unknown, terms: Partial<PlannedStep>): Asked {
    if (typeof handle?.step !== 'string' || typeof handle.service !== 'string') {
      throw invalid('The step', handle, "what tercet.step() returned, or { service, step } for another service's");
    }
    const { service, step: name, version } = handle;
    checkOptionNames(`The handle of step ${name}`, handle, ['service', 'step', 'version']);
    checkVersioning(`step ${name}`, [name], handle);
    const handler = nameAt(name, version);
    if (service !== this.#service.name)
      return { step: { name, service, handler, ...terms }, input: this.#encode(input, name) };
    return { ...this.planOwn(name, handler, input, terms), handlerNames: this.#steps.find(handler)?.handlerNames };
  }

  /** A workflow's own steps run on the database of the instance that started it, as its function does. */
  planOwn(name: string, handler: string, input: unknown, terms: Partial<PlannedStep>): Asked {
    const step = { name, service: this.#service.name, handler, database: this.#storage.identity, ...terms };
    return { step, input: this.#encode(input, name) };
  }

  #step(handle: StepHandle, input: unknown, given: FlowStepOptions | undefined): Promise<unknown> {
    const fields = given === undefined && typeof input === 'object' && input !== null ? Object.keys(input) : [];
    if (fields.length > 0 && fields.every((field) => STEP_OPTIONS.includes(field))) {
      const message = `flow.step() was given ${fields.join(' and ')} as the step's input. Options come third, as in flow.step(step, undefined, options). If this is the input, add {} after it.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    const options = given ?? {};
    checkOptionNames('flow.step()', options, STEP_OPTIONS);
    const { retry, pointOfNoReturn, anyInput } = options;
    checkFlag('pointOfNoReturn', pointOfNoReturn);
    checkFlag('anyInput', anyInput);
    checkRetryNames('flow.step()', retry);
    return this.replay.ask({
      ...this.planStep(handle, input, { retry: retry && { ...retry }, pointOfNoReturn }),
      anyInput,
    });
  }

  #sleep(ms: number): Promise<void> {
    return this.#wait({ name: 'sleep', role: 'sleep', timeoutMs: wholeWait('The length of a sleep', ms) }).then(
      () => undefined,
    );
  }

  #signal(name: string, options: FlowSignalOptions): Promise<unknown> {
    checkName("A signal's name", name);
    checkOptionNames('flow.signal()', options, ['timeoutMs', 'from']);
    const { from } = options;
    const timeoutMs = options.timeoutMs === undefined ? undefined : wholeWait('timeoutMs', options.timeoutMs);
    if (this.#signals.has(name)) {
      const message = `This run has already waited for the signal ${quote(name)}, and its first value stands. Give each wait its own name, such as one with an item's id.`;
      throw new TercetError('INVALID_ARGUMENT', message, { transactionId: this.replay.transactionId });
    }
    const signalFrom = Array.isArray(from) ? Array.from<string>(from) : from;
    const waited = this.#wait({ name, signal: true, timeoutMs, signalFrom });
    this.#signals.add(name);
    return waited.then((value) => (value === TIME_IS_UP ? undefined : value === undefined ? true : value));
  }

  #record(name: string, make: () => unknown): Promise<unknown> {
    checkName("A record's name", name);
    checkFunction('The second argument of flow.record()', make);
    const { replay } = this;
    // Now, while the variables that it reads are as the function has them here.
    const body =
      replay.made < replay.logged
        ? undefined
        : madeNow(name, () => this.#service.hooks.aroundRecord(`${replay.made} ${name}`, make));
    return this.#wait({ name, role: 'record' }, body);
  }

  #wait(step: Omit<PlannedStep, 'service' | 'handler'>, body?: () => unknown): Promise<unknown> {
    return this.replay.ask({ step: { ...step, service: this.#service.name, handler: '' }, input: NO_INPUT, body });
  }

  #encode(input: unknown, name: string): Uint8Array {
    return input === undefined ? NO_INPUT : this.#service.codec.encode(input, `the input of step ${name}`);
  }
}

/** A wait until a time that has passed is still a call, since a replay must make the same ones. */
function wholeWait(what: string, ms: number): number {
  if (typeof ms !== 'number' || Number.isNaN(ms)) throw invalid(what, ms, 'a number of milliseconds');
  return Math.max(Math.ceil(ms), 1);
}

/** Gives the value later. The function must not hear of an error that no replay would repeat, so that is put off too. */
function madeNow(name: string, make: () => unknown): () => unknown {
  try {
    const value = make();
    if (!types.isPromise(value)) return () => value;
    throw new PermanentError(
      `What makes the record ${quote(name)} must be synchronous. Use a step for what has to wait.`,
    );
  } catch (error) {
    return () => {
      throw error;
    };
  }
}
