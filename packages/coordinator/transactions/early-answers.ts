import { hasCode } from '../../kit/errors.js';
import { newIdentity } from '../../model/ids.js';
import type { Replies, ReportRequest } from '../../model/rpc/index.js';
import { cancel } from '../../model/transaction/decision.js';
import { isSoleDelivery } from '../../model/transaction/deliveries.js';
import type { Transaction } from '../../model/transaction/model.js';
import type { Moment } from '../../model/transaction/work.js';
import type { EngineContext } from '../common/context.js';
import type { Log } from '../store/port.js';
import type { Change } from './change-queue.js';
import type { Ledger } from './ledger.js';
import { stateOf } from './views.js';

/** Answers a request before its change is durable. Only a stream that knows how to make good a loss has one. */
export type AnswerEarly = (reply: Replies['begin' | 'report']) => void;

/**
 * Answers a begin and a report from memory, so that each can share the transaction's next write. Nothing is reserved or
 * decided on the strength of either, and its sender sends it again if it is lost.
 */
export class EarlyAnswers {
  readonly #context: EngineContext;
  readonly #log: Pick<Log, 'switched'>;
  readonly #ledger: Ledger;
  #home: string;
  #lastWriteFailed = false;

  constructor(context: EngineContext, log: Pick<Log, 'switched'>, ledger: Ledger) {
    this.#context = context;
    this.#log = log;
    this.#ledger = ledger;
    this.#home = newIdentity(context.environment.random);
    context.events.observe((event) => {
      if (event.type === 'batch') this.#lastWriteFailed = event.failed;
    });
  }

  /** The `home` of the transactions that begin here. It changes when a report that was answered fails to be written. */
  get home(): string {
    return this.#home;
  }

  /** This and `report` do nothing, and give undefined, if the request has to be written before it is answered. */
  begin(transaction: Transaction, answer: AnswerEarly): Promise<Transaction> | undefined {
    if (!this.#canWrite()) return undefined;
    const { id, createdMs } = transaction;
    answer({ ...stateOf(transaction, createdMs), provisional: true, begunMs: createdMs });
    return this.#ledger.parkNew(id, () => transaction);
  }

  report(request: ReportRequest, add: Change, answer: AnswerEarly): Promise<Transaction> | undefined {
    const { transactionId, used, delivery } = request;
    // Until the switch, the commit may go to a coordinator that does not look for a lost report.
    if (!this.#canWrite() || !this.#log.switched) return undefined;
    const foreseen = this.#ledger.foresee(transactionId, add);
    if (foreseen?.status !== 'trying' || foreseen.home !== this.#home) return undefined;
    if (!isSoleDelivery(foreseen, { ...used, delivery })) return undefined;
    answer({ ...stateOf(foreseen, this.#context.nowMs()), provisional: true });
    return this.#ledger.park(transactionId, cancellingOnConflict(add), 'own').catch((error: unknown) => {
      if (!hasCode(error, 'TRANSACTION_CANCELLED')) this.#home = newIdentity(this.#context.environment.random);
      throw error;
    });
  }

  /** A caller should hear of an outage before its body runs, and move to a coordinator that has none. */
  #canWrite(): boolean {
    return this.#context.lifecycle.ready && !this.#lastWriteFailed;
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
