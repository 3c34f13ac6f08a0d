import type { Clock } from '../../kit/environment.js';
import type { Reason } from '../../kit/errors.js';
import type { Phase } from '../../model/rpc/index.js';
import type { BranchRef } from '../barrier/barrier.js';
import type { LocalTransaction } from '../database/port.js';

/** What a handler can know about the branch that it is running for. */
export interface BranchInfo {
  readonly transactionId: string;
  /** The same in this branch's try, confirm and cancel, and different for any other. An outside API can match them by it. */
  readonly id: string;
  /** The same on every run of this phase of this branch, and different for any other. Give it to outside APIs. */
  readonly idempotencyKey: string;
  /** Aborts at the transaction's deadline in a try, at the coordinator's `workTimeoutMs` in phase two, and at the earlier in a step. */
  readonly signal: AbortSignal;
  /** In phase two, what the try returned. In a compensation, what the step did. */
  readonly result: unknown;
  /** In phase two, whether the try's success was recorded. It can be false only in an `external` cancel. */
  readonly tryRecorded: boolean;
  /**
   * In a confirm, the `value` that `tercet.confirm` was given, and otherwise `undefined`. Reading it throws if this
   * instance lacks its encryption key or one of its classes, and the confirm is then retried.
   */
  readonly decision: unknown;
  /**
   * In a cancel or a compensation, why it runs: the reason of its transaction, or of its abandoned attempt. It is
   * `undefined` elsewhere, and if the coordinator is too old to say.
   */
  readonly reason?: Reason;
}

/** The decision's value in one run of a confirm. It is decoded on demand, so a confirm that ignores it needs no key. */
export class DecisionReader {
  wasRead = false;
  readonly #decode: () => unknown;
  #value: unknown;

  constructor(decode: () => unknown) {
    this.#decode = decode;
  }

  read(): unknown {
    if (!this.wasRead) this.#value = this.#decode();
    this.wasRead = true;
    return this.#value;
  }
}

export interface HandlerSetting<Tx> {
  readonly branch: BranchRef;
  readonly phase: 'try' | Phase;
  /** Absent for an external action. */
  readonly local: LocalTransaction<Tx> | undefined;
  /** On the monotonic clock. */
  readonly deadlineMs: number;
  readonly tried?: { readonly result: unknown };
  readonly decision?: DecisionReader;
  readonly reason?: Reason;
  /** The try whose local transaction this one shares. */
  readonly host?: Handler<Tx>;
}

/** One run of a user's try, confirm or cancel. A saga's step runs as a try, and its compensation as a cancel. */
export class Handler<Tx> {
  readonly setting: HandlerSetting<Tx>;
  ended = false;
  /** Once it has acted beyond its local transaction, a rollback no longer undoes it, so it is not run again. */
  calledOut = false;
  /** The tries that have shared its local transaction. */
  readonly guests: BranchRef[] = [];
  readonly #clock: Clock;
  #info: BranchInfo | undefined;
  #signal: AbortSignal | undefined;
  #cancelTimer: (() => void) | undefined;
  #lastGuest: Promise<unknown> | undefined;

  constructor(setting: HandlerSetting<Tx>, clock: Clock) {
    this.setting = setting;
    this.#clock = clock;
  }

  get info(): BranchInfo {
    const { branch, phase, tried, decision, reason } = this.setting;
    const id = `${branch.transactionId}-${branch.position}`;
    const signal = (): AbortSignal => (this.#signal ??= this.#deadlineSignal());
    return (this.#info ??= {
      transactionId: branch.transactionId,
      id,
      idempotencyKey: `${id}-${phase}`,
      // Made on demand: a signal and its timer cost more than all the rest.
      get signal() {
        return signal();
      },
      result: tried?.result,
      tryRecorded: tried !== undefined,
      reason,
      get decision() {
        return decision?.read();
      },
    });
  }

  noteCallOut(): void {
    this.calledOut = true;
    this.setting.host?.noteCallOut();
  }

  /** Runs the tries that share this one's local transaction, one at a time. */
  inTurn<T>(branch: BranchRef, guest: () => Promise<T>): Promise<T> {
    this.guests.push(branch);
    return (this.#lastGuest = this.#lastGuest?.then(guest, guest) ?? guest());
  }

  end(): void {
    this.ended = true;
    this.#cancelTimer?.();
  }

  #deadlineSignal(): AbortSignal {
    const controller = new AbortController();
    const abort = (): void => controller.abort(new DOMException("The branch's deadline has passed.", 'TimeoutError'));
    const leftMs = this.setting.deadlineMs - this.#clock.monotonicMs();
    if (leftMs <= 0) abort();
    else if (!this.ended) this.#cancelTimer = this.#clock.after(leftMs, abort);
    return controller.signal;
  }
}
