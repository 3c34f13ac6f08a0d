// The services of a run with transactions and sagas.
import type { Settings } from '../../packages/coordinator/settings.js';
import { Tercet } from '../../packages/service/index.js';
import { internalsOf } from '../../packages/service/internals.js';
import type { Timings } from '../../packages/service/settings.js';
import { Application, ExplicitStore, type Stage } from './application.js';
import { transactionsOnly } from '../support/partial-engines.js';
import { Coordinators } from './coordinators.js';
import { DatabaseServer, type Tx } from './database.js';
import type { Publication } from './holds.js';
import { LimitOracle } from './limit-oracle.js';
import { EXTERNAL_GRACE_MS, RETRY_MAX, STUCK_AFTER_MS } from './limits.js';
import { LogServer } from './log.js';
import { Oracle } from './oracle.js';
import { type Body, makePlan, type Plan, serviceName, TIMEOUT_MAX_MS } from './plan.js';
import { drain, environmentOf, restart, spawn } from './processes.js';
import { Repairer } from './repairer.js';
import { serveRequest } from './requests.js';
import { callSaga, meddleWith } from './sagas/callers.js';
import { defineSagas } from './sagas/handlers.js';
import { watchOver } from './sagas/operator.js';
import { makeSagas, type SagaPlan } from './sagas/plan.js';
import type { Scenario, Timetable } from './scenario.js';
import type { Process } from './scheduler.js';
import type { World } from './world.js';

/** Longer than any timeout, as it must be in use. */
const SHORT_RETENTION_MS = 3 * TIMEOUT_MAX_MS;

/** How long the manual says that a step's place outlasts its instance. */
const LIMIT_LEASE_MS = 3_000;

interface Slot {
  readonly name: string;
  readonly service: number;
  readonly database: DatabaseServer;
  process?: Process;
  /** Set once it has started. */
  application?: Application;
}

/** Stands in for a bus, whose own part the runs with messages cover. */
function lendOutbox(tercet: Tercet<Tx>): void {
  const { service, storage } = internalsOf(tercet);
  service.outbox = {
    get database() {
      return storage?.identity ?? '';
    },
    checkTopic() {},
    publish: (tx, topic, body) => tx.publish({ topic, body: body as Publication['body'] }),
  };
}

export class Cluster implements Stage, Scenario {
  readonly world: World;
  readonly oracle: Oracle;
  readonly plan: Plan;
  readonly sagas: readonly SagaPlan[];
  readonly thrown = new Set<Body>();
  readonly rootStarts = new Map<number, (transactionId: string) => void>();
  tryRuns = 0;
  callsInFlight = 0;
  readonly #coordinators: Coordinators;
  readonly #slots: Slot[] = [];
  readonly #settings: Partial<Settings>;
  readonly #timings: Partial<Timings>;
  readonly #limits: LimitOracle | undefined;

  constructor(world: World) {
    const { chance, calm, purges, hasSagas } = (this.world = world);
    this.oracle = new Oracle(world);
    const log = new LogServer(world, this.oracle);
    if (world.hasRepairs) this.oracle.repairer = new Repairer(world, log, this.oracle);
    this.#coordinators = new Coordinators(world, (process, settings, environment) =>
      transactionsOnly(log.clientFor(process), settings, environment),
    );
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
      stuckAfterMs: STUCK_AFTER_MS,
      leaseMs: chance.pick([600, 3_000, 3_000, 3_000]),
      workTimeoutMs: chance.pick([1_000, 5_000]),
      recoveryIntervalMs: chance.pick([500, 2_000, 2_000, 4_000]),
      recoveryBatch: chance.pick([2, 500]),
      drainMs: chance.pick([10, 1_000]),
      ...retention,
    };
    this.oracle.sagas.workTimeoutMs = this.#settings.workTimeoutMs ?? 0;
    const times = { leaseMs: LIMIT_LEASE_MS, timeoutMs: this.oracle.sagas.workTimeoutMs };
    this.#limits = world.hasLimits ? new LimitOracle(world, times) : undefined;
    this.oracle.sagas.onStart = (saga) => {
      meddleWith(this, saga);
      watchOver(world, log, saga);
    };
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
      `${this.#coordinators.areSidecars ? 'sidecars' : 'shared'} ${JSON.stringify([this.#settings, this.#timings])}`,
    );
  }

  get isUp(): boolean {
    return this.#slots.every(({ application }) => application);
  }

  start(): void {
    this.#coordinators.start(this.#settings);
    this.world.scheduler.after(5, () => this.#slots.forEach((slot) => this.#startInstance(slot)));
  }

  scheduleWork(): Timetable {
    const { scheduler, chance, purges, hasSagas } = this.world;
    let lastStartMs = purges ? 2.5 * SHORT_RETENTION_MS : 0;
    // So that purges, which are due by then, meet live work.
    const offsetMs = purges && chance.happens(0.5) ? chance.between(0, SHORT_RETENTION_MS) : 0;
    const schedule = (service: number, startMs: number, work: (application: Application) => Promise<void>): void => {
      lastStartMs = Math.max(lastStartMs, startMs);
      scheduler.after(offsetMs + startMs, () => {
        const application = this.instanceOf(service);
        application?.process.receive(() => application.task(work(application)));
      });
    };
    for (const request of this.plan.requests)
      schedule(request.service, request.startMs, (application) => serveRequest(this, application, request));
    for (const saga of this.sagas) {
      for (const call of saga.calls)
        schedule(saga.service, call.startMs, (application) => callSaga(this, application, saga, call));
    }
    scheduler.after(offsetMs + chance.scale(1, 100), () => this.#deploy());
    return { lastStartMs, faultsStopMs: offsetMs + chance.scale(hasSagas ? 1_000 : 100, 10_000) };
  }

  instanceOf(service: number): Application | undefined {
    const up = this.#slots.filter((slot) => slot.service === service && slot.application);
    return up.length === 0 ? undefined : this.world.chance.pick(up).application;
  }

  unfinished(): string | undefined {
    if (this.callsInFlight > 0) return 'a call is on its way';
    for (const { name, process, database } of this.#slots) {
      if (process?.alive && process.tasks > 0) return `${name} has a caller that is still waiting`;
      if (database.open.size > 0) return `${database.name} has an open transaction`;
    }
    return this.oracle.unfinished();
  }

  /** May stop a coordinator and an instance as a deploy would. */
  #deploy(): void {
    const { world } = this;
    this.#coordinators.deploy();
    const { application } = world.chance.pick(this.#slots);
    if (application && world.strikes('instance drained', application.process.name))
      drain(application.process, application.tercet);
  }

  #startInstance(slot: Slot): void {
    const { world } = this;
    const process = (slot.process = spawn(world, slot.name));
    const store = new ExplicitStore();
    const tercet = new Tercet<Tx>({
      service: serviceName(slot.service),
      coordinator: this.#coordinators.transportsFor(process),
      db: slot.database.clientFor(process),
      environment: environmentOf(world, process),
      context: () => store,
      ...this.#timings,
    });
    lendOutbox(tercet);
    const application = new Application(this, process, tercet, store, slot.database.name);
    application.sagas = defineSagas(this, application, slot.service, this.#limits);
    process.onDeath.push(() => {
      slot.application = undefined;
      restart(world, () => this.#startInstance(slot));
    });
    tercet.start().then(
      () => process.alive && (slot.application = application),
      () => process.kill(),
    );
  }
}
