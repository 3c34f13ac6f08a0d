import type { Clock } from '../../kit/environment.js';
import { RetryLater } from '../../kit/retry-later.js';

/** What work that has a limit runs its handler through. */
export interface Pass {
  /** Calls the handler, or throws in its stead. */
  run(handler: () => unknown): unknown;
  /** The work has been committed or given up. */
  leave(): void;
}

export interface PlacePorts {
  readonly clock: Clock;
  /** With a rate, a rerun after a deadlock is another start, and needs another place. */
  readonly startsOnce: boolean;
  /** A handler that never returns keeps its place only this long. */
  readonly timeoutMs: number;
  started(): void;
  ended(): void;
}

/** The right to run one handler. It is kept until both the handler and the work around it have ended. */
export class Place implements Pass {
  hasStarted = false;
  /** On the monotonic clock. From then on another instance may have been given it. */
  leaseEndsMs: number;
  readonly #ports: PlacePorts;
  #cancelTimer = (): void => {};
  #users = 1;

  constructor(leaseEndsMs: number, ports: PlacePorts) {
    this.leaseEndsMs = leaseEndsMs;
    this.#ports = ports;
  }

  async run(handler: () => unknown): Promise<unknown> {
    const { clock, startsOnce, timeoutMs } = this.#ports;
    const isLost = this.#users <= 0 || clock.monotonicMs() >= this.leaseEndsMs;
    if (isLost || (this.hasStarted && startsOnce)) throw new RetryLater({ afterMs: 0 });
    this.#users++;
    this.#cancelTimer();
    this.#cancelTimer = clock.after(timeoutMs, () => this.#end());
    try {
      return await this.#start(handler);
    } finally {
      this.leave();
    }
  }

  leave(): void {
    if (this.#users === 1) this.#end();
    else this.#users--;
  }

  /** The start is noted after the call, so that it is no earlier than any time which the handler reads as it begins. */
  #start(handler: () => unknown): unknown {
    try {
      return handler();
    } finally {
      this.hasStarted = true;
      this.#ports.started();
    }
  }

  #end(): void {
    this.#users = 0;
    this.#cancelTimer();
    this.#ports.ended();
  }
}

/** For work whose handler must not be called. It fails, or not, just as if the handler had thrown. */
export function passThatThrows(error: () => unknown): Pass {
  return {
    run: () => {
      throw error();
    },
    leave: () => {},
  };
}
