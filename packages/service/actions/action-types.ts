import type { Limits } from '../limits/options.js';
import type { Versioning } from './versions.js';

/**
 * Like `NoInfer`, which on a rest parameter would refuse a handler that takes fewer arguments than the try. The
 * compiler checks named handlers once before it has read an inline try, and anything must pass at that point.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type SetByTry<Args extends unknown[]> = [Args, any][unknown[] extends Args ? 1 : 0];

/** An action's three phases. Each is given its own local transaction, and a fresh copy of the try's arguments. */
export interface ActionHandlers<Tx, Args extends unknown[], Result> {
  /** Checks and reserves. If it returns, `confirm` must be able to succeed. */
  try: (tx: Tx, ...args: Args) => Result | Promise<Result>;
  /** Makes the reservation final. */
  confirm?: (tx: Tx, ...args: SetByTry<Args>) => unknown;
  /** Gives the reservation back. */
  cancel: (tx: Tx, ...args: SetByTry<Args>) => unknown;
}

/** The options of `tercet.action`, which `@Tcc` takes too. Limits need `external`, and hold for confirms and cancels together. */
export interface ActionOptions<Args extends unknown[] = never> extends Limits<Args>, Versioning<Readonly<unknown[]>> {
  /** Names that this action had before, under which branches may still be pending. */
  formerNames?: readonly string[];
  /** Called outside a transaction, the action starts one. Without this, such a call is `NO_TRANSACTION`. */
  root?: boolean;
  /** With `root`: the key of the transaction that it starts. */
  key?: (...args: Args) => string;
  /** With `root`: the timeout of the transaction that it starts. */
  timeoutMs?: number;
  /** The handlers act outside the database. They get no `tx`, and run at least once. */
  external?: boolean;
  /** `false` gives each confirm a local transaction of its own, instead of one shared with other branches' confirms. */
  groupConfirms?: boolean;
}
