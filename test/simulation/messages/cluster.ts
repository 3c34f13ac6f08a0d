// The services of a run with messages.
import type { Settings } from '../../../packages/coordinator/settings.js';
import type { MessageState } from '../../../packages/model/message/record.js';
import type { BusOptions } from '../../../packages/messaging/index.js';
import { Tercet, type ValueClass } from '../../../packages/service/index.js';
import type { Timings } from '../../../packages/service/settings.js';
import { ExplicitStore } from '../application.js';
import { transactionsAndMessages } from '../../support/partial-engines.js';
import { Coordinators } from '../coordinators.js';
import { LimitOracle } from '../limit-oracle.js';
import { drain, environmentOf, restart, spawn } from '../processes.js';
import type { Scenario, Timetable } from '../scenario.js';
import type { Process } from '../scheduler.js';
import type { World } from '../world.js';
import { Application, type Stage } from './application.js';
import { BusDatabase, type RowChange, type Tx } from './database.js';
import { MessageLog } from './log.js';
import { Operator } from './operator.js';
import { MessageOracle } from './oracle.js';
import { makePlan, Parcel, type Plan, RETRY_MAX, type ServicePlan } from './plan.js';
import { repeatingRequests } from './repeats.js';

/** Longer than any request is delayed in a run that purges, as it must be in use. */
const LOG_RETENTION_MS = 1_500;

const PARCEL: ValueClass<Parcel> = {
  name: 'Parcel',
  type: Parcel,
  encode: ({ number }) => number,
  decode: (number) => new Parcel(number as number),
};

interface Slot {
  readonly name: string;
  readonly service: ServicePlan;
  readonly database: BusDatabase;
  /** In a rolling deploy, the older release lacks one of its service's topics, or a class. */
  readonly topics: readonly string[];
  readonly knowsParcels: boolean;
  /** If not, it only publishes, and leaves the rest to another instance. */
  readonly startsBus: boolean;
  process?: Process;
  /** Set once it has started. */
  application?: Application;
}

export class MessageCluster implements Stage, Scenario {
  readonly oracle: MessageOracle;
  readonly limits: LimitOracle | undefined;
  readonly undecided = new Map<string, () => boolean>();
  readonly #plan: Plan;
  readonly #log: MessageLog;
  readonly #coordinators: Coordinators;
  readonly #operator: Operator;
  readonly #databases: BusDatabase[] = [];
  readonly #slots: Slot[] = [];
  readonly #settings: Partial<Settings>;
  readonly #timings: Partial<Timings>;
  readonly #busOptions: BusOptions;

