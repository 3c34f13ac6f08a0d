// A proxy answers HTTP/2 pings itself, so only a frame shows that the other end of a stream is there.
import { TercetError } from '../kit/errors.js';
import type { ParticipantFrame } from '../model/rpc/index.js';

const TICK_MS = 1_000;

/** What a request with no operation is read as. Every release answers with it at once, without the log. */
export const NO_OPERATION = new TercetError(
  'INVALID_ARGUMENT',
  'The request has no operation that this coordinator knows. Set one, or upgrade the coordinator.',
);

/** Above the id of any real request. */
export const PROBE_ID = 2 ** 31;

/** Asks only for an answer. */
export const PROBE: ParticipantFrame = { requests: [{ id: PROBE_ID, request: NO_OPERATION }], outcomes: [] };

/** Measures a silence in ticks of a timer, so that a pause of this process is not blamed on its peer. */
export class Silence {
  readonly #timer: NodeJS.Timeout;
  #ms = 0;

  constructor(onTick: (silentMs: number) => void) {
    this.#timer = setInterval(() => onTick((this.#ms += TICK_MS)), TICK_MS).unref();
  }

  break(): void {
    this.#ms = 0;
  }

  stop(): void {
    clearInterval(this.#timer);
  }
}
