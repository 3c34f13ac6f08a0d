/* eslint-disable @typescript-eslint/no-explicit-any -- What the compiler cannot infer must still be usable unannotated. */
import type { Ref } from '../../model/rpc/index.js';
import type { RetryPolicy } from '../../model/transaction/plan.js';
import type { Versioning } from '../actions/versions.js';
import type { Limits } from '../limits/options.js';
import type { TransactionStatus } from '../scopes/decisions.js';
import type { SettledTopics } from '../scopes/on-settled.js';
import type { SignalOptions } from '../scopes/waiting.js';

export type { RetryPolicy };

/** Results by step name, where their types are not known. */
export type AnyResults = Record<string, any>;

/** What a step does. Each handler has one effect on the database, however often it is asked. Its limits count runs and compensations together. */
export interface StepHandlers<Tx, Input = any, Result = unknown, Before = AnyResults, After = Before>
  extends Limits<[input: NoInfer<Input>]>, Versioning<NoInfer<Input>> {
  /** Acts. `results` holds those of the steps that it waited for. If it throws, its local transaction is rolled back. */
  run: (tx: Tx, input: Input, results: Before) => Result | Promise<Result>;
  /** Undoes a run that committed, and is retried for ever. `results` also holds the step's own. */
  compensate?: (tx: Tx, input: Input, results: After) => unknown;
  /** The handlers act outside the database. They get no `tx` and run at least once, and a run that threw is compensated. */
  external?: boolean;
  /** Names that this step had before, under which sagas may still be in flight. */
  formerNames?: readonly string[];
}

interface StepPlan<Name> {
  /** Unique in the saga. It names the step's result. */
  name: Name;
  /** Once this step has succeeded the saga cannot be cancelled, and later steps are retried for ever. */
  pointOfNoReturn?: boolean;
  formerNames?: readonly string[];
}

interface OwnStep<Tx, Input, Name, Result, Before, After>
  extends StepPlan<Name>, StepHandlers<Tx, Input, Result, Before, After> {
  /** By default the first throw cancels the saga. A crash or a lost connection is always retried. */
  retry?: RetryPolicy;
}

interface ServiceStep<Name> extends StepPlan<Name> {
  /** The service that implements it with `tercet.step`. */
  service: string;
  /** The name that it has there, if not `name`. */
  step?: string;
  /** Which version of that step's input this saga sends. Default 1. */
  version?: number;
  retry?: RetryPolicy;
}

interface SignalStep<Name> extends StepPlan<Name> {
  /** Waits for `tercet.signal`, whose value becomes its result. */
  signal: true;
  /**
   * The services that may send the signal, besides the saga's own. Any other gets `PERMISSION_DENIED`. With no list, any
   * service that learns the saga's id may, as the subscribers to its messages do.
   */
  from?: readonly string[];
  /** How long it waits, once reached. Required unless the saga has a timeout, or is past its point of no return. */
  timeoutMs?: number;
}

type Step<Tx, Input, Name, Result, Before, After> =
  OwnStep<Tx, Input, Name, Result, Before, After> | ServiceStep<Name> | SignalStep<Name>;

/** One of a saga's steps, given its input and the results of all its steps by name. */
export type SagaStep<Tx, Input = any, Results = AnyResults> = {
  [Name in keyof Results & string]: Step<Tx, Input, Name, Results[Name], Results, Results>;
}[keyof Results & string];

/** The options of `tercet.saga`, for every run of that saga. */
export interface SagaOptions {
  /** It is cancelled unless it ends, or passes its point of no return, within this time. By default there is no limit. */
  timeoutMs?: number;
  /** Names that this saga had before, under which some may still be in flight. */
  formerNames?: readonly string[];
  /** The topics on which the end of each run is published. */
  onSettled?: SettledTopics;
}

/** The options of one run of a saga. */
export interface SagaStartOptions {
  /** Makes it run once: a repeat gives the first run's outcome. With other input it is a `CONFLICT`. */
  key?: string;
  /** If the key's run was cancelled, runs afresh once its compensations are done. */
  retryCancelled?: boolean;
  /** In place of the saga's own. */
  timeoutMs?: number;
  /** In place of the saga's own. */
  onSettled?: SettledTopics;
}

/** The options of a saga's `start`. */
export interface SagaStartWithTxOptions extends SagaStartOptions {
  /**
   * A local transaction on the service's database. The saga starts if and only if that commits, and `start` asks no
   * coordinator. If its key has been used, that run stands, and the id that `start` gives is never used.
   */
  tx?: unknown;
}

