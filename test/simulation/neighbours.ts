// Runs in which one handler never returns, however often it is called, and all other work must still be done soon.
import type { Settings } from '../../packages/coordinator/settings.js';
import { Bus } from '../../packages/messaging/index.js';
import type { Database } from '../../packages/service/database/port.js';
import { Tercet } from '../../packages/service/index.js';
import { MemoryLog } from '../support/memory-log.js';
import { transactionsAndMessages, transactionsOnly } from '../support/partial-engines.js';
import { ExplicitStore } from './application.js';
import { Coordinators } from './coordinators.js';
import { DatabaseServer } from './database.js';
import { BusDatabase } from './messages/database.js';
import { MessageLog } from './messages/log.js';
import { Oracle } from './oracle.js';
import { environmentOf, spawn } from './processes.js';
import type { Scenario, Timetable } from './scenario.js';
import { EPOCH_MS, Process } from './scheduler.js';
import type { World } from './world.js';

/** One seed in this many is such a run. It is taken from the plain transactions. */
const SEED_STRIDE = 64;

/** No timeout ends the hung work within a run, so none can be what lets the rest through. */
const TIMEOUT_MS = 600_000;
/** Allows for a few polls, and for a hung run to be rolled back where the pool is small. */
const DONE_WITHIN_MS = 6_000;

const HANGS = ['try', 'confirm', 'cancel', 'step', 'compensation', 'subscriber'] as const;
type Hang = (typeof HANGS)[number];

export function isNeighbourSeed(seed: number): boolean {
  return seed % SEED_STRIDE === 7;
}

interface Instance {
  readonly process: Process;
  /** Gives the hung handler one more piece of work. */
  feedHung(): Promise<unknown>;
  /** Resolves once all of one piece of other work is done. */
  doHealthy(id: number): Promise<unknown>;
}

export class Neighbours implements Scenario {
  readonly #world: World;
  readonly #hang: Hang;
  readonly #coordinators: Coordinators;
  readonly #database: { clientFor(process: Process): Database<unknown> };
  readonly #borrowed: { giveBack(): void }[] = [];
  readonly #instanceCount: number;
  readonly #instances: Instance[] = [];
  /** The healthy work that has been asked for and is not done. */
  readonly #awaited = new Set<number>();
  readonly #arrivals = new Map<number, () => void>();
  #hungRuns = 0;

  constructor(world: World) {
    const { chance, scheduler } = (this.#world = world);
    this.#hang = chance.pick(HANGS);
    this.#instanceCount = chance.pick([1, 1, 2]);
    if (this.#hang === 'subscriber') {
      const log = new MessageLog(world, () => {});
      const database = (this.#database = new BusDatabase('shop-db', world, () => {}));
      this.#borrowed.push(log.sqlite, database.sqlite);
      this.#coordinators = new Coordinators(world, (process, settings, environment) =>
        transactionsAndMessages(log.clientFor(process), settings, environment),
      );
    } else {
      const log = new MemoryLog(new Process('log', scheduler, EPOCH_MS, 0));
      this.#database = new DatabaseServer('shop-db', world, new Oracle(world));
      this.#coordinators = new Coordinators(world, (_process, settings, environment) =>
        transactionsOnly(log, settings, environment),
      );
    }
    world.trace?.('world', `a ${this.#hang} never returns`);
  }

  get isUp(): boolean {
    return this.#instances.length === this.#instanceCount;
  }

  start(): void {
    const settings: Partial<Settings> = { workTimeoutMs: TIMEOUT_MS };
    this.#coordinators.start(settings);
    for (let number = 1; number <= this.#instanceCount; number++) {
      this.#world.scheduler.after(5, () => void this.#startInstance(`shop${number}`));
    }
  }

