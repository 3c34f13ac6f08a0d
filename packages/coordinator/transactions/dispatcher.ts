import { messageOf } from '../../kit/errors.js';
import { hasFeature, type Hello, type Outcome } from '../../model/rpc/index.js';
import { activeIndexes, hasFollower } from '../../model/transaction/active-work.js';
import { lossesOnAnswer, lost, suspicionOf } from '../../model/transaction/losses.js';
import { branchOf, decisionOf, targetKeyOf, type Transaction, type WorkItem } from '../../model/transaction/model.js';
import { changeHeldWork, isUnclaimed, leaseWork } from '../../model/transaction/work.js';
import { isWorkflow } from '../../model/transaction/workflow.js';
import type { Change } from './change-queue.js';
import type { Claimer } from './claimer.js';
import type { EngineContext } from '../common/context.js';
import type { WorkRef } from './isolation.js';
import type { Ledger } from './ledger.js';
import type { MovingQueues } from './moving-queues.js';
import { OutcomeSharing } from './outcome-sharing.js';
import { Outcomes } from './outcomes.js';
import { Placement } from './placement.js';
import type { WorkAssignment, ParticipantSlot, ParticipantSlots } from './participant-slot.js';
import { type Priority, priorityOf } from './priority.js';
import { workOf } from './views.js';
import type { Watchers } from './watchers.js';

/** Leases that fall due together are renewed this many to a write, so that no caller's change waits behind them all. */
const RENEWAL_SLICE = 16;
const RENEWAL_PAUSE_MS = 10;

/** Work that a stream leaves unanswered is `lost` if its process may have died, and otherwise `released`. */
export type Fate = 'lost' | 'released';

/** Gives phase two and sagas' steps to the streams that this coordinator holds, and records what comes of it. */
export class Dispatcher {
  readonly #context: EngineContext;
  readonly #ledger: Ledger;
  readonly #slots: ParticipantSlots;
  readonly #claimer: Claimer;
  readonly #watchers: Watchers;
  readonly #moving: MovingQueues;
  readonly #outcomes: Outcomes;
  readonly #sharing = new OutcomeSharing();
  readonly #offerListeners: (() => void)[] = [];

  constructor(
    context: EngineContext,
    ledger: Ledger,
    slots: ParticipantSlots,
    claimer: Claimer,
    watchers: Watchers,
    moving: MovingQueues,
  ) {
    this.#context = context;
    this.#ledger = ledger;
    this.#slots = slots;
    this.#claimer = claimer;
    this.#watchers = watchers;
    this.#moving = moving;
    this.#outcomes = new Outcomes(context.settings, context.environment.random);
  }

  /** The listener is called when a stream says what it can do, at first and with each change. */
  onOffer(listener: () => void): void {
    this.#offerListeners.push(listener);
  }

