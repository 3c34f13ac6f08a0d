// Ties a message that a broker holds back to a local transaction. It knows nothing of who holds the message.
import type { BackgroundJob } from '../../kit/background-job.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { newTransactionId } from '../../model/ids.js';
import {
  type BranchRef,
  type LocalTransaction,
  type QueueName,
  type Service,
  startPurging,
  type Storage,
} from '../../service/extension.js';

/** No branch of a transaction has this position. */
const POSITION = 'message';

export interface MarkerHolder {
  /**
   * Names whatever holds the messages, in up to 16 ASCII characters that are not all hex digits. It stands where a
   * branch has its log's identity, so that no other purge takes these markers.
   */
  readonly name: () => string;
  /** Which of these old messages may still be asked about. The markers of the others are purged. */
  readonly undecided: (ids: string[]) => Promise<readonly string[]>;
}

export type MarkedOutcome<T> =
  | { readonly kind: 'committed'; readonly result: T }
  /** It never will commit. */
  | { readonly kind: 'rolledBack'; readonly error: unknown }
  /** A check-back will find out. */
  | { readonly kind: 'unknown'; readonly error: TercetError };

/**
 * A marker is a row of the barrier. The local transaction inserts it as a try does, and a check-back as a cancel does.
 * The unique key makes the second wait for the first, so a check-back either finds the work committed or prevents it.
 */
export class Markers<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #holder: MarkerHolder;

  constructor(service: Service<Tx>, storage: Storage<Tx>, holder: MarkerHolder) {
    this.#service = service;
    this.#storage = storage;
    this.#holder = holder;
  }

  /** The purge goes by the time at the start of an id. */
  newId(): string {
    return newTransactionId(this.#service.environment);
  }

  /** Runs `work` and inserts the marker in one local transaction. Never rejects. */
  async commit<T>(id: string, work: (tx: Tx) => T | Promise<T>): Promise<MarkedOutcome<T>> {
    let ended: { result: T } | undefined;
    try {
      const result = await this.#run('try', `The local transaction of message ${id}`, async (local) => {
        ended = undefined;
        const entry = await this.#storage.barrier.enterTry(local, this.#branch(id), false);
        if (entry.kind !== 'first') {
          const message = `Message ${id} was given up by a check-back before its local transaction began. Nothing was done: try again.`;
          throw new TercetError('TRANSACTION_CANCELLED', message);
        }
        const { strays } = this.#service.context;
        const result = await strays.watch('The local transaction of a message', local, () => work(local.tx));
        return (ended = { result }).result;
      });
      return { kind: 'committed', result };
    } catch (error) {
      if (!ended) return { kind: 'rolledBack', error };
      // The commit may have been made, and only its answer lost.
      const committed = await this.checkBack(id).catch(() => undefined);
      if (committed !== undefined) return committed ? { kind: 'committed', ...ended } : { kind: 'rolledBack', error };
      const message = `The local transaction of message ${id} may or may not have committed: ${messageOf(error)}. The message will be sent only if it did.`;
      return { kind: 'unknown', error: new TercetError('OUTCOME_UNKNOWN', message, { cause: error }) };
    }
  }

  /** Says whether the work committed. After false, it never can. An error means unknown. Ask only on its database. */
  async checkBack(id: string): Promise<boolean> {
    // As an external cancel, which is never marked as done, and so gives the same answer each time.
    const { kind } = await this.#run('phaseTwo', `The check-back of message ${id}`, (local) =>
      this.#storage.barrier.enterCancel(local, this.#branch(id), true),
    );
    return kind === 'run';
  }

  /** Purges markers that are older than `retentionMs`, until it is stopped. */
  startPurge(): BackgroundJob {
    const { environment, timings } = this.#service;
    return startPurging('purge message markers', environment, timings.retentionMs, () => ({
      dialect: this.#storage.runner.database.dialect,
      logId: this.#holder.name(),
      // The marker that refuses a late transaction must outlast that transaction's time limit.
      retentionMs: Math.max(timings.retentionMs, 2 * timings.timeoutMs),
      run: (work) => this.#run('upkeep', 'The purge of message markers', work),
      unfinished: this.#holder.undecided,
    }));
  }

  #branch(id: string): BranchRef {
    return { logId: this.#holder.name(), transactionId: id, position: POSITION };
  }

  #run<T>(kind: QueueName['kind'], what: string, work: (local: LocalTransaction<Tx>) => Promise<T>): Promise<T> {
    const { environment, timings } = this.#service;
    const deadlineMs = environment.clock.monotonicMs() + timings.timeoutMs;
    const overdue = (): Error =>
      new TercetError('UNAVAILABLE', `${what} took over ${timings.timeoutMs} ms. Shorten it, or raise timeoutMs.`);
    return this.#storage.runner.run({ queue: { kind, name: 'held messages' }, what, deadlineMs, overdue }, work);
  }
}
