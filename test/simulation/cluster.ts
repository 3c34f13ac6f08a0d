// The processes of one run, and the supervisor that starts them again.
import { Engine } from '../../packages/coordinator/engine.js';
import type { Settings } from '../../packages/coordinator/settings.js';
import type { Environment } from '../../packages/core/environment.js';
import { Tercet } from '../../packages/runtime/index.js';
import type { Timings } from '../../packages/runtime/settings.js';
import { Application, ExplicitStore, type Stage } from './application.js';
import { DatabaseServer, type Tx } from './database.js';
import { EXTERNAL_GRACE_MS, RETRY_MAX } from './limits.js';
import { LogServer } from './log.js';
import { type Address, transportTo } from './network.js';
import { Oracle } from './oracle.js';
import { type Body, makePlan, type Plan, serviceName, TIMEOUT_MAX_MS } from './plan.js';
import { meddleWith } from './sagas/callers.js';
import { defineSagas } from './sagas/handlers.js';
import { makeSagas, type SagaPlan } from './sagas/plan.js';
import { Process } from './scheduler.js';
import type { World } from './world.js';

/** Longer than any timeout, as it must be in use. */
export const SHORT_RETENTION_MS = 3 * TIMEOUT_MAX_MS;
const SKEW_MAX_MS = 5 * 60_000;

interface Slot {
  readonly name: string;
  readonly service: number;
  readonly database: DatabaseServer;
  process?: Process;
  /** With sidecars, the only coordinator that it knows. */
  sidecar?: Address;
  /** Set once it has started. */
  application?: Application;
}

export class Cluster implements Stage {
  readonly world: World;
  readonly oracle: Oracle;
  readonly plan: Plan;
  readonly sagas: readonly SagaPlan[];
  readonly thrown = new Set<Body>();
  readonly rootStarts = new Map<number, (transactionId: string) => void>();
  tryRuns = 0;
  callsInFlight = 0;
  readonly #log: LogServer;
  readonly #addresses: Address[];
  readonly #gone = new Set<Address>();
  readonly #slots: Slot[] = [];
  readonly #hasSidecars: boolean;
  readonly #settings: Partial<Settings>;
  readonly #timings: Partial<Timings>;

