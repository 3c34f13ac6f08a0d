import type { Work } from '../../core/messages.js';
import type { Action } from '../actions.js';
import type { BranchRef } from '../barrier/barrier.js';
import type { Stream } from '../connection/stream.js';

/** A confirm or cancel that this instance has been given. */
export interface Job<Tx> {
  readonly work: Work;
  readonly action: Action<Tx>;
  readonly branch: BranchRef;
  /** Where its outcome goes. Once that has closed, the coordinator gives the work out again. */
  readonly stream: Stream;
  /** On the monotonic clock. */
  readonly receivedMs: number;
}
