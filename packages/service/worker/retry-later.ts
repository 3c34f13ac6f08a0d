import { pauseFor, type RetryLater } from '../../kit/retry-later.js';
import type { Deferred } from '../../model/rpc/stream.js';

export function retriedLater(error: RetryLater): Deferred {
  return { kind: 'deferred', delayMs: pauseFor(error), retryLater: true };
}
