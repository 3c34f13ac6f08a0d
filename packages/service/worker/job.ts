import type { Clock } from '../../kit/environment.js';
import type { Work } from '../../model/rpc/index.js';
import type { Action } from '../actions/actions.js';
import type { Handler } from '../actions/handler.js';
import type { BranchRef } from '../barrier/barrier.js';
import type { CoordinatorStream } from '../connection/stream.js';
import { type Returnable, START_WITHIN_MS } from '../database/local-runner.js';
import { branchAttributes, type SpanPlan } from '../tracing.js';

/** What a handler is called with, and what its try or run returned. */
export interface Invocation {
  readonly args: readonly unknown[];
  readonly tried: { readonly result: unknown } | undefined;
}

/** A confirm, a cancel or a saga's step that this instance has been given. */
export interface WorkerJob<Tx> {
  readonly work: Work;
  readonly action: Action<Tx>;
  readonly branch: BranchRef;
  /** Where its outcome goes. Once that has closed, the coordinator gives the work out again. */
  readonly stream: CoordinatorStream;
  /** On the monotonic clock. */
  readonly receivedMs: number;
  /** When its latest turn at a connection came. Its timeout counts from then. */
  startedMs: number;
  /** The runs of its handler so far. */
  readonly handlers: Handler<Tx>[];
  /** Decodes the payload and the barrier's record, afresh for each run. */
  invocation(record: Uint8Array | undefined): Invocation;
}

/** Work may wait this part of its timeout, which the coordinator has begun to count. */
const WAIT_SHARE = 1 / 10;

export function waitMaxMs({ timeoutMs }: Work): number {
  return Math.min(START_WITHIN_MS, timeoutMs * WAIT_SHARE);
}

export function hasCalledOut<Tx>({ handlers }: WorkerJob<Tx>): boolean {
  return handlers.some(({ calledOut }) => calledOut);
}

/** Whether a confirm that is done is known not to have read the decision's value. A repeat runs nothing, and cannot tell. */
export function leftValueUnread<Tx>({ work, action, handlers }: WorkerJob<Tx>): boolean {
  if (!work.value) return false;
  return !action.handlers.confirm || handlers.at(-1)?.setting.decision?.wasRead === false;
}

/** The terms on which jobs that share a local transaction go back to the coordinator. */
export function returnable<Tx>(
  jobs: readonly [WorkerJob<Tx>, ...WorkerJob<Tx>[]],
  clock: Clock,
  deadlineMs: () => number,
): Returnable {
  return {
    startWithinMs: waitMaxMs(jobs[0].work),
    foreground: jobs.some(({ work }) => work.foreground),
    start() {
      const nowMs = clock.monotonicMs();
      for (const job of jobs) job.startedMs = nowMs;
      return deadlineMs();
    },
    makeWay: () => !jobs.some(hasCalledOut),
  };
}

export function spanOf<Tx>({ work, action }: WorkerJob<Tx>): SpanPlan {
  const verb = work.step && work.phase === 'cancel' ? 'compensate' : work.phase;
  return {
    name: `${verb} ${action.name}`,
    attributes: branchAttributes(work.transactionId, work.position),
    from: { traceparent: work.traceparent },
  };
}
