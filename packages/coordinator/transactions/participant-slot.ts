import type { Clock } from '../../kit/environment.js';
import { roomFor } from '../../kit/fair-share.js';
import { hasFeature, type Hello, type Outcome, type Work } from '../../model/rpc/index.js';
import { activeWork } from '../../model/transaction/active-work.js';
import {
  ANY_DATABASE,
  noticeTargetKey,
  type WorkLease,
  stepTargetKey,
  targetKey,
  type Transaction,
  valueTargetKey,
} from '../../model/transaction/model.js';
import { HOLD_HANDLER } from '../../model/transaction/workflow.js';
import { StreamIsolation, type WorkRef } from './isolation.js';
import type { Priority } from './priority.js';
import { queueOf } from './records.js';
import { type Handler, StreamShares, type Tally } from './stream-shares.js';

/** An action's confirms can share a connection, so an instance can start this many more than its pool would allow. */
const CONFIRMS_TOGETHER = 32;

/** Work that a stream can take. */
export interface Offer {
  readonly target: string;
  /** Where it waits in the log. */
  readonly queue: string;
  readonly handler: Handler;
}

/** Work that was sent on a stream, from then until its outcome is in the log. */
export interface WorkAssignment extends WorkRef {
  /** Whether other work, or an attempt, may be waiting for this alone. */
  readonly awaited: boolean;
  /** Whose place it holds. */
  readonly handler: Handler;
  readonly priority: Priority;
  readonly suspect: boolean;
  /** It was leased to run alone, and the stream has had no other work since. */
  alone: true | undefined;
  readonly sentMs: number;
  renewedMs: number;
}

/** A participant's stream, as dispatch sees it. */
export class ParticipantSlot {
  /** Names it in leases. */
  readonly id: string;
  /** By target. */
  offers = new Map<string, Offer>();
  database = '';
  hello: Hello = { service: '', actions: [], capacity: 0 };
  /** By the log's clock. */
  connectedMs = 0;
  /** An operator has stopped its service's work. */
  paused = false;
  /** By work id: what it has not yet answered. */
  readonly running = new Map<number, WorkAssignment>();
  readonly isolation: StreamIsolation;
  /** How often in a row it did not empty in time for blamed work. */
  waitsInVain = 0;
  readonly #shares: StreamShares;
  readonly #assigned = new Set<string>();
  readonly #send: (work: Work) => void;
  #lastWorkId = 0;

  constructor(id: string, clock: Clock, send: (work: Work) => void) {
    this.id = id;
    this.isolation = new StreamIsolation(clock);
    this.#shares = new StreamShares(clock);
    this.#send = send;
  }

  get capacity(): number {
    return this.hello.capacity;
  }

  get free(): number {
    return this.paused || this.isolation.excludesOthers ? 0 : this.capacity - this.running.size;
  }

  /** How much more of this work it may be sent, beyond what it has been `promised`. */
  room(target: string, priority: Priority, promised?: Tally): number {
    const offer = this.offers.get(target);
    return offer && this.free > 0 ? this.#shares.room(offer.handler, priority, promised) : 0;
  }

  /** A target that it has stopped offering since the work was leased counts as a handler by itself. */
  handlerOf(target: string): Handler {
    return this.offers.get(target)?.handler ?? { key: target, targets: [], queues: [] };
  }

  leaseUntil(untilMs: number, alone: true | undefined): WorkLease {
    return { holder: this.id, untilMs, instance: this.hello.instance, alone };
  }

  offer(hello: Hello): void {
    this.hello = hello;
    this.database = hello.database ?? this.database;
    const handlers = handlersOf(hello);
    this.offers = new Map();
    for (const offered of handlers) {
      const handler = { ...offered, queues: offered.targets.map(queueOf) };
      for (const target of handler.targets) this.offers.set(target, { target, queue: queueOf(target), handler });
    }
    this.#shares.capacity = hello.capacity;
    this.#shares.handlers = handlers.length;
  }

  has(transactionId: string, index: number): boolean {
    return this.#assigned.has(transactionId + index);
  }

