import { TercetError } from '../../core/errors.js';
import { bulkOf } from '../../core/frames.js';
import { type Request, startsTransaction } from '../../core/messages.js';

/** The payloads of unanswered requests. Each is held a few times over on its way to the log. */
const PENDING_MAX_BYTES = 8 * 1024 * 1024;

/** Estimates of what a reply holds, since its size is not known until it has been read. */
const SUMMARY_BYTES = 500;
const DETAIL_BYTES = 64 * 1024;

/** Each has the limits to itself, so that neither waits for a stalled participant nor listings keep transactions out. */
type Lane = 'changes' | 'waits' | 'listings';

/** Bounds what unanswered requests hold. New transactions are turned away first, so that those in flight can end. */
export class LoadLimit {
  readonly #pendingMax: number;
  readonly #lanes: Record<Lane, { pending: number; bytes: number }> = {
    changes: { pending: 0, bytes: 0 },
    waits: { pending: 0, bytes: 0 },
    listings: { pending: 0, bytes: 0 },
  };

  constructor(pendingMax: number) {
    this.#pendingMax = pendingMax;
  }

  /** Throws if there is no room. Otherwise the caller must `release` the request. */
  admit(request: Request): void {
    const lane = this.#lanes[laneOf(request)];
    const load = Math.max(lane.pending / this.#pendingMax, lane.bytes / PENDING_MAX_BYTES);
    if (load >= (startsTransaction(request) ? 1 : 2)) {
      const message = `The coordinator is overloaded, with ${lane.pending} requests of ${lane.bytes} bytes unanswered. Slow down, add a coordinator, or raise pendingMax.`;
      // Clients retry UNAVAILABLE, which is right only for a transaction that is already under way.
      throw new TercetError(startsTransaction(request) ? 'LIMIT_EXCEEDED' : 'UNAVAILABLE', message);
    }
    lane.pending++;
    lane.bytes += weightOf(request);
  }

  release(request: Request): void {
    const lane = this.#lanes[laneOf(request)];
    lane.pending--;
    lane.bytes -= weightOf(request);
  }
}

function laneOf(request: Request): Lane {
  if (request.op === 'list' || request.op === 'show') return 'listings';
  return request.op === 'status' && request.waitMs > 0 ? 'waits' : 'changes';
}

function weightOf(request: Request): number {
  if (request.op === 'list') return request.limit * SUMMARY_BYTES;
  return request.op === 'show' ? DETAIL_BYTES : bulkOf(request);
}