  scheduleWork(): Timetable {
    const world = this.#world;
    const { chance, scheduler } = world;
    // Under faults, work may be late for good reasons.
    world.stopFaults();
    const onAny = (startMs: number, work: (instance: Instance) => void): void => {
      const instance = chance.pick(this.#instances);
      scheduler.after(startMs, () => instance.process.receive(() => work(instance)));
    };
    for (let count = chance.pick([3, 20, 50]); count > 0; count--) {
      onAny(chance.between(0, 50), (instance) => void instance.feedHung().catch(() => {}));
    }
    const firstMs = chance.pick([100, 1_500]);
    for (let id = chance.integer(1, 8); id > 0; id--) {
      this.#awaited.add(id);
      onAny(firstMs + chance.between(0, 100), (instance) => this.#expectDone(instance, id));
    }
    return { lastStartMs: firstMs + 100, faultsStopMs: 0 };
  }

  unfinished(): string | undefined {
    if (this.#hungRuns === 0) return `the ${this.#hang} that would hang has not been called`;
    return this.#awaited.size > 0 ? 'healthy work is not done' : undefined;
  }

  close(): void {
    for (const sqlite of this.#borrowed) sqlite.giveBack();
  }

  #expectDone(instance: Instance, id: number): void {
    const heldUp = (how: string): void =>
      this.#world.violate('9 nothing unfinished is dropped', `beside a ${this.#hang} that never returns, work ${how}`);
    instance.doHealthy(id).then(
      () => this.#awaited.delete(id),
      (error: unknown) => heldUp(`failed: ${String(error)}`),
    );
    this.#world.scheduler.after(DONE_WITHIN_MS, () => {
      if (this.#awaited.has(id)) heldUp(`was not done in ${DONE_WITHIN_MS} ms`);
    });
  }

  async #startInstance(name: string): Promise<void> {
    const world = this.#world;
    const process = spawn(world, name);
    // In a smaller pool, one action's tries may hold all that tries can.
    const connectionsMax = world.chance.pick(this.#hang === 'try' ? [10, 16] : [4, 10, 16]);
    const db = { ...this.#database.clientFor(process), connectionsMax };
    const store = new ExplicitStore();
    const tercet = new Tercet({
      service: 'shop',
      coordinator: this.#coordinators.transportsFor(process),
      db,
      environment: environmentOf(world, process),
      context: () => store,
      timeoutMs: TIMEOUT_MS,
    });
    const work = await (this.#hang === 'subscriber' ? this.#startBus(tercet, db) : this.#startTransactions(tercet));
    this.#instances.push({ process, ...work });
  }

  async #startTransactions(tercet: Tercet<unknown>): Promise<Omit<Instance, 'process'>> {
    const hang = this.#hang;
    const handler = (phase: Hang) => () => (phase === hang ? this.#neverReturn() : undefined);
    const refuse = (): never => {
      throw new Error('simulated: the application says no');
    };
    const bad = tercet.action('bad', { try: handler('try'), confirm: handler('confirm'), cancel: handler('cancel') });
    const badSaga = tercet.saga('bad', [
      { name: 'first', run: handler('step'), compensate: handler('compensation') },
      { name: 'second', run: refuse },
    ]);
    const good = tercet.action('good', { try() {}, confirm() {}, cancel() {} });
    const goodSaga = tercet.saga('good', [{ name: 'only', run() {} }]);
    await tercet.start();
    const feedAction = async (): Promise<void> => {
      await bad();
      if (hang === 'cancel') refuse();
    };
    return {
      feedHung: () => (hang === 'step' || hang === 'compensation' ? badSaga.start({}) : tercet.transaction(feedAction)),
      doHealthy: () => Promise.all([tercet.transaction(() => good(), { wait: 'settled' }), goodSaga({})]),
    };
  }

  async #startBus(tercet: Tercet<unknown>, db: Database<unknown>): Promise<Omit<Instance, 'process'>> {
    const bus = new Bus(tercet, { handlerTimeoutMs: TIMEOUT_MS });
    bus.subscribe('bad', () => this.#neverReturn());
    bus.subscribe<number>('good', (_tx, { body }) => this.#arrivals.get(body)?.());
    await tercet.start();
    await bus.start();
    const waits = { connectionWaitMs: TIMEOUT_MS, lockWaitMs: TIMEOUT_MS };
    const publish = (topic: string, body: number) => db.transaction(({ tx }) => bus.publish(tx, topic, body), waits);
    return {
      feedHung: () => publish('bad', 0),
      doHealthy: (id) =>
        Promise.all([new Promise<void>((arrive) => this.#arrivals.set(id, arrive)), publish('good', id)]),
    };
  }

  #neverReturn(): Promise<never> {
    this.#hungRuns++;
    return new Promise(() => {});
  }
}