  assign(assignment: WorkAssignment, work: Omit<Work, 'workId'>): void {
    // Only the first that it holds can have been alone.
    const [first] = this.running.values();
    if (first) first.alone = assignment.alone = undefined;
    // Work ids travel as 32-bit numbers.
    const workId = (this.#lastWorkId = (this.#lastWorkId % 0x7fffffff) + 1);
    this.running.set(workId, assignment);
    this.#shares.held.add(assignment.handler, assignment.priority, 1);
    this.#assigned.add(assignment.transactionId + assignment.index);
    this.#send({ workId, ...work });
  }

  /** Frees its place, though its outcome is not yet in the log. */
  release(outcome: Outcome, { handler, priority }: WorkAssignment): void {
    this.running.delete(outcome.workId);
    this.#shares.held.add(handler, priority, -1);
    if (!wasPutBack(outcome)) this.#shares.noteFinished(handler);
  }

  unassign({ transactionId, index }: WorkAssignment): void {
    this.#assigned.delete(transactionId + index);
  }
}

/** The slots of the streams that this coordinator holds. */
export class ParticipantSlots implements Iterable<ParticipantSlot> {
  readonly #byId = new Map<string, ParticipantSlot>();
  readonly #byTarget = new Map<string, Set<ParticipantSlot>>();
  #paused: ReadonlySet<string> = new Set();

  [Symbol.iterator](): Iterator<ParticipantSlot> {
    return this.#byId.values();
  }

  get(id: string): ParticipantSlot | undefined {
    return this.#byId.get(id);
  }

  /** Those that offer to do this work, if there are any. */
  offering(target: string): ReadonlySet<ParticipantSlot> | undefined {
    return this.#byTarget.get(target);
  }

  /** The queue of a target, if a stream here offers it. */
  queueOf(target: string): string | undefined {
    const [slot] = this.#byTarget.get(target) ?? [];
    return slot?.offers.get(target)?.queue;
  }

  /** Whether all of the transaction's ready work is out on streams here. */
  holdAll(transaction: Transaction): boolean {
    const ready = activeWork(transaction).filter((item) => item.dueMs !== undefined);
    return ready.length > 0 && ready.every(({ lease }) => lease && this.#byId.has(lease.holder));
  }

  /** Adds a slot, or replaces its offer. */
  put(slot: ParticipantSlot, hello: Hello): void {
    this.remove(slot);
    slot.offer(hello);
    slot.paused = this.#paused.has(hello.service);
    this.#byId.set(slot.id, slot);
    for (const target of slot.offers.keys()) {
      this.#byTarget.set(target, (this.#byTarget.get(target) ?? new Set()).add(slot));
    }
  }

  remove(slot: ParticipantSlot): void {
    this.#byId.delete(slot.id);
    for (const target of slot.offers.keys()) {
      const slots = this.#byTarget.get(target);
      slots?.delete(slot);
      if (slots?.size === 0) this.#byTarget.delete(target);
    }
  }

  isPaused(service: string): boolean {
    return this.#paused.has(service);
  }

  pause(services: ReadonlySet<string>): void {
    this.#paused = services;
    for (const slot of this.#byId.values()) slot.paused = services.has(slot.hello.service);
  }
}

/** Work that is parked for a limit, or that its handler puts off, did get its turn. */
function wasPutBack(outcome: Outcome): boolean {
  return outcome.kind === 'deferred' && outcome.line === undefined && !outcome.retryLater;
}

/** The keys of the work that an offer can take. */
export function targetsOf(hello: Omit<Hello, 'capacity'>): string[] {
  return handlersOf(hello).flatMap(({ targets }) => targets);
}

function handlersOf(hello: Omit<Hello, 'capacity'>): Omit<Handler, 'queues'>[] {
  const { service, database, actions, steps: own = [], hasOutbox, connections } = hello;
  if (database === undefined) return [];
  const steps = own.length > 0 && hasFeature(hello, 'workflows') ? [...own, HOLD_HANDLER] : own;
  const [externalActions, externalSteps] = [
    new Set(hello.externalActions),
    new Set(hello.externalSteps).add(HOLD_HANDLER),
  ];
  const runsAtOnce = connections && roomFor(0, connections);
  const confirmsAtOnce = runsAtOnce && runsAtOnce + CONFIRMS_TOGETHER;
  const actionKeys = hasFeature(hello, 'decisionValue') ? [targetKey, valueTargetKey] : [targetKey];
  const notices = hasOutbox ? [noticeTargetKey({ service, database })] : [];
  return [
    ...actions.map((action) => ({
      key: action,
      atOnce: externalActions.has(action) ? undefined : confirmsAtOnce,
      targets: actionKeys.map((keyOf) => keyOf({ service, database, action })),
    })),
    ...steps.map((action) => ({
      key: `${action}\nstep`,
      atOnce: externalSteps.has(action) ? undefined : runsAtOnce,
      targets: [database, ANY_DATABASE].map((each) => stepTargetKey({ service, database: each, action })),
    })),
    ...notices.map((target) => ({ key: target, targets: [target] })),
  ];
}
