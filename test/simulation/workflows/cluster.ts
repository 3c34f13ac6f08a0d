// The services of a run with workflows, and those who start, signal and cancel them.
import type { Settings } from '../../../packages/coordinator/settings.js';
import type { Database } from '../../../packages/service/database/port.js';
import { type Saga, Tercet, TercetError } from '../../../packages/service/index.js';
import type { Timings } from '../../../packages/service/settings.js';
import { transactionsOnly } from '../../support/partial-engines.js';
import { ExplicitStore } from '../application.js';
import { Coordinators } from '../coordinators.js';
import { DatabaseServer, type Tx } from '../database.js';
import { EXTERNAL_GRACE_MS } from '../limits.js';
import { LogServer } from '../log.js';
import { drain, environmentOf, restart, spawn } from '../processes.js';
import type { Scenario, Timetable } from '../scenario.js';
import type { Process } from '../scheduler.js';
import { SimulatedError, type World } from '../world.js';
import { defineWorkflows, type ServiceName, type Stage } from './application.js';
import { FlowOracle, type RunRecord } from './oracle.js';
import { makeProgram, nodesOf, type Program } from './program.js';

const WAITS = { connectionWaitMs: 500, lockWaitMs: 300 };

interface Instance {
  readonly process: Process;
  readonly tercet: Tercet<Tx>;
  readonly db: Database<Tx> | undefined;
  readonly workflows: Map<Program, Saga>;
}

interface Slot {
  readonly name: string;
  readonly service: ServiceName;
  readonly database: DatabaseServer | undefined;
  /** Set once it has started. */
  instance?: Instance;
}

export class WorkflowCluster implements Stage, Scenario {
  readonly oracle: FlowOracle;
  readonly programs: readonly Program[];
  readonly #coordinators: Coordinators;
  readonly #slots: Slot[];
  readonly #settings: Partial<Settings>;
  readonly #timings: Partial<Timings>;
  #tokens = 0;

