import { systemClock } from '../../../kit/system.js';
import { messageOf, TercetError } from '../../../kit/errors.js';
import { Observer } from './observer.js';

export type Callback<T = unknown> = (error: Error | null | undefined, result?: T, fields?: unknown) => void;

interface Statement {
  readonly start: (done: Callback) => void;
  readonly callback: Callback;
}

/**
 * Every statement of one transaction passes through its gate, one at a time. A driver's own queue would not do: it
 * sends the next statement even if the last one ended the transaction, and that one then commits by itself.
 */
export class StatementGate {
  readonly observer = new Observer();
  /** The error that ended the transaction, if one has. */
  failure: Error | undefined;
  /** Hears the text of each of the handler's statements, as it is sent. */
  onStatement: ((sql: string) => void) | undefined;
  /** Hears the text of each statement, Tercet's too, as it is asked for and so before it waits its turn. */
  onAsked: ((sql: string) => void) | undefined;
  #closed = false;
  #running: Statement | undefined;
  #waiting: Statement[] = [];
  #onIdle: (() => void) | undefined;
  #workReturned = false;

  get open(): boolean {
    return !this.#closed;
  }

  get busy(): boolean {
    return this.#running !== undefined;
  }

  /** Whether the work has returned, so that nobody is there to handle an error. */
  get unattended(): boolean {
    return this.#workReturned;
  }

  /** Calls `start` when it is the statement's turn, or never. Calls `callback` exactly once. */
  run<T>(start: (done: Callback<T>) => void, callback: Callback<T>): void {
    if (this.#closed) return callback(this.refusal());
    const statement = { start, callback } as Statement;
    if (this.#running) this.#waiting.push(statement);
    else this.#start(statement);
  }

  /** Dooms the transaction. The first error is kept. */
  fail(error: Error): void {
    this.failure ??= error;
    this.close();
  }

  /** Refuses the statements that are waiting, and all later ones. */
  close(): void {
    this.#closed = true;
    if (this.#waiting.length > 0) for (const { callback } of this.#waiting.splice(0)) callback(this.refusal());
  }

  /** Gives up on the running statement, whose connection is gone. */
  abandon(): void {
    if (this.#running) this.#finish(this.#running, this.refusal());
  }

  /** Waits for statements that the work left behind. Nobody is there to handle their errors, so those are fatal. */
  async drain(arrivals?: Promise<void>): Promise<void> {
    this.#workReturned = this.open;
    if (arrivals) await arrivals;
    while (this.#running) {
      await new Promise<void>((resolve) => (this.#onIdle = resolve));
      // Lets a chain of statements send its next, so that it is not committed by halves.
      await new Promise<void>((resolve) => systemClock.defer(resolve));
    }
  }

  /** A new error each time, because knex rewrites the message of those that pass through it. */
  refusal(): TercetError {
    const { failure } = this;
    const message = failure
      ? `The local transaction has failed, so it runs no more statements: ${messageOf(failure)}`
      : 'The local transaction has ended, so it runs no more statements. Await every query before the handler returns.';
    return new TercetError('TRANSACTION_CLOSED', message, { cause: failure });
  }

  #start(statement: Statement): void {
    this.#running = statement;
    try {
      statement.start((error, result, fields) => this.#finish(statement, error, result, fields));
    } catch (error) {
      this.#finish(statement, error as Error);
    }
  }

  #finish(statement: Statement, error: Error | null | undefined, result?: unknown, fields?: unknown): void {
    if (this.#running !== statement) return;
    if (error) this.observer.failed(error);
    if (error && this.#workReturned) this.fail(error);
    this.#running = undefined;
    const next = this.#waiting.shift();
    if (next) this.#start(next);
    else this.#onIdle?.();
    statement.callback(error, result, fields);
  }
}