/** How long a caller waits for a saga. */
export interface SagaWaitOptions extends SignalOptions {
  /**
   * When a cancelled saga rejects: `decided` at once, `settled` only when its compensations are done. By default it
   * waits for them for up to `shortWaitMs`.
   */
  wait?: 'decided' | 'settled';
}

/** What `tercet.saga` returns: the function that runs the saga, with ways to start it and to await it apart. */
export interface Saga<Input = any, Results = AnyResults> {
  /**
   * Runs the saga and resolves to each step's result. It rejects with `TRANSACTION_CANCELLED`, whose `reason.action`
   * names the step, with the step's own error if its class is in `errors`, or with `OUTCOME_UNKNOWN` if it could not find
   * out. Any other error means that nothing was started.
   */
  (input: Input, options?: SagaStartOptions & SagaWaitOptions): Promise<Results>;
  /**
   * Resolves once the saga is in the log, from where it goes on without this process. `expiresAt` is the end of its
   * timeout, if it has one. For a repeat of a key that is the first run's, whatever `timeoutMs` the repeat gave.
   */
  start(input: Input, options?: SagaStartWithTxOptions): Promise<TransactionStatus & { readonly expiresAt?: Date }>;
  /** Waits for one that any process of this service started, as a call does. `NOT_FOUND` if there is none. */
  result(ref: Ref, options?: SagaWaitOptions): Promise<Results>;
}

type Of<Name extends string, Result> = Record<Name, Awaited<Result>>;

/** Shows an intersection as one object. */
type Flat<T> = { [Key in keyof T]: T[Key] } & {};

type Next<Tx, Input, Name extends string, Result, Before> = Step<
  Tx,
  Input,
  Name,
  Result,
  NoInfer<Flat<Before>>,
  NoInfer<Flat<Before & Of<Name, Result>>>
>;

type Loose<Tx, Name> = Step<Tx, any, Name, unknown, any, any>;

type StepsIn<Stage> = Stage extends readonly (infer Member)[] ? Member : Stage;

type ResultsOf<Steps> = {
  [S in Steps as S extends { name: infer Name extends string } ? Name : never]: S extends {
    run: (...args: any[]) => infer Result;
  }
    ? Awaited<Result>
    : any;
} & {};

/** What satisfies every run that annotates its input. */
type InputOf<Steps> = (
  Steps extends { run: (tx: any, input: infer Input, results: any) => unknown }
    ? (input: unknown extends Input ? unknown : Input) => void
    : never
) extends (input: infer Input) => void
  ? unknown extends Input
    ? any
    : Input
  : never;

export interface DefineSaga<Tx> {
  // The compiler reads a tuple from left to right, so a step with type parameters of its own sees those before it.
  <
    Input = any,
    N1 extends string = never,
    R1 = any,
    N2 extends string = never,
    R2 = any,
    N3 extends string = never,
    R3 = any,
    N4 extends string = never,
    R4 = any,
    N5 extends string = never,
    R5 = any,
    N6 extends string = never,
    R6 = any,
  >(
    name: string,
    steps: readonly [
      Next<Tx, Input, N1, R1, Record<never, never>>,
      Next<Tx, Input, N2, R2, Of<N1, R1>>?,
      Next<Tx, Input, N3, R3, Of<N1, R1> & Of<N2, R2>>?,
      Next<Tx, Input, N4, R4, Of<N1, R1> & Of<N2, R2> & Of<N3, R3>>?,
      Next<Tx, Input, N5, R5, Of<N1, R1> & Of<N2, R2> & Of<N3, R3> & Of<N4, R4>>?,
      Next<Tx, Input, N6, R6, Of<N1, R1> & Of<N2, R2> & Of<N3, R3> & Of<N4, R4> & Of<N5, R5>>?,
    ],
    options?: SagaOptions,
  ): Saga<Input, Flat<Of<N1, R1> & Of<N2, R2> & Of<N3, R3> & Of<N4, R4> & Of<N5, R5> & Of<N6, R6>>>;

  // Any other shape, with types for the caller. `Name` makes the compiler keep each name's literal type.
  <Stages extends readonly (Loose<Tx, Name> | readonly Loose<Tx, Name>[])[] | [], Name extends string>(
    name: string,
    steps: Stages,
    options?: SagaOptions,
  ): Saga<InputOf<StepsIn<Stages[number]>>, ResultsOf<StepsIn<Stages[number]>>>;

  // Any shape, with every type given.
  <Input = any, Results = AnyResults>(
    name: string,
    steps: readonly NoInfer<SagaStep<Tx, Input, Results> | readonly SagaStep<Tx, Input, Results>[]>[],
    options?: SagaOptions,
  ): Saga<Input, Results>;
}
