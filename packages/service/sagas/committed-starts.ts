// start({ tx }): the request is stored in the caller's local transaction, and sent once that has committed. The instance
// that stored it sends it at once, and any other does if that one has died. Its id makes a second sending harmless.
import { BackgroundJob } from '../../kit/background-job.js';
import { sleep } from '../../kit/environment.js';
import { hasCode, messageOf, TercetError } from '../../kit/errors.js';
import { RecentSet } from '../../kit/recent-set.js';
import type { Ref } from '../../model/rpc/index.js';
import { dialectNamed } from '../../sql/dialects.js';
import { bookkeeping } from '../database/bookkeeping.js';
import type { AdoptedTransaction, SqlRunner } from '../database/port.js';
import type { Service, Storage } from '../service.js';
import { keyPartOf, PAGE_ROWS, type Start, type StartRow, StartRows } from './start-rows.js';

/** How often an instance looks for the starts that another left behind. */
const SWEEP_MS = 2_000;
export const SWEEP_QUEUE = 'starts left behind';
const COMPENSATION_POLL_MS = 100;
const WARNING_INTERVAL_MS = 60_000;
/** Far more than are ever on their way from one instance. */
const STORED_REMEMBERED = 5_000;

export class CommittedStarts<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #rows: StartRows;
  readonly #job: BackgroundJob;
  /** The names of this instance's rows that have probably just been committed. */
  readonly #fresh: string[] = [];
  readonly #stored = new RecentSet<string>(STORED_REMEMBERED);
  #cursor = '';
  #sweepAtMs = -Infinity;
  #warnAtMs = -Infinity;

  constructor(service: Service<Tx>, storage: Storage<Tx>) {
    this.#service = service;
    this.#storage = storage;
    this.#rows = new StartRows(service.name, dialectNamed(storage.runner.database.dialect));
    this.#job = new BackgroundJob('send committed starts', service.environment, () => this.#pass());
  }

  start(): void {
    this.#job.start(0);
  }

  async stop(): Promise<void> {
    await this.#job.stop();
    // Any that this misses are sent by the next instance.
    while (this.#fresh.length > 0 && this.#service.link.isOpen) await this.#sendFresh().catch(() => {});
  }

  async store(tx: Tx, start: Start): Promise<void> {
    const { context, link } = this.#service;
    const adopted = this.#adopt(tx);
    link.requireFeature('committedStarts');
    const name = await this.#rows.insert(adopted, start);
    for (const ref of refsOf(start)) this.#stored.add(ref);
    adopted.afterCommit(() => {
      this.#fresh.push(name);
      context.run(undefined, () => this.#job.runWithin(0));
    });
  }

  /**
   * Asks about a run once a start that was stored here for it is in the log. With `anywhere` it also looks for another
   * instance's, if the log has no such run. That makes the answer for one that does not exist wait for the database.
   */
  async orOnItsWay<T>(ref: Ref, where: 'here' | 'anywhere', ask: () => Promise<T>): Promise<T> {
    const { context } = this.#service;
    const { handler } = context.frame;
    const holdsDatabase = context.inSubscriber || (handler?.setting.local && !handler.ended);
    // On SQLite such code holds the lock that a look would wait for.
    if (holdsDatabase && this.#storage.runner.database.dialect === 'sqlite') return ask();
    // Beforehand, since with retryCancelled its key still names an earlier run.
    if (this.#stored.has(JSON.stringify(ref))) await this.#flush(ref);
    try {
      return await ask();
    } catch (error) {
      if (where === 'here' || !hasCode(error, 'NOT_FOUND')) throw error;
      await this.#flush(ref);
      return ask();
    }
  }

  #adopt(tx: Tx): AdoptedTransaction {
    const { database } = this.#storage.runner;
    if (!database.adopt)
      throw new TercetError('INVALID_ARGUMENT', 'This database adapter cannot take tx: it has no adopt().');
    try {
      return database.adopt(tx);
    } catch (cause) {
      // The adapters word theirs for a message.
      if (!(cause instanceof TercetError)) throw cause;
      const message =
        "tx must be an open transaction on this service's database, such as the one that db.transaction() gives. Nothing was started.";
      throw new TercetError(cause.code, message, { cause });
    }
  }

  async #flush(ref: Ref): Promise<void> {
    const {
      timings,
      environment: { clock },
    } = this.#service;
    const endMs = clock.monotonicMs() + timings.timeoutMs;
    for (;;) {
      const {
        left,
        failures: [failure],
      } = await this.#send(await this.#run((sql) => this.#rows.of(sql, ref)));
      if (left === 0) return;
      if (failure || clock.monotonicMs() >= endMs) {
        const why = failure ? messageOf(failure) : "Its key's last run is still being compensated.";
        throw new TercetError('UNAVAILABLE', `Its start is committed, and could not be sent yet: ${why}`, {
          cause: failure,
        });
      }
      await sleep(clock, COMPENSATION_POLL_MS);
    }
  }

  async #pass(): Promise<number> {
    const {
      link,
      environment: { clock },
    } = this.#service;
    if (this.#fresh.length > 0) await this.#sendFresh();
    if (clock.monotonicMs() >= this.#sweepAtMs && link.isOpen) {
      const rows = await this.#run((sql) => this.#rows.after(sql, this.#cursor), SWEEP_QUEUE);
      await this.#send(rows);
      this.#cursor = rows[PAGE_ROWS - 1]?.name ?? '';
      if (this.#cursor === '') this.#sweepAtMs = clock.monotonicMs() + SWEEP_MS;
    }
    return this.#fresh.length > 0 ? 0 : Math.max(this.#sweepAtMs - clock.monotonicMs(), 0);
  }

  async #sendFresh(): Promise<void> {
    const names = this.#fresh.splice(0, PAGE_ROWS);
    await this.#send(await this.#run((sql) => this.#rows.named(sql, names)));
  }

  /** Deletes the rows that the log now has, and says how many are left. Those of one key go in order. */
  async #send(rows: readonly StartRow[]): Promise<{ left: number; failures: unknown[] }> {
    const sent: string[] = [];
    const failures: unknown[] = [];
    const sendKey = async (keyPart: string): Promise<void> => {
      for (const row of rows.filter((each) => keyPartOf(each) === keyPart)) {
        try {
          const start = row.read();
          if (!(await this.#sendOne(start, row.waitedMs))) return;
          for (const ref of refsOf(start)) this.#stored.delete(ref);
          sent.push(row.name);
        } catch (error) {
          this.#warn(row, error);
          return void failures.push(error);
        }
      }
    };
    await Promise.all([...new Set(rows.map(keyPartOf))].map(sendKey));
    // After a stop the database is no longer Tercet's to use.
    if (sent.length > 0 && this.#service.link.isOpen) await this.#run((sql) => this.#rows.delete(sql, sent.sort()));
    return { left: rows.length - sent.length, failures };
  }

  /** Says whether the row has done its job. */
  async #sendOne({ request, digests }: Start, waitedMs: number): Promise<boolean> {
    const { link, payloads, environment } = this.#service;
    const { transactionId, name: saga, key, retryCancelled } = request;
    const [digest, ...former] = digests;
    try {
      const state = await payloads.withDigest(
        digest,
        (fingerprint) => link.request({ ...request, fingerprint, waitedMs }),
        former,
      );
      // It takes the key once the cancelled run's compensations are done.
      return !retryCancelled || state.status !== 'cancelling' || state.transactionId === transactionId;
    } catch (error) {
      if (!hasCode(error, 'CONFLICT')) throw error;
      const refusal =
        error.transactionId === transactionId ? error.message : `${error.message} That was ${error.transactionId}.`;
      await link.request({ ...request, key: undefined, refusal });
      environment.logger.error(
        { transactionId, saga, key, error: refusal },
        'a start was committed and then refused, and is flagged stuck',
      );
      return true;
    }
  }

  #warn({ name }: StartRow, error: unknown): void {
    const { clock, logger } = this.#service.environment;
    if (clock.monotonicMs() < this.#warnAtMs || !this.#service.link.isOpen) return;
    this.#warnAtMs = clock.monotonicMs() + WARNING_INTERVAL_MS;
    logger.error(
      { row: name, error: messageOf(error) },
      'a committed start could not be sent, and will be tried again',
    );
  }

  #run<T>(work: (sql: SqlRunner) => Promise<T>, queue = 'starts'): Promise<T> {
    const { context, environment } = this.#service;
    const terms = bookkeeping('The sending of committed starts', queue, environment.clock);
    return context.run(undefined, () => this.#storage.runner.run(terms, work));
  }
}

function refsOf({ request: { transactionId, key } }: Start): string[] {
  return (key === undefined ? [transactionId] : [transactionId, { key }]).map((ref) => JSON.stringify(ref));
}