  constructor(readonly world: World) {
    const { chance, calm } = world;
    this.programs = Array.from({ length: chance.pick([1, 1, 2]) }, (_, index) =>
      makeProgram(world, `flow${index + 1}`),
    );
    this.oracle = new FlowOracle(world, this.programs);
    this.oracle.onStart = (run) => this.#meddleWith(run);
    const log = new LogServer(world, this.oracle);
    this.#coordinators = new Coordinators(world, (process, settings, environment) =>
      transactionsOnly(log.clientFor(process), settings, environment, log.schedulesFor(process)),
    );
    const [shop, office] = ['shop-db', 'office-db'].map((name) => new DatabaseServer(name, world, this.oracle));
    this.#slots = [
      ...['shop1', 'shop2']
        .slice(chance.integer(0, 1))
        .map((name): Slot => ({ name, service: 'shop', database: shop })),
      { name: 'office', service: 'office', database: office },
      { name: 'stranger', service: 'stranger', database: undefined },
    ];
    this.#settings = {
      retryBaseMs: 20,
      retryCapMs: 1_000,
      stuckRetryMs: 500,
      leaseMs: chance.pick([600, 3_000]),
      workTimeoutMs: chance.pick([1_000, 5_000]),
      recoveryIntervalMs: chance.pick([100, 500]),
      drainMs: chance.pick([10, 1_000]),
    };
    this.#timings = {
      ...WAITS,
      timeoutMs: 3_000,
      shortWaitMs: calm ? 2_000 : chance.pick([20, 2_000]),
      connectTimeoutMs: 1_500,
      requestTimeoutMs: calm ? 3_000 : chance.pick([150, 3_000]),
      externalGraceMs: EXTERNAL_GRACE_MS,
      drainMs: chance.pick([10, 1_000]),
    };
    world.trace?.('world', JSON.stringify([this.programs, this.#settings, this.#timings]));
  }

  get isUp(): boolean {
    return this.#slots.every(({ instance }) => instance);
  }

  newToken(): string {
    return `token ${this.#tokens++}`;
  }

  start(): void {
    this.#coordinators.start(this.#settings);
    this.world.scheduler.after(5, () => this.#slots.forEach((slot) => this.#startInstance(slot)));
  }

  scheduleWork(): Timetable {
    const { scheduler, chance } = this.world;
    for (const program of this.programs)
      this.#on('shop', program.startMs, (instance) => this.#begin(instance, program));
    scheduler.after(chance.scale(1, 500), () => this.#deploy());
    const faultsStopMs = chance.scale(1_000, 10_000);
    this.oracle.ticks.wantedUntilMs = scheduler.nowMs + faultsStopMs;
    return { lastStartMs: Math.max(...this.programs.map(({ startMs }) => startMs)), faultsStopMs };
  }

  unfinished(): string | undefined {
    for (const { name, instance, database } of this.#slots) {
      if (instance?.process.tasks) return `${name} has a caller that is still waiting`;
      if (database?.open.size) return `${database.name} has an open transaction`;
    }
    return this.oracle.unfinished();
  }

  async #begin({ process, db, workflows }: Instance, program: Program): Promise<void> {
    const { name: key, manner } = program;
    const workflow = workflows.get(program)!;
    if (manner !== 'call') {
      await db!.transaction(async ({ tx }) => {
        await tx.write(0, { phase: 'flow start', runId: '', label: key, token: '' });
        await workflow.start(undefined, { key, tx });
        this.world.saw(manner === 'commit' ? 'start committed' : 'start rolled back');
        if (manner === 'roll back') throw new SimulatedError('the caller says no');
      }, WAITS);
    }
    const story = await (manner === 'call' ? workflow(undefined, { key }) : workflow.result({ key })).catch(
      (error: unknown) => {
        if (process.alive && error instanceof TercetError && error.code === 'NOT_FOUND')
          this.world.violate(
            '27 started if and only if committed',
            `the result of ${key} was not found after its commit`,
          );
        throw error;
      },
    );
    if (process.alive) this.oracle.toldResult(program, story);
  }

  #meddleWith(run: RunRecord): void {
    const { world, oracle } = this;
    const {
      program,
      logged: { id },
    } = run;
    for (const [label, node] of nodesOf(program.body, program.name)) {
      for (const { sender, afterMs } of node.kind === 'signal' ? node.sends : []) {
        this.#on(sender, afterMs, async ({ tercet, process }) => {
          const value = this.newToken();
          if (sender === 'office') oracle.call(id, label).signals.push(value);
          const { accepted } = await tercet.signal(id, label, value).catch((error: unknown) => {
            if (error instanceof TercetError && error.code === 'PERMISSION_DENIED')
              world.saw('workflow refused a stranger');
            throw error;
          });
          if (process.alive && accepted && sender === 'office') oracle.signalAccepted(id, label, value);
        });
      }
    }
    if (program.cancelAfterMs === undefined) return;
    this.#on('shop', program.cancelAfterMs, ({ tercet }) => ((run.cancelAsked = true), tercet.cancel(id)));
  }

  /** Does nothing if no instance of the service is up by then. */
  #on(service: ServiceName, afterMs: number, work: (instance: Instance) => Promise<unknown>): void {
    const { world } = this;
    world.scheduler.after(afterMs, () => {
      const { instance } = world.chance.pick(this.#slots.filter((slot) => slot.service === service));
      instance?.process.receive(() => {
        const { process } = instance;
        const check = (error: unknown): void => {
          if (process.alive && !(error instanceof TercetError || error instanceof SimulatedError))
            world.violate('no failure without a cause', `${process.name} was thrown ${String(error)}`);
        };
        process.tasks++;
        void work(instance)
          .catch(check)
          .then(() => process.tasks--);
      });
    });
  }

  #deploy(): void {
    this.#coordinators.deploy();
    const { instance } = this.world.chance.pick(this.#slots);
    if (instance && this.world.strikes('instance drained', instance.process.name))
      drain(instance.process, instance.tercet);
  }

  #startInstance(slot: Slot): void {
    const { world } = this;
    const { name, service, database } = slot;
    const process = spawn(world, name);
    const store = new ExplicitStore();
    const db = database?.clientFor(process);
    const coordinator = this.#coordinators.transportsFor(process);
    const environment = environmentOf(world, process);
    const tercet = new Tercet<Tx>({ service, coordinator, db, environment, context: () => store, ...this.#timings });
    const workflows = defineWorkflows(this, tercet, process, service);
    process.onDeath.push(() => {
      slot.instance = undefined;
      restart(world, () => this.#startInstance(slot));
    });
    tercet.start().then(
      () => process.alive && (slot.instance = { process, tercet, db, workflows }),
      () => process.kill(),
    );
  }
}
