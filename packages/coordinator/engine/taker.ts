import type { Hello, Work } from '../../core/messages.js';
import { ANY_DATABASE, stepTargetKey, targetKey } from '../../core/transaction/model.js';
import { queueOf } from './records.js';

/** Work that was sent on a stream, from then until its outcome is in the log. */
export interface Assignment {
  readonly transactionId: string;
  /** An index into the transaction's work. */
  readonly index: number;
  /** Whether other work, or an attempt, may be waiting for this alone. */
  readonly awaited: boolean;
  readonly sentMs: number;
  renewedMs: number;
}

/** A participant's stream, as dispatch sees it. */
export class Taker {
  /** Names it in leases. */
  readonly id: string;
  /** The queue of each target that it offers. */
  queues = new Map<string, string>();
  capacity = 0;
  database = '';
  /** By work id: what it has not yet answered. */
  readonly running = new Map<number, Assignment>();
  readonly #assigned = new Set<string>();
  readonly #send: (work: Work) => void;
  #lastWorkId = 0;

  constructor(id: string, send: (work: Work) => void) {
    this.id = id;
    this.#send = send;
  }

  get free(): number {
    return this.capacity - this.running.size;
  }

  offer({ service, database, actions, steps = [], capacity }: Hello): void {
    const targets: string[] = [];
    if (database !== undefined) {
      this.database = database;
      for (const action of actions) targets.push(targetKey({ service, database, action }));
      for (const action of steps) {
        targets.push(stepTargetKey({ service, database, action }));
        targets.push(stepTargetKey({ service, database: ANY_DATABASE, action }));
      }
    }
    this.queues = new Map(targets.map((target) => [target, queueOf(target)]));
    this.capacity = capacity;
  }

  has(transactionId: string, index: number): boolean {
    return this.#assigned.has(transactionId + index);
  }

  assign(assignment: Assignment, work: Omit<Work, 'workId'>): void {
    // Work ids travel as 32-bit numbers.
    const workId = (this.#lastWorkId = (this.#lastWorkId % 0x7fffffff) + 1);
    this.running.set(workId, assignment);
    this.#assigned.add(assignment.transactionId + assignment.index);
    this.#send({ workId, ...work });
  }

  unassign({ transactionId, index }: Assignment): void {
    this.#assigned.delete(transactionId + index);
  }
}
