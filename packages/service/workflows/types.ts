/* eslint-disable @typescript-eslint/no-explicit-any -- A handle that is written by hand must be usable unannotated. */
import type { RetryPolicy } from '../../model/transaction/plan.js';
import type { Versioning } from '../actions/versions.js';
import type { SagaOptions } from '../sagas/types.js';

declare const SIGNATURE: unique symbol;

/**
 * Names a step, and carries its types. `tercet.step` returns one. For another service's step, write one out.
 *
 * @example
 * const book: StepHandle<Guest, string> = { service: 'hotels', step: 'book' };
 */
export interface StepHandle<Input = any, Result = any> {
  /** The service that declares it with `tercet.step`. */
  readonly service: string;
  /** The name that it has there. */
  readonly step: string;
  /** Which version of its input is sent. Default 1. */
  readonly version?: number;
  /** Exists only for the compiler. */
  readonly [SIGNATURE]?: (input: Input) => Result;
}

/** The options of `flow.step`. */
export interface FlowStepOptions {
  /** By default the first throw is the step's error. A crash or a lost connection is always retried. */
  retry?: RetryPolicy;
  /** Once it has succeeded the run cannot be cancelled, and later steps are retried for ever. It must run alone. */
  pointOfNoReturn?: boolean;
  /** Lets a replay ask with another input than the recorded one, which stands. It frees runs whose input cannot be made again. */
  anyInput?: boolean;
}

/** The options of `flow.signal`. */
export interface FlowSignalOptions {
  /** By default it waits until the run's own timeout, or for ever. */
  timeoutMs?: number;
  /** The services that may send it, besides the workflow's own. With no list, any service that learns the run's id may. */
  from?: readonly string[];
}

/** What becomes of a confirmed transaction if the run is cancelled later: a step undoes it, or nothing can cancel the run. */
export type Undoing<Input = any> =
  | { compensate: { step: StepHandle<Input>; input: NoInfer<Input> }; pointOfNoReturn?: undefined }
  | { pointOfNoReturn: true; compensate?: undefined };

/** The options of `flow.transaction`. */
export interface FlowTransactionOptions {
  /** What operators see, and a replay compares. Default `transaction`. */
  name?: string;
  /** How `fn` is retried if it throws. By default its first error is the transaction's. */
  retry?: RetryPolicy;
  /** How long one run of `fn` may take. */
  timeoutMs?: number;
}

/** A reservation that a workflow has made. If the run is cancelled first, so is the hold. */
export interface FlowHold<Result> {
  /** What its `fn` returned. */
  readonly result: Result;
  readonly transactionId: string;
  readonly expiresAt: Date;
  /** Resolves once every confirm is done, and rejects if the hold has ended. Each reads `value` as `tercet.branch.decision`. */
  confirm<Input>(options: Undoing<Input> & { value?: unknown }): Promise<void>;
  /** Resolves once every cancel is done. */
  cancel(): Promise<void>;
}

/** What a workflow's function acts through. It may await nothing else. */
export interface Flow {
  /** The run's transaction id, by which any service can signal it. */
  readonly id: string;
  /** The workflow's `version` when this run began. */
  readonly version: number;
  /**
   * Runs a step, which has one effect, and resolves to its result. If it fails, this rejects with its typed refusal, or
   * else with `CALL_FAILED` and its message, and the step can no longer commit.
   */
  step<Input, Result>(
    handle: StepHandle<Input, Result>,
    input: NoInfer<Input>,
    options?: FlowStepOptions,
  ): Promise<Result>;
  /** The same, for a step that takes no input. */
  step<Result>(handle: StepHandle<undefined, Result> | StepHandle<void, Result>): Promise<Result>;
  /** Waits for at least this long, and at most 366 days, through any restart. */
  sleep(ms: number): Promise<void>;
  /**
   * Waits for `tercet.signal`, and resolves to its value, to `true` if it has none, or to `undefined` at the timeout. The
   * first value stands. A run can wait for each name once.
   */
  signal<Value = unknown>(name: string, options?: FlowSignalOptions): Promise<Value | undefined>;
  /** Stores what `make` returns, so that every replay gets the same. It must be synchronous, and have no effect. */
  record<Value>(
    name: string,
    make: () => Value & (Value extends PromiseLike<unknown> ? never : unknown),
  ): Promise<Value>;
  /** The time at which the run first got here. */
  now(): Promise<Date>;
  /** Reserves with `fn`, as `tercet.prepare` does, and leaves the decision to the workflow. */
  transaction<Result>(
    fn: () => Result | Promise<Result>,
    options: FlowTransactionOptions & { holdMs: number },
  ): Promise<FlowHold<Result>>;
  /** Runs `fn` as a TCC transaction that is confirmed once, and resolves to its result when the confirms are done. */
  transaction<Result, Input>(
    fn: () => Result | Promise<Result>,
    options: FlowTransactionOptions & Undoing<Input>,
  ): Promise<Result>;
}

/** The options of `tercet.workflow`. A run keeps the `version` that it began with, and reads it as `flow.version`. */
export interface WorkflowOptions<Input = any> extends SagaOptions, Versioning<Input> {}

export type WorkflowFunction<Input = any, Result = unknown> = (flow: Flow, input: Input) => Result | Promise<Result>;
