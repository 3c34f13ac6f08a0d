import type { BackgroundJob } from '../kit/background-job.js';
import { settlesWithin } from '../kit/environment.js';
import { messageOf, TercetError } from '../kit/errors.js';
import { StartStop } from '../kit/start-stop.js';
import { dialectNamed } from '../sql/dialects.js';
import { startPurging } from './barrier/purge.js';
import { setUpDatabase } from './barrier/schema.js';
import { bookkeeping } from './database/bookkeeping.js';
import { warnIfUntested } from './database/libraries.js';
import type { LocalRun } from './database/local-runner.js';
import type { SqlRunner } from './database/port.js';
import { selfTest } from './database/self-test.js';
import type { Gates } from './limits/gates.js';
import type { Sagas } from './sagas/sagas.js';
import { observeQueues } from './scheduler/metrics.js';
import type { Worker } from './worker/worker.js';
import type { WorkflowWorker } from './workflows/workflow-worker.js';
import type { Service, Storage } from './service.js';

export interface Participation<Tx> {
  readonly storage: Storage<Tx>;
  readonly worker: Worker<Tx>;
  readonly gates: Gates<Tx>;
  readonly createTables: boolean;
}

/** Starts and stops an instance, one change at a time. It can be started again. */
export class Lifecycle<Tx> {
  state: 'stopped' | 'running' | 'draining' = 'stopped';
  takesWork = true;
  readonly #service: Service<Tx>;
  readonly #participation: Participation<Tx> | undefined;
  readonly #sagas: Sagas<Tx>;
  readonly #startStop: StartStop;
  #purge: BackgroundJob | undefined;
  #stopObserving: (() => void) | undefined;

  constructor(service: Service<Tx>, participation: Participation<Tx> | undefined, sagas: Sagas<Tx>) {
    this.#sagas = sagas;
    this.#service = service;
    this.#participation = participation;
    // Outside any transaction, or the timers and sockets made here would carry it for ever.
    this.#startStop = new StartStop({
      open: () => service.context.run(undefined, () => this.#start()),
      close: () => service.context.run(undefined, () => this.#stop()),
    });
  }

  get workflows(): Pick<WorkflowWorker<unknown>, 'replayOnly' | 'forgetAll'> | undefined {
    return this.#participation?.worker.workflows;
  }

  start(): Promise<void> {
    return this.#startStop.start();
  }

  stop(): Promise<void> {
    if (this.state === 'running' && this.#service.dependants.size === 0) this.state = 'draining';
    return this.#startStop.stop();
  }

  async #start(): Promise<void> {
    if (this.#participation) {
      await this.#setUp(this.#participation);
      await this.#checkLibrary(this.#participation.storage);
      await this.#participation.gates.prepare();
    }
    this.takesWork = true;
    await this.#service.link.open();
    this.#participation?.gates.start();
    if (this.#participation && this.#service.link.hasCoordinator) this.#startPurge(this.#participation.storage);
    if (this.#participation) this.#observe(this.#participation.storage);
    this.#sagas.start();
    this.state = 'running';
  }

  #observe({ runner }: Storage<Tx>): void {
    this.#stopObserving = observeQueues(this.#service.name, () => runner.scheduler.read());
  }

  async #setUp({ storage, createTables }: Participation<Tx>): Promise<void> {
    const dialect = dialectNamed(storage.runner.database.dialect);
    try {
      const run = <T>(work: (sql: SqlRunner) => Promise<T>): Promise<T> => this.#upkeep(storage, work);
      storage.identity = await setUpDatabase({ run, dialect, createTables }, this.#service.environment.random);
    } catch (error) {
      if (error instanceof TercetError) throw error;
      const message = `Tercet could not set up its tables in ${this.#service.name}'s database: ${messageOf(error)}. If this account may not create tables, run barrierDdl() in a migration and set createTables: false.`;
      throw new TercetError('UNAVAILABLE', message, { cause: error });
    }
  }

  async #checkLibrary({ runner }: Storage<Tx>): Promise<void> {
    const { library } = runner.database;
    if (!library) return;
    const { logger } = this.#service.environment;
    warnIfUntested(library, logger);
    const once = { ...this.#upkeepTerms('The self-test'), mayRerun: () => false };
    await selfTest(library, (work) => runner.run(once, work), logger);
  }

  #startPurge(storage: Storage<Tx>): void {
    const { link, environment, timings } = this.#service;
    this.#purge = startPurging('purge barrier rows', environment, timings.retentionMs, () => ({
      dialect: storage.runner.database.dialect,
      logId: link.logId,
      retentionMs: timings.retentionMs,
      run: (work) => this.#upkeep(storage, work),
      unfinished: async (transactionIds) => (await link.request({ op: 'unfinished', transactionIds })).transactionIds,
    }));
  }

  #upkeep<T>({ runner }: Storage<Tx>, work: (sql: SqlRunner) => Promise<T>): Promise<T> {
    return runner.run(this.#upkeepTerms("The upkeep of Tercet's tables"), work);
  }

  #upkeepTerms(what: string): LocalRun {
    return bookkeeping(what, 'barrier', this.#service.environment.clock);
  }

  async #stop(): Promise<void> {
    const { dependants } = this.#service;
    // While it still runs, because a subscriber in progress may start a transaction.
    if (dependants.size > 0) await this.#stopDependants();
    this.state = 'draining';
    // Any that were started meanwhile.
    if (dependants.size > 0) await this.#stopDependants();
    const { link, activity, timings, environment } = this.#service;
    const { clock } = environment;
    const endMs = clock.monotonicMs() + timings.drainMs;
    const within = (promise: Promise<unknown>, limitMs = Infinity): Promise<boolean> =>
      settlesWithin(clock, Math.min(limitMs, endMs - clock.monotonicMs()), promise);

    const purged = this.#purge?.stop();
    await within(activity.idle());
    await within(this.#sagas.stop(), timings.shortWaitMs);
    if (this.#participation) {
      const { worker, storage, gates } = this.#participation;
      await within(this.#finishChains(worker), timings.shortWaitMs);
      this.takesWork = false;
      link.announce();
      await within(worker.activity.idle());
      await settlesWithin(clock, timings.shortWaitMs, gates.stop());
      if (purged) await within(purged, timings.shortWaitMs);
      link.close();
      storage.runner.abortAll();
      worker.workflows.forgetAll();
      this.#stopObserving?.();
    } else {
      link.close();
    }
    this.state = 'stopped';
  }

  async #stopDependants(): Promise<void> {
    const { dependants, environment } = this.#service;
    const warn = (error: unknown): void =>
      environment.logger.warn({ error: messageOf(error) }, 'messaging did not stop cleanly');
    await Promise.all([...dependants].map((dependant) => dependant.stop().catch(warn)));
  }

  /** A branch that is done may unblock the next on this database, which should not have to wait for a restart. */
  async #finishChains(worker: Worker<Tx>): Promise<void> {
    const { link, name } = this.#service;
    while (this.takesWork) {
      await worker.activity.idle();
      const ref = worker.lastDone;
      worker.lastDone = undefined;
      if (ref === undefined || !link.isConnected) return;
      // The answer follows the write of the outcomes, and any work that they unblocked.
      await link.request({ op: 'status', ref, service: name, waitMs: 0 });
    }
  }
}
