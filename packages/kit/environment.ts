/** Time, as all logic sees it. */
export interface Clock {
  /** Milliseconds from an arbitrary start. Never goes back. */
  monotonicMs(): number;
  /** This machine's idea of UTC. It only makes ids sort well: nothing is decided by it. */
  wallMs(): number;
  /** Calls back once, unless the returned function is called first. The test kit may be late, if it is not `punctual`. */
  after(delayMs: number, callback: () => void, punctual?: boolean): () => void;
  /** Calls back once the input that is already waiting has been handled, so that it can share a batch. */
  defer(callback: () => void): void;
  /** Given by the test kit's clock, which stands still. A pause, or the patience of a stop, still has to end. */
  readonly realTime?: Clock;
}

export interface Random {
  /** From 0 up to, but not including, 1. */
  fraction(): number;
  /** Unguessable lower-case hex, two digits for each byte. */
  hex(bytes: number): string;
}

/** The part of pino's interface that Tercet uses. */
export interface Logger {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

/** What the coordinator and the runtime take from the outside world, besides transport and storage. */
export interface Environment {
  readonly clock: Clock;
  readonly random: Random;
  readonly logger: Logger;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => (clock.realTime ?? clock).after(delayMs, resolve));
}

/** Waits for `promise` to settle either way, but no longer than `limitMs`. Says whether it did. */
export function settlesWithin(clock: Clock, limitMs: number, promise: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = (clock.realTime ?? clock).after(limitMs, () => resolve(false));
    const settled = (): void => {
      cancel();
      resolve(true);
    };
    promise.then(settled, settled);
  });
}
