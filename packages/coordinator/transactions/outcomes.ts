// What the outcome of a piece of work does to its transaction.
import { toBase64 } from '../../kit/bytes.js';
import { shorten } from '../../kit/checks.js';
import type { Random } from '../../kit/environment.js';
import type { Done, Failed, Outcome, Rejected } from '../../model/rpc/index.js';
import { backoffMs, jitter } from '../../kit/retry.js';
import { cancel } from '../../model/transaction/decision.js';
import { branchOf, type Transaction, type WorkItem } from '../../model/transaction/model.js';
import { deferral } from '../../model/transaction/parking.js';
import { storableReason } from '../../model/transaction/reason.js';
import { completeStep, resultRoomBytes, ruleOut } from '../../model/transaction/saga.js';
import { changeHeldWork, completeWork, type Moment } from '../../model/transaction/work.js';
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
      const counted = (item.failures ?? 0) + (item.rejections ?? 0);
      if (counted !== (countedBefore ??= counted) && outcome.kind !== 'done') return transaction;
      const held = { transaction, index, item, holder, at };
      switch (outcome.kind) {
        case 'done':
          return this.#done(held, outcome);
        case 'failed':
          return this.#failed(held, outcome);
        case 'rejected':
          return this.#rejected(held, outcome);
        case 'deferred':
          return release(held, () => deferral(item, outcome, at));
      }
    };
  }

  #done(held: Held, { result, valueUnread }: Done): Transaction {
    const { transaction, index, item, at } = held;
    if (item.phase === 'confirm' || item.phase === 'cancel') return completeWork(transaction, index, at, valueUnread);
    const roomBytes = resultRoomBytes(transaction, item.branch);
    if (result && result.length > roomBytes) {
      const message = `The step's result is ${result.length} bytes, and it was given room for ${roomBytes}.`;
      return this.#failed(held, { message });
    }
    return completeStep(transaction, index, result ? toBase64(result) : '', at);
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
    if (item.phase === 'resolve') return ruleOut(transaction, at);
    if (item.phase !== 'run' || transaction.status !== 'trying') return this.#failed(held, { message, permanent });
    const { service, step } = branchOf(transaction, item);
    const rejections = (item.rejections ?? 0) + 1;
    const lastError = shorten(message);
    const counted = release(held, () => {
      const dueMs = at.nowMs + this.#backoffMs(held, rejections);
      // A wait that the policy asks for is no sign of being stuck.
      const stuckAtMs = dueMs + at.stuckAfterMs;
      return { rejections, lastError, failedMs: at.nowMs, dueMs, stuckAtMs, outcomeUnknown: undefined };
    });
    if (counted === transaction || (!permanent && rejections < (step?.retry?.attempts ?? 1))) return counted;
    return cancel(counted, storableReason({ kind: 'error', service, action: step?.name, message, name, payload }), at);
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
