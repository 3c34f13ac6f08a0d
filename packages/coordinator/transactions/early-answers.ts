import { hasCode } from '../../kit/errors.js';
import { RecentSet } from '../../kit/recent-set.js';
import type { Replies, ReportRequest } from '../../model/rpc/index.js';
import { cancel } from '../../model/transaction/decision.js';
import type { Transaction } from '../../model/transaction/model.js';
import type { Moment } from '../../model/transaction/work.js';
import type { EngineContext } from '../common/context.js';
import type { Change } from './change-queue.js';
import type { Ledger } from './ledger.js';
import { stateOf } from './views.js';

/** One that is forgotten only has its reports written at once. */
const BEGUN_HERE_MAX = 10_000;

/** Answers a request before its change is durable. Only a stream that knows how to make good a loss has one. */
export type AnswerEarly = (reply: Replies['begin' | 'report']) => void;

/**
 * Answers a begin and a report from memory, so that each can share the transaction's next write. Nothing is reserved or
 * decided on the strength of either, and its sender sends it again if it is lost.
 */
export class EarlyAnswers {
  readonly #context: EngineContext;
  readonly #ledger: Ledger;
  readonly #begunHere = new RecentSet<string>(BEGUN_HERE_MAX);

  constructor(context: EngineContext, ledger: Ledger) {
    this.#context = context;
    this.#ledger = ledger;
  }

  /** Its commit will then come here too, unless the initiator has to move. */
  noteBegun(id: string): void {
    this.#begunHere.add(id);
  }

  noteEnded(id: string): void {
    this.#begunHere.delete(id);
  }

  wasBegunHere(id: string): boolean {
    return this.#begunHere.has(id);
  }

  begin(transaction: Transaction, answer: AnswerEarly): Promise<Transaction> {
    const { id, createdMs } = transaction;
    answer({ ...stateOf(transaction, createdMs), provisional: true, begunMs: createdMs });
    return this.#ledger.parkNew(id, () => transaction);
  }

  /** Does nothing, and gives undefined, for a report that has to be written before it is answered. */
  report({ transactionId, used }: ReportRequest, add: Change, answer: AnswerEarly): Promise<Transaction> | undefined {
    // With no try, nothing has refreshed the state here since the join began, and a first delivery could go unseen.
    if (used.tries.length === 0 || !this.wasBegunHere(transactionId)) return undefined;
    const foreseen = this.#ledger.foresee(transactionId, add);
    if (foreseen?.status !== 'trying') return undefined;
    answer({ ...stateOf(foreseen, this.#context.nowMs()), provisional: true });
    return this.#ledger.park(transactionId, cancellingOnConflict(add), 'own');
  }
}

/** For a report whose join has already returned. If another delivery's differs, the caller may be counting on either. */
export function cancellingOnConflict(addReport: Change): Change {
  return (transaction: Transaction, at: Moment) => {
    try {
      return addReport(transaction, at);
    } catch (error) {
      if (!hasCode(error, 'CONFLICT') || transaction.status !== 'trying' || transaction.saga) throw error;
      return cancel(transaction, { kind: 'error', service: transaction.service, message: error.message }, at);
    }
  };
}
