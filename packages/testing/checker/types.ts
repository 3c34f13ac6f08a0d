import type { Tercet } from '../../service/tercet.js';
import type { TestCoordinator } from '../coordinator/test-coordinator.js';

/** One instance of the service whose action is checked. */
export interface ServiceUnderCheck<Args extends unknown[]> {
  /** It is started if it is not running. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- on any data layer
  tercet: Tercet<any>;
  /** Calls the try: what `tercet.action` returned, or `(move) => accounts.debit(move)` for a `@Tcc` method. */
  action: (...args: Args) => unknown;
  /** Called at the end, as to close a Nest application. By default `tercet` is stopped, unless it was running already. */
  stop?: () => unknown;
}

/** The arguments of the sequence's transactions so far, by how they stand. */
export interface CheckProgress<Args extends unknown[]> {
  /** Tried, and not yet confirmed or cancelled. */
  readonly pending: readonly Args[];
  readonly confirmed: readonly Args[];
  /** The value that each of `confirmed` was confirmed with, if any. */
  readonly values?: readonly unknown[];
}

/** What `checkAction` checks, and how far. */
export interface CheckOptions<Args extends unknown[], State> {
  /**
   * Makes an instance of the service on `coordinator`, as a new process would. It is called up to three times, and all
   * instances must share one database. Return the same one each time if you cannot make another.
   */
  start: (coordinator: TestCoordinator) => ServiceUnderCheck<Args> | Promise<ServiceUnderCheck<Args>>;
  /** Lists of arguments. Choose some that compete for the same thing, and one that is refused. */
  samples: readonly NoInfer<Args>[];
  /**
   * Values for `tercet.branch.decision`, or a function that gives those for a sample. Each confirm is then tried with
   * each of them, and with none. Give the least and the most that your service would pass to `tercet.confirm`.
   */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- `Args` here would stop options being shared among actions
  values?: readonly unknown[] | ((...args: any[]) => readonly unknown[]);
  /** Puts your tables and fakes in the starting state. It is called before every sequence. */
  reset: () => unknown;
  /** Reads all that matters to the business, in a fixed order, and without generated ids or times. */
  state: () => State | Promise<State>;
  /** What must hold after every step. It is broken if it returns `false` or throws. */
  invariant?: (state: NoInfer<State>, progress: CheckProgress<NoInfer<Args>>) => unknown;
  /** What else may happen between a try and its phase two, by name, as in `{ 'the price doubles': () => … }`. */
  meanwhile?: Readonly<Record<string, () => unknown>>;
  /** One that other services are on already. By default the check has its own. */
  coordinator?: TestCoordinator;
  /** The most transactions in a sequence. Default 2. */
  transactions?: number;
  /** The most crashes in a sequence. Default 1. */
  crashes?: number;
  /** It stops after this many sequences, and reports that it is not `complete`. Default 5,000. */
  sequencesMax?: number;
  /** In real time. A handler that takes longer is reported as hanging. Default 4 s, and at most 9 s. */
  handlerTimeoutMs?: number;
}

/** How much a check that passed has explored. */
export interface CheckReport {
  readonly sequences: number;
  /** How many of them had a crash. */
  readonly withCrashes: number;
  /** Every sequence within the bounds was run that has up to this many steps. */
  readonly depth: number;
  /** False if `sequencesMax` cut it short. */
  readonly complete: boolean;
  /** All that in words, with what could not be checked. */
  readonly summary: string;
}
