// What the outcome of a piece of work does to its transaction.
import { toBase64 } from '../../kit/bytes.js';
import { shorten } from '../../kit/checks.js';
import type { Random } from '../../kit/environment.js';
import { TercetError } from '../../kit/errors.js';
import type { Done, Failed, Outcome, Rejected, Turn } from '../../model/rpc/index.js';
import { backoffMs, jitter } from '../../kit/retry.js';
import { cancel } from '../../model/transaction/decision.js';
import { hurryFence, noteFenced } from '../../model/transaction/fence.js';
import { branchOf, failuresOf, type Transaction, type WorkItem } from '../../model/transaction/model.js';
import { deferral } from '../../model/transaction/parking.js';
import { storableReason } from '../../model/transaction/reason.js';
import { completeStep, resultRoomBytes, ruleOut } from '../../model/transaction/saga.js';
import { takeRidingTurn, takeTurn } from '../../model/transaction/turn.js';
import { changeHeldWork, completeWork, type Moment } from '../../model/transaction/work.js';
import { failCall, isTurn, isWorkflow, type Workflow } from '../../model/transaction/workflow.js';
import { required } from '../../protocol/fields.js';
import type { Settings } from '../settings.js';
import type { Change } from './change-queue.js';

/** One work item, as a stream was given it. */
interface Held {
  readonly transaction: Transaction;
  readonly index: number;
  readonly item: WorkItem;
  readonly holder: string;
  readonly at: Moment;
}

export class Outcomes {
  readonly #settings: Settings;
  readonly #random: Random;

  constructor(settings: Settings, random: Random) {
    this.#settings = settings;
    this.#random = random;
  }

  changeFor(outcome: Outcome, index: number, holder: string): Change {
    let countedBefore: number | undefined;
    return (transaction, at) => {
      const item = transaction.work[index];
      if (!item || item.done) return transaction;
      // A write that held unseen may have been followed by a new lease to the same holder, so that alone tells nothing.
      const counted = failuresOf(item);
      if (counted !== (countedBefore ??= counted) && outcome.kind !== 'done') return transaction;
      return hurryFence(this.#apply({ transaction, index, item, holder, at }, outcome), index, at);
    };
  }

  #apply(held: Held, outcome: Outcome): Transaction {
    switch (outcome.kind) {
      case 'done':
        return this.#done(held, outcome);
      case 'failed':
        return this.#failed(held, outcome);
      case 'rejected':
        return this.#rejected(held, outcome);
      case 'deferred':
        if (outcome.fenced) return noteFenced(held.transaction, held.index, held.holder, outcome.fenced);
        return release(held, (item) => deferral(item, outcome, held.at));
    }
  }

  #done(held: Held, { result, valueUnread, turn }: Done): Transaction {
    const { transaction, index, item, at } = held;
    if (item.phase === 'confirm' || item.phase === 'cancel') return completeWork(transaction, index, at, valueUnread);
    if (isWorkflow(transaction) && isTurn(transaction, item)) return this.#turn(held, transaction, turn);
    const roomBytes = resultRoomBytes(transaction, item.branch);
    if (result && result.length > roomBytes) {
      const message = `The step's result is ${result.length} bytes, and it was given room for ${roomBytes}.`;
      return this.#failed(held, { message });
    }
    const completed = completeStep(transaction, index, result ? toBase64(result) : '', at);
    return branchOf(transaction, item).service === transaction.service
      ? takeRidingTurn(completed, turn, at)
      : completed;
  }

  #turn(held: Held, workflow: Workflow, turn: Turn | undefined): Transaction {
    try {
      return takeTurn(workflow, held.index, required(turn, 'The turn'), held.at);
    } catch (error) {
      if (!(error instanceof TercetError)) throw error;
      return this.#failed(held, { message: error.message, permanent: true });
    }
  }

  #failed(held: Held, { message, permanent, outcomeUnknown }: Omit<Failed, 'kind'>): Transaction {
    const { retryMax, stuckRetryMs } = this.#settings;
    const { nowMs } = held.at;
    return release(held, (item) => {
      const failures = (item.failures ?? 0) + 1;
      const failed = {
        failures,
        lastError: shorten(message),
        failedMs: nowMs,
        ...(outcomeUnknown && { outcomeUnknown }),
      };
      if (permanent || failures >= retryMax) {
        const flaggedMs = item.flaggedMs ?? nowMs;
        return { ...failed, stuck: true, flaggedMs, dueMs: nowMs + jitter(stuckRetryMs, this.#random) };
      }
      return { ...failed, dueMs: nowMs + this.#backoffMs(held, failures) };
    });
  }

  #rejected(held: Held, { message, permanent, certain, name, payload }: Rejected): Transaction {
    const { transaction, item, at } = held;
    // An instance of an older release takes a refusal for proof that no earlier run had an effect.
    if (item.outcomeUnknown && !permanent && !certain) return this.#failed(held, { message });
    const { service, step } = branchOf(transaction, item);
    const reason = storableReason({ kind: 'error', service, action: step?.name, message, name, payload });
    if (item.phase === 'resolve') return ruleOut(transaction, held.index, reason, at);
    // No retry can confirm a hold that has ended, even past the point of no return.
    const mayFail = transaction.status === 'trying' || step?.settles !== undefined;
    if (item.phase !== 'run' || !mayFail || isTurn(transaction, item))
      return this.#failed(held, { message, permanent });
    const rejections = (item.rejections ?? 0) + 1;
    const lastError = shorten(message);
    const counted = release(held, () => {
      const dueMs = at.nowMs + this.#backoffMs(held, rejections);
      // A wait that the policy asks for is no sign of being stuck.
      const stuckAtMs = dueMs + at.stuckAfterMs;
      return { rejections, lastError, failedMs: at.nowMs, dueMs, stuckAtMs, outcomeUnknown: undefined };
    });
    if (counted === transaction || (!permanent && rejections < (step?.retry?.attempts ?? 1))) return counted;
    return isWorkflow(counted) ? failCall(counted, held.index, reason, at) : cancel(counted, reason, at);
  }

  #backoffMs({ transaction, item }: Held, failures: number): number {
    const { retryBaseMs, retryCapMs } = this.#settings;
    const policy = item.phase === 'run' ? branchOf(transaction, item).step?.retry : undefined;
    const baseMs = policy?.baseMs ?? retryBaseMs;
    const capMs = policy?.capMs ?? Math.max(retryCapMs, policy?.baseMs ?? 0);
    return backoffMs({ baseMs, capMs }, failures, this.#random);
  }
}

function release({ transaction, index, holder }: Held, change: (item: WorkItem) => Partial<WorkItem>): Transaction {
  return changeHeldWork(transaction, index, holder, (item) => ({ ...change(item), lease: undefined }));
}
