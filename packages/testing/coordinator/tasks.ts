import { settlesWithin } from '../../kit/environment.js';
import { systemClock } from '../../kit/system.js';

export interface Task {
  /** Names it in errors. */
  readonly what: string;
  /** `work` is what the coordinator gives out. `background` is a subscriber, or the upkeep of tables. */
  readonly kind: 'try' | 'work' | 'background';
  readonly transactionId?: string | undefined;
  /** It recurs in any service that has a saga, and usually finds nothing. */
  readonly isSweep?: boolean;
}

/** What is running in the services, outside the clock's sight: handlers, and statements on real databases. */
export class Tasks {
  /** Grows with every start and end. */
  changes = 0;
  readonly #running = new Set<Task>();
  readonly #heldTries = new Set<{ transactionId: string }>();
  readonly #waiters: (() => void)[] = [];

  /** Leaves out what may be waiting for a held try: the other tries of its transaction, and sweeps, which need a connection. */
  get running(): Task[] {
    const held = [...this.#heldTries].map(({ transactionId }) => transactionId);
    return [...this.#running].filter(({ kind, isSweep, transactionId = '' }) =>
      isSweep ? held.length === 0 : kind !== 'try' || !held.includes(transactionId),
    );
  }

  /** Returns what ends it. */
  begin(task: Task): () => void {
    return this.#keep(this.#running, { ...task });
  }

  during<T>(task: Task, work: () => Promise<T>): Promise<T> {
    return work().finally(this.begin(task));
  }

  whileTryIsHeld(transactionId: string, released: Promise<void>): Promise<void> {
    return released.finally(this.#keep(this.#heldTries, { transactionId }));
  }

  noteChange(): void {
    this.changes++;
    for (const wake of this.#waiters.splice(0)) wake();
  }

  /** Says whether there was one within this much real time. */
  nextChange(limitMs: number): Promise<boolean> {
    return settlesWithin(systemClock, limitMs, new Promise<void>((resolve) => this.#waiters.push(resolve)));
  }

  #keep<T>(set: Set<T>, item: T): () => void {
    set.add(item);
    this.noteChange();
    return () => {
      set.delete(item);
      this.noteChange();
    };
  }
}
