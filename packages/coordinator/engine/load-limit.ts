import { TercetError } from '../../core/errors.js';
import { bulkOf } from '../../core/frames.js';
import type { Request } from '../../core/messages.js';

/** The payloads of unanswered requests. Each is held a few times over on its way to the log. */
const PENDING_MAX_BYTES = 8 * 1024 * 1024;

/** Bounds what unanswered requests hold. New transactions are turned away first, so that those in flight can end. */
export class LoadLimit {
  readonly #pendingMax: number;
  #pending = 0;
  #bytes = 0;

  constructor(pendingMax: number) {
    this.#pendingMax = pendingMax;
  }

  /** Throws if there is no room. Otherwise the caller must `release` the request. */
  admit(request: Request): void {
    const load = Math.max(this.#pending / this.#pendingMax, this.#bytes / PENDING_MAX_BYTES);
    if (load >= (request.op === 'begin' ? 1 : 2)) {
      const message = `The coordinator is overloaded, with ${this.#pending} requests of ${this.#bytes} bytes unanswered. Slow down, add a coordinator, or raise pendingMax.`;
      // Clients retry UNAVAILABLE, which is right only for a transaction that is already under way.
      throw new TercetError(request.op === 'begin' ? 'LIMIT_EXCEEDED' : 'UNAVAILABLE', message);
    }
    this.#pending++;
    this.#bytes += bulkOf(request);
  }

  release(request: Request): void {
    this.#pending--;
    this.#bytes -= bulkOf(request);
  }
}