  constructor(world: World) {
    const { chance, calm, purges, hasSagas } = (this.world = world);
    this.oracle = new Oracle(world);
    this.#log = new LogServer(world, this.oracle);
    this.#addresses = Array.from({ length: chance.pick([1, 2, 2, 3]) }, (_, index) => ({ name: `coord${index + 1}` }));
    this.#hasSidecars = chance.happens(0.4);
    const services = chance.pick([1, 2, 2, 3]);
    for (let service = 0; service < services; service++) {
      const name = serviceName(service);
      const database = new DatabaseServer(`${name}-db`, world, this.oracle);
      this.#slots.push({ name: `${name}1`, service, database });
      if (chance.happens(0.6)) continue;
      // A service's second instance is sometimes on another database, where phase two must not go.
      const isApart = !calm && chance.happens(hasSagas ? 0.4 : 0.15);
      const second = isApart ? new DatabaseServer(`${name}-db2`, world, this.oracle) : database;
      this.#slots.push({ name: `${name}2`, service, database: second });
    }
    const plan = makePlan(chance, services, calm);
    // Transactions use up the faults early, so some sagas run without them.
    this.plan = hasSagas && chance.happens(0.5) ? { ...plan, requests: [] } : plan;
    this.sagas = makeSagas(world, services);
    const retention = purges ? { retentionMs: SHORT_RETENTION_MS } : {};
    this.#settings = {
      retryMax: RETRY_MAX,
      retryBaseMs: 20,
      stuckRetryMs: purges ? 2 * SHORT_RETENTION_MS : 500,
      stuckAfterMs: 4_000,
      leaseMs: chance.pick([600, 3_000, 3_000, 3_000]),
      workTimeoutMs: chance.pick([1_000, 5_000]),
      recoveryIntervalMs: chance.pick([500, 2_000, 2_000, 4_000]),
      recoveryBatch: chance.pick([2, 500]),
      drainMs: chance.pick([10, 1_000]),
      ...retention,
    };
    this.oracle.sagas.workTimeoutMs = this.#settings.workTimeoutMs ?? 0;
    this.oracle.sagas.onStart = (saga) => meddleWith(this, saga);
    this.#timings = {
      timeoutMs: TIMEOUT_MAX_MS,
      shortWaitMs: calm ? 2_000 : chance.pick([20, 200, 2_000]),
      connectTimeoutMs: 1_500,
      requestTimeoutMs: calm ? 3_000 : chance.pick([150, 1_000, 3_000]),
      connectionWaitMs: 500,
      lockWaitMs: 300,
      externalGraceMs: EXTERNAL_GRACE_MS,
      drainMs: chance.pick([10, 1_000]),
      ...retention,
    };
    world.trace?.(
      'world',
      `${this.#hasSidecars ? 'sidecars' : 'shared'} ${JSON.stringify([this.#settings, this.#timings])}`,
    );
  }

  get isUp(): boolean {
    return this.#slots.every(({ application }) => application);
  }

  start(): void {
    for (const address of this.#addresses) this.#startCoordinator(address);
    this.world.scheduler.after(5, () => this.#slots.forEach((slot) => this.#startInstance(slot)));
  }

  instanceOf(service: number): Application | undefined {
    const up = this.#slots.filter((slot) => slot.service === service && slot.application);
    return up.length === 0 ? undefined : this.world.chance.pick(up).application;
  }

  /** Names something that has not ended, if there is anything. */
  unfinished(): string | undefined {
    if (this.callsInFlight > 0) return 'a call is on its way';
    for (const { name, process, database } of this.#slots) {
      if (process?.alive && process.tasks > 0) return `${name} has a caller that is still waiting`;
      if (database.open.size > 0) return `${database.name} has an open transaction`;
    }
    return this.oracle.unfinished();
  }

  /** May stop a coordinator and an instance as a deploy would. */
  deploy(): void {
    const { world } = this;
    const { listener } = world.chance.pick(this.#addresses);
    const { application } = world.chance.pick(this.#slots);
    if (listener && world.strikes('coordinator drained', listener.process.name))
      listener.process.receive(() => void listener.engine.stop().then(() => exit(listener.process)));
    if (application && world.strikes('instance drained', application.process.name))
      application.process.receive(() => void application.tercet.stop().then(() => exit(application.process)));
  }

  #startCoordinator(address: Address): void {
    const process = this.#spawn(address.name);
    const engine = new Engine(this.#log.clientFor(process), this.#settings, this.#environmentOf(process));
    process.onDeath.push(() => {
      address.listener = undefined;
      const isLast = this.#addresses.length - this.#gone.size === 1;
      if (isLast || !this.world.strikes('coordinator gone for good', address.name))
        return this.#restart(() => this.#startCoordinator(address));
      this.#gone.add(address);
      // A pod goes with its sidecar.
      for (const slot of this.#slots) if (slot.sidecar === address) slot.process?.kill();
    });
    engine.start().then(
      () => process.alive && (address.listener = { process, engine }),
      () => process.kill(),
    );
  }

  #startInstance(slot: Slot): void {
    const { world } = this;
    const process = (slot.process = this.#spawn(slot.name));
    if (this.#hasSidecars) slot.sidecar = world.chance.pick(this.#addresses.filter((one) => !this.#gone.has(one)));
    const store = new ExplicitStore();
    const tercet = new Tercet<Tx>({
      service: serviceName(slot.service),
      coordinator: (slot.sidecar ? [slot.sidecar] : this.#addresses).map((one) => transportTo(world, process, one)),
      db: slot.database.clientFor(process),
      environment: this.#environmentOf(process),
      context: () => store,
      ...this.#timings,
    });
    const application = new Application(this, process, tercet, store, slot.database.name);
    application.sagas = defineSagas(this, application, slot.service);
    process.onDeath.push(() => {
      slot.application = undefined;
      this.#restart(() => this.#startInstance(slot));
    });
    tercet.start().then(
      () => process.alive && (slot.application = application),
      () => process.kill(),
    );
  }

  #spawn(name: string): Process {
    const { chance, scheduler, purges, trace } = this.world;
    // A clock that is ahead delays the purge of barrier rows beyond the end of a run.
    const skewMs = chance.between(-SKEW_MAX_MS, purges ? 0 : SKEW_MAX_MS);
    const process = new Process(name, scheduler, chance.integer(0, 1_000_000), skewMs);
    trace?.(name, 'starts');
    process.onDeath.push(() => trace?.(name, 'is dead'));
    return process;
  }

  #restart(start: () => void): void {
    this.world.scheduler.after(this.world.chance.scale(5, 2_000), start);
  }

  #environmentOf(process: Process): Environment {
    const { world } = this;
    function hear(fields: { error?: string }, message: string): void {
      if (!process.alive) return;
      const { error = '' } = fields;
      world.trace?.(process.name, `warns: ${message}: ${error}`);
      // Only a purge can make the barrier miss a row, for work that was sent long ago.
      const isBarrierFault = error.includes('restored from a backup') && !world.purges;
      if (isBarrierFault || /Cannot read prop|is not a function|is not defined|is not iterable/.test(error))
        world.violate('no failure without a cause', `${message}: ${error}`);
    }
    return { clock: process, random: world.chance, logger: { info() {}, warn: hear, error: hear } };
  }
}

/** After what it has just sent has left. */
function exit(process: Process): void {
  process.after(2, () => process.kill());
}
