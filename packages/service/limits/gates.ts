import type { BackgroundJob } from '../../kit/background-job.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { startPurgeLoop } from '../../kit/purge-loop.js';
import { dialectNamed } from '../../sql/dialects.js';
import { migrate } from '../../sql/migrator.js';
import type { SqlRunner } from '../../sql/runner.js';
import { bookkeeping, BOOKKEEPING_ISOLATION } from '../database/bookkeeping.js';
import type { Service, Storage } from '../service.js';
import { Gate, type GateOptions, type LimitStore } from './gate.js';
import { LIMIT_TABLES, purgeAbandoned } from './table.js';

/** Its scan has no index, and seldom finds anything. */
const PURGE_INTERVAL_MS = 60 * 60_000;

/** Gates that start and stop together. Until it has one, it leaves the database alone. */
export class Gates<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #createTables: boolean;
  readonly #store: LimitStore;
  readonly #gates: Pick<Gate<never>, 'start' | 'stop'>[] = [];
  #tables: Promise<unknown> | undefined;
  #purge: BackgroundJob | undefined;
  #isStarted = false;

  constructor(service: Service<Tx>, storage: Storage<Tx>, createTables: boolean) {
    this.#service = service;
    this.#storage = storage;
    this.#createTables = createTables;
    this.#store = {
      service: service.name,
      environment: service.environment,
      dialect: service.hooks.busDialect(dialectNamed(storage.runner.database.dialect)),
      identity: () => storage.identity,
      run: (work) => this.#setUp().then(() => this.#run(work)),
    };
  }

  add<Args extends unknown[]>(options: GateOptions<Args>): Gate<Args> {
    const gate = new Gate(this.#store, options);
    this.#gates.push(gate);
    // Outside any transaction, or its timers would carry that for ever.
    if (this.#isStarted) this.#service.context.run(undefined, () => this.#start(gate));
    return gate;
  }

  /** @throws `INVALID_ARGUMENT`, with the SQL to run, if the table is needed and may not be created. */
  async prepare(): Promise<void> {
    if (this.#gates.length > 0) await this.#setUp();
  }

  start(): void {
    this.#isStarted = true;
    for (const gate of this.#gates) this.#start(gate);
  }

  async stop(): Promise<void> {
    this.#isStarted = false;
    const purged = this.#purge?.stop();
    this.#purge = undefined;
    await Promise.all([purged, ...this.#gates.map((gate) => gate.stop())]);
  }

  #start(gate: Pick<Gate<never>, 'start'>): void {
    const { environment, dialect } = this.#store;
    gate.start();
    this.#purge ??= startPurgeLoop(environment, {
      name: 'purge the table for limits',
      purgeBatch: () => this.#store.run((sql) => purgeAbandoned(sql, dialect)),
      intervalMs: () => PURGE_INTERVAL_MS,
    });
  }

  #setUp(): Promise<unknown> {
    const { dialect, service } = this.#store;
    const run: LimitStore['run'] = (work) => this.#run(work);
    return (this.#tables ??= migrate(LIMIT_TABLES, { dialect, createTables: this.#createTables, run }).catch(
      (error: unknown) => {
        this.#tables = undefined;
        if (error instanceof TercetError) throw error;
        const message = `Tercet could not set up the table for limits in ${service}'s database: ${messageOf(error)}. If this account may not create tables, run limitsDdl() in a migration and set createTables: false.`;
        throw new TercetError('UNAVAILABLE', message, { cause: error });
      },
    ));
  }

  #run<T>(work: (sql: SqlRunner) => Promise<T>): Promise<T> {
    const { dialect, environment } = this.#store;
    const terms = bookkeeping('The bookkeeping of limits', 'limits', environment.clock);
    return this.#storage.runner.run({ ...terms, isolation: BOOKKEEPING_ISOLATION[dialect.name] }, work);
  }
}
