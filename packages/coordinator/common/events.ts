// What a coordinator tells its observers. Each event is about this coordinator alone, and is told at most once: one whose
// write had an unknown outcome, or whose coordinator died just after it, is lost. The log is the truth.
import type { Logger } from '../../kit/environment.js';
import { type ErrorCode, messageOf, type Reason } from '../../kit/errors.js';
import type { Outcome, Phase, Request, WorkPhase } from '../../model/rpc/index.js';
import { TICK_KEY_PREFIX } from '../../model/schedule.js';
import { activeWork } from '../../model/transaction/active-work.js';
import { isValueUnread, VALUE_UNREAD } from '../../model/transaction/hold.js';
import { branchOf, decisionOf, isStuck, type Transaction } from '../../model/transaction/model.js';

/** Times are by the log's clock. `service` is the one that started it. */
interface OfTransaction {
  readonly transactionId: string;
  readonly kind: Transaction['kind'];
  readonly service: string;
  readonly key?: string;
  readonly createdMs: number;
  readonly atMs: number;
}

interface OfWork {
  readonly service: string;
  readonly action: string;
  readonly phase: WorkPhase;
}

interface OfMessage {
  readonly messageId: string;
  readonly queue: string;
  /** The producer. */
  readonly service: string;
}

export type EngineEvent =
  | ({ readonly type: 'started' } & OfTransaction)
  | ({ readonly type: 'decided' | 'finished'; readonly decision: Phase; readonly reason?: Reason } & OfTransaction)
  | ({
      readonly type: 'stuck';
      readonly work: OfWork & { readonly position: string; readonly failures: number; readonly lastError?: string };
    } & OfTransaction)
  | ({
      readonly type: 'outcome';
      readonly transactionId: string;
      readonly outcome: Outcome['kind'];
      /** From when the work was sent until its outcome was in the log or, if nobody waited for that, was heard. */
      readonly durationMs: number;
    } & OfWork)
  | ({ readonly type: 'messageSent' } & OfMessage)
  | ({ readonly type: 'messageDead'; readonly lastError?: string; readonly atMs: number } & OfMessage)
  /** A service has reported that some of its inbox is dead, and something about that is new. */
  | { readonly type: 'lettersDead'; readonly service: string }
  | {
      readonly type: 'batch';
      readonly size: number;
      readonly durationMs: number;
      readonly failed: boolean;
      /** Why it failed, if the log and not the batch was at fault. */
      readonly outage?: string;
    }
  | { readonly type: 'refused'; readonly op: Request['op']; readonly code: ErrorCode }
  | { readonly type: 'jobFailed'; readonly job: string }
  | { readonly type: 'streamOpened' | 'streamClosed'; readonly service: string };

export type EngineListener = (event: EngineEvent) => void;

export class Events {
  readonly #logger: Logger;
  readonly #listeners = new Set<EngineListener>();

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  observe(listener: EngineListener): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** A listener's failure must not reach the write path. */
  emit(event: EngineEvent): void {
    for (const listener of this.#listeners) {
      try {
        listener(event);
      } catch (error) {
        this.#logger.error({ event: event.type, error: messageOf(error) }, 'an observer failed');
      }
    }
  }

  /** Tells what one durable write did to a transaction. Most do nothing that is worth telling. */
  written(before: Transaction | undefined, after: Transaction, atMs: number): void {
    const becameStuck = isStuck(after) && !(before && isStuck(before));
    if (before?.status === after.status && !becameStuck) return;
    const { id: transactionId, kind, service, key, createdMs, reason } = after;
    const of = { transactionId, kind, service, key, createdMs, atMs };
    if (!before) this.emit({ type: 'started', ...of });
    const decision = decisionOf(after.status);
    if (decision && !(before && decisionOf(before.status))) this.emit({ type: 'decided', decision, reason, ...of });
    if (decision && after.finishedMs !== undefined)
      this.emit({ type: 'finished', decision, reason, ...of, atMs: after.finishedMs });
    // No caller will hear of it.
    if (reason && !before?.reason && after.saga && key?.startsWith(TICK_KEY_PREFIX))
      this.#logger.warn({ transactionId, service, key, error: reason.message }, "a schedule's run was cancelled");
    if (after.finishedMs !== undefined && isValueUnread(after))
      this.#logger.warn({ transactionId, service }, VALUE_UNREAD);
    const stuck = becameStuck && stuckEventOf(after);
    if (!stuck) return;
    const { service: owner, action, phase, lastError } = stuck.work;
    this.#logger.warn({ transactionId, service: owner, action, phase, error: lastError }, 'a transaction is stuck');
    this.emit(stuck);
  }
}

export type StuckEvent = Extract<EngineEvent, { type: 'stuck' }>;

/** Its time is that of the flag, so that whoever reads the same state tells the same event. */
export function stuckEventOf(transaction: Transaction): StuckEvent | undefined {
  const item = activeWork(transaction).find(({ stuck }) => stuck);
  if (!item) return undefined;
  const { id: transactionId, kind, service, key, createdMs } = transaction;
  const { position, service: owner, action } = branchOf(transaction, item);
  const { phase, failures = 0, lastError, flaggedMs: atMs = createdMs } = item;
  const work = { position, service: owner, action, phase, failures, lastError };
  return { type: 'stuck', work, transactionId, kind, service, key, createdMs, atMs };
}