  constructor(readonly world: World) {
    const { chance } = world;
    const { services, retentionMs, subscriberWaitMs, retryForMs } = (this.#plan = makePlan(world));
    this.oracle = new MessageOracle(world, this.#plan);
    this.#log = new MessageLog(world, (id, state) => this.#entered(id, state));
    this.#coordinators = new Coordinators(world, (process, settings, environment) =>
      transactionsAndMessages(this.#log.clientFor(process), settings, environment),
    );
    this.#operator = new Operator(world, this.oracle, (service) => this.#instanceOf(service));
    for (const service of services) this.#addSlots(service);
    this.#settings = {
      retryBaseMs: 20,
      retryCapMs: 1_000,
      leaseMs: chance.pick([600, 3_000]),
      recoveryIntervalMs: chance.pick([500, 2_000]),
      drainMs: chance.pick([10, 1_000]),
      checkAfterMs: chance.pick([2, 100, 1_000]),
      checkCapMs: 2_000,
      resendAfterMs: chance.pick([100, 2_000]),
      resendCapMs: 2_000,
      sendsMax: chance.pick([2, 100]),
      retentionMs: retentionMs && LOG_RETENTION_MS,
    };
    this.#timings = {
      timeoutMs: chance.pick([500, 5_000]),
      shortWaitMs: chance.pick([20, 2_000]),
      connectTimeoutMs: 1_500,
      requestTimeoutMs: chance.pick([150, 1_000, 3_000]),
      connectionWaitMs: 1_000,
      lockWaitMs: chance.pick([300, 3_000]),
      drainMs: chance.pick([10, 1_000]),
      retentionMs,
    };
    this.#busOptions = {
      receipts: this.#plan.messages.some(({ receipts }) => receipts),
      pollIntervalMs: chance.pick([500, 2_000]),
      leaseMs: chance.pick([400, 1_000, 2_000]),
      handlerTimeoutMs: chance.pick([1_000, 5_000]),
      retryMax: RETRY_MAX,
      retryForMs,
      retryBaseMs: 50,
      subscriberWaitMs,
      resendBaseMs: chance.pick([200, 2_000]),
      resendCapMs: 3_000,
    };
    const { leaseMs = 0, handlerTimeoutMs: timeoutMs = 0 } = this.#busOptions;
    this.limits = world.hasLimits ? new LimitOracle(world, { leaseMs, timeoutMs }) : undefined;
    world.trace?.('world', JSON.stringify([services, this.#settings, this.#timings, this.#busOptions]));
  }

  get isUp(): boolean {
    return this.#slots.every(({ service, application }) => application ?? service.lateMs !== undefined);
  }

  start(): void {
    this.#coordinators.start(this.#settings);
    const early = this.#slots.filter(({ service }) => service.lateMs === undefined);
    this.world.scheduler.after(5, () => early.forEach((slot) => this.#startInstance(slot)));
  }

  scheduleWork(): Timetable {
    const { scheduler, chance } = this.world;
    const { publications, retentionMs } = this.#plan;
    let lastStartMs = 0;
    const schedule = (startMs: number, action: () => void): void => {
      lastStartMs = Math.max(lastStartMs, startMs);
      scheduler.after(startMs, action);
    };
    for (const slot of this.#slots)
      if (slot.service.lateMs !== undefined) schedule(slot.service.lateMs, () => this.#startInstance(slot));
    for (const publication of publications) {
      schedule(publication.startMs, () => {
        const application = this.#instanceOf(publication.service);
        application?.task(() => application.publish(publication));
      });
    }
    schedule(chance.pick(publications).startMs + chance.scale(1, 50), () => this.#deploy());
    // Long enough for the purges to find something.
    if (retentionMs) lastStartMs += 2 * Math.max(retentionMs, this.#usesService() ? LOG_RETENTION_MS : 0);
    return { lastStartMs, faultsStopMs: lastStartMs + chance.scale(100, 5_000) };
  }

  unfinished(): string | undefined {
    const busy = this.#slots.find(({ process }) => process?.alive && process.tasks > 0);
    if (busy) return `${busy.name} has a caller that is still waiting`;
    let found = this.oracle.unfinished() ?? this.#log.unfinished();
    for (const database of this.#databases) found ??= database.unfinished();
    return found;
  }

  close(): void {
    for (const { sqlite } of [this.#log, ...this.#databases]) sqlite.giveBack();
  }

  #addSlots(service: ServicePlan): void {
    const { world } = this;
    const { name, topics } = service;
    if (this.#databases.length === 0 || world.chance.happens(0.85))
      this.#databases.push(new BusDatabase(`${name}-db`, world, (change) => this.#rowChanged(change)));
    const first = {
      name: `${name}1`,
      service,
      database: this.#databases.at(-1)!,
      topics,
      knowsParcels: true,
      startsBus: true,
    };
    this.#slots.push(first);
    if (world.chance.happens(0.4)) return;
    const difference = world.chance.pick([
      {},
      {},
      { topics: topics.slice(1) },
      { knowsParcels: false },
      { startsBus: false },
    ]);
    this.#slots.push({ ...first, name: `${name}2`, ...difference });
  }

  #instanceOf(service: string): Application | undefined {
    const up = this.#slots.filter((slot) => slot.service.name === service && slot.application);
    return up.length === 0 ? undefined : this.world.chance.pick(up).application;
  }

  #usesService(service?: string): boolean {
    return this.#plan.publications.some((one) => one.by !== 'outbox' && (service ?? one.service) === one.service);
  }

  #rowChanged(change: RowChange): void {
    this.oracle.rowChanged(change);
    this.#operator.rowChanged(change);
  }

  #entered(id: string, state: MessageState): void {
    this.oracle.entered(id, state);
    this.#operator.entered(id, state);
  }

  #deploy(): void {
    const { world } = this;
    this.#coordinators.deploy();
    const { application, startsBus } = world.chance.pick(this.#slots);
    if (!application || !startsBus) return;
    const { process, tercet, bus } = application;
    if (world.strikes('bus drained', process.name)) return drain(process, tercet);
    if (!world.strikes('bus stopped and started', process.name)) return;
    application.task(() =>
      bus
        .stop()
        .then(() => bus.start())
        .catch(() => process.kill()),
    );
  }

  #startInstance(slot: Slot): void {
    const { world } = this;
    const { service, topics, knowsParcels, startsBus } = slot;
    const { name } = service;
    const process = (slot.process = spawn(world, slot.name));
    const db = slot.database.clientFor(process);
    const store = new ExplicitStore();
    const transports = this.#coordinators.transportsFor(process);
    const tercet = new Tercet<Tx>({
      service: name,
      coordinator: transports.map((transport) => repeatingRequests(world, process, transport, this.#coordinators)),
      db,
      classes: knowsParcels ? [PARCEL] : [],
      environment: environmentOf(world, process),
      context: () => store,
      ...this.#timings,
    });
    const hasCheckBack = this.#plan.publications.some((one) => one.service === name && one.by === 'check-back');
    const parts = {
      service: name,
      process,
      tercet,
      db,
      topics,
      knowsParcels,
      hasCheckBack,
      busOptions: this.#busOptions,
    };
    const application = new Application(this, parts);
    process.onDeath.push(() => {
      slot.application = undefined;
      restart(world, () => this.#startInstance(slot));
    });
    const start = async (): Promise<void> => {
      await tercet.start();
      if (startsBus) await application.bus.start();
      if (startsBus && topics === service.topics && process.alive) this.oracle.subscribed(name);
      if (this.#usesService(name)) await application.messages.start();
      if (process.alive) slot.application = application;
    };
    start().catch(() => process.kill());
  }
}