  /** Adds a slot, or follows a change in its offer. */
  enlist(slot: ParticipantSlot, hello: Hello): void {
    if (!this.#slots.get(slot.id)) {
      slot.connectedMs = this.#context.nowMs();
      this.#context.events.emit({ type: 'streamOpened', service: hello.service });
    }
    this.#slots.put(slot, hello);
    this.#claimer.hint();
    for (const listener of this.#offerListeners) listener();
  }

  /** Its work goes elsewhere at once, and uses up no attempt. */
  dismiss(slot: ParticipantSlot, fate: Fate): void {
    if (this.#slots.get(slot.id)) this.#context.events.emit({ type: 'streamClosed', service: slot.hello.service });
    this.#slots.remove(slot);
    for (const [workId, assignment] of [...slot.running]) {
      const { index, alone } = assignment;
      const outcome = { workId, kind: 'deferred', delayMs: 0 } as const;
      const lose: Change = (transaction, { nowMs, stuckRetryMs }) =>
        changeHeldWork(transaction, index, slot.id, (item) =>
          lost(item, slot.leaseUntil(nowMs, alone), nowMs, stuckRetryMs),
        );
      const change = fate === 'lost' ? lose : this.#outcomes.changeFor(outcome, index, slot.id);
      this.#close(slot, assignment, outcome, change);
    }
  }

  /** These services, and no others, are given no more work. It waits in the log, as it does for an absent one. */
  pause(services: ReadonlySet<string>): void {
    this.#slots.pause(services);
    // One that was resumed may have a backlog.
    this.#claimer.hint();
  }

  /** A change that leases due work in the write that makes it due. It is good for one batch. */
  leasing(): Change {
    const placement = new Placement(this.#context.settings, this.#context.environment.random);
    return (transaction, { nowMs }) =>
      leaseWork(transaction, nowMs, (item, index) => {
        const target = targetKeyOf(transaction, item);
        const slots = this.#slots.offering(target);
        if (!slots) return undefined;
        const demand = {
          transactionId: transaction.id,
          index,
          target,
          priority: this.#priorityOf(transaction, item, nowMs),
          overtakes: this.#claimer.wouldOvertake(transaction.id, this.#slots.queueOf(target) ?? ''),
        };
        // Any other would run the handler.
        const able = item.held ? [...slots].filter(({ hello }) => hasFeature(hello, 'fences')) : slots;
        return placement.place(demand, item, able, nowMs);
      });
  }

  /** Sends whatever this durable state leases to a stream here. Going by the state survives a write whose reply was lost. */
  deliver(transaction: Transaction): void {
    const { id: transactionId } = transaction;
    for (const index of activeIndexes(transaction.work)) {
      const item = transaction.work[index] as WorkItem;
      if (isUnclaimed(item) && !item.held?.finding) this.#expect(targetKeyOf(transaction, item), item.dueMs);
      const { lease } = item;
      const slot = lease && this.#slots.get(lease.holder);
      if (!slot || slot.has(transactionId, index)) continue;
      const nowMs = this.#context.nowMs();
      const priority = this.#priorityOf(transaction, item, nowMs);
      const handler = slot.handlerOf(targetKeyOf(transaction, item));
      this.#claimer.sent(transactionId, priority);
      const sentMs = this.#context.environment.clock.monotonicMs();
      this.#context.lifecycle.activity.enter();
      this.#sharing.sent(transactionId);
      const awaited =
        !decisionOf(transaction.status) || isWorkflow(transaction) || hasFollower(transaction.work, index);
      const suspect = suspicionOf(item) !== 'none';
      const work = workOf(transaction, item, nowMs, this.#context.settings, priority);
      slot.assign(
        { transactionId, index, awaited, handler, priority, suspect, alone: lease.alone, sentMs, renewedMs: sentMs },
        work,
      );
    }
  }

  record(slot: ParticipantSlot, outcome: Outcome): void {
    const assignment = slot.running.get(outcome.workId);
    if (!assignment) return;
    if (outcome.kind === 'done' || outcome.kind === 'rejected') {
      for (const target of assignment.handler.targets) this.#moving.note(target, this.#context.nowMs());
    }
    const { index } = assignment;
    const change = this.#outcomes.changeFor(outcome, index, slot.id);
    // Work that was parked has not run. It waits for the place of the process that it killed, and must stay a suspect.
    if (outcome.kind === 'deferred' && outcome.line !== undefined)
      return this.#close(slot, assignment, outcome, change);
    const clear = (item: WorkItem): Partial<WorkItem> => ({ losses: lossesOnAnswer(item) });
    this.#close(slot, assignment, outcome, (transaction, at) =>
      change(transaction.work[index]?.losses ? changeHeldWork(transaction, index, slot.id, clear) : transaction, at),
    );
  }

  /** One pass: renews the leases of work in progress, and gives up on work that is long past its timeout. Says when the next is due. */
  async tendLeases(): Promise<number> {
    const { leaseMs, workTimeoutMs } = this.#context.settings;
    const nowMs = this.#context.environment.clock.monotonicMs();
    this.#sharing.releaseAll();
    const renewals: Promise<unknown>[] = [];
    let nextInMs = leaseMs / 4;
    for (const slot of this.#slots) {
      for (const [workId, assignment] of slot.running) {
        if (nowMs - assignment.sentMs > workTimeoutMs + leaseMs) {
          // Unlike an answer, silence does not show that the process outlived the work.
          const message = `The participant gave no answer in ${workTimeoutMs} ms.`;
          const outcome = { workId, kind: 'failed', message } as const;
          this.#close(slot, assignment, outcome, this.#outcomes.changeFor(outcome, assignment.index, slot.id));
        } else if (nowMs - assignment.renewedMs >= leaseMs / 4) {
          if (renewals.length >= RENEWAL_SLICE && nowMs - assignment.renewedMs < leaseMs / 2) {
            nextInMs = Math.min(nextInMs, RENEWAL_PAUSE_MS);
            continue;
          }
          assignment.renewedMs = nowMs;
          const renew: Change = (transaction, at) =>
            changeHeldWork(transaction, assignment.index, slot.id, () => ({
              lease: slot.leaseUntil(at.nowMs + leaseMs, assignment.alone),
            }));
          renewals.push(this.#ledger.update(assignment.transactionId, renew));
        }
      }
    }
    await Promise.all(renewals);
    return nextInMs;
  }

  #priorityOf(transaction: Transaction, item: WorkItem, nowMs: number): Priority {
    return priorityOf(transaction, item, nowMs, this.#watchers.has(transaction.id));
  }

  #expect(target: string, dueMs: number): void {
    const queue = this.#slots.queueOf(target);
    if (queue === undefined) return;
    if (dueMs > this.#context.nowMs()) this.#claimer.expectAt(dueMs);
    else this.#claimer.leftIn(queue);
  }

  /** Any change leases what is due. If that gives the empty stream nothing, the work has gone elsewhere. */
  #startTurn(slot: ParticipantSlot): void {
    const { waiting } = slot.isolation;
    if (!waiting) return;
    const giveUp = (): void => {
      if (slot.isolation.waiting === waiting) this.#endTurn(slot, waiting);
    };
    this.#ledger.update(waiting.transactionId, (same) => same).then(giveUp, giveUp);
  }

  #endTurn(slot: ParticipantSlot, work: WorkRef): void {
    if (slot.isolation.end(work)) this.#claimer.expectAt(this.#context.nowMs());
  }

  #close(slot: ParticipantSlot, assignment: WorkAssignment, outcome: Outcome, change: Change): void {
    slot.release(outcome, assignment);
    this.#claimer.wake(assignment.handler.queues);
    const canWait = outcome.kind === 'done' && !assignment.awaited;
    const isTold = outcome.kind === 'done' && this.#watchers.noteSuccess(assignment.transactionId, change);
    const write = (canLinger: boolean): void => this.#write(slot, assignment, outcome, change, canLinger);
    this.#sharing.answered(assignment.transactionId, canWait, write, isTold);
    this.#endTurn(slot, assignment);
    if (slot.running.size === 0) this.#startTurn(slot);
  }

  #write(
    slot: ParticipantSlot,
    assignment: WorkAssignment,
    outcome: Outcome,
    change: Change,
    canLinger: boolean,
  ): void {
    const { transactionId, index } = assignment;
    const { environment, events } = this.#context;
    const { logger, clock } = environment;
    const recorded = (): void => {
      slot.unassign(assignment);
      this.#context.lifecycle.activity.leave();
    };
    const written = canLinger
      ? this.#ledger.park(transactionId, change, 'any')
      : this.#ledger.update(transactionId, change);
    written.then(
      (transaction) => {
        recorded();
        const item = transaction.work[index];
        // The same write may have leased it to this stream again, which then still seemed to hold it.
        if (item?.lease?.holder === slot.id) this.#ledger.update(transactionId, (same) => same).catch(() => {});
        if (!item) return;
        const { service, action } = branchOf(transaction, item);
        const { phase } = item;
        const durationMs = clock.monotonicMs() - assignment.sentMs;
        events.emit({ type: 'outcome', transactionId, service, action, phase, outcome: outcome.kind, durationMs });
        const isRetried = outcome.kind === 'failed' || (outcome.kind === 'rejected' && item.failures !== undefined);
        if (!isRetried || item.done) return;
        const fields = { transactionId, service, action, failures: item.failures, error: item.lastError };
        logger.warn(fields, `a ${item.phase} failed and will be retried${item.stuck ? ' slowly: it is stuck' : ''}`);
      },
      (error: unknown) => {
        recorded();
        logger.warn(
          { transactionId, error: messageOf(error) },
          'an outcome was not logged, so the work will be sent again',
        );
      },
    );
  }
}
