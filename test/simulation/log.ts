import { type ChainSource, chainIn, readWithDeltas } from '../../packages/coordinator/store/chains.js';
import type { Log, LogWrite } from '../../packages/coordinator/store/port.js';
import type { ScheduleStore } from '../../packages/coordinator/store/schedules.js';
import { applyDeltas } from '../../packages/coordinator/transactions/deltas.js';
import type { TransactionSummary } from '../../packages/model/rpc/index.js';
import { MemoryLog } from '../support/memory-log.js';
import { MemorySchedules } from '../support/memory-schedules.js';
import type { LoggedWork } from './coverage.js';
import { LogNetwork, unavailable } from './log-network.js';
import { EPOCH_MS, Process } from './scheduler.js';
import { SimulatedError, type World } from './world.js';

/** Is told of each state, as JSON. */
export interface LogWatcher {
  readonly sagas: { newOutcomes(id: string, state: string): readonly LoggedWork[] };
  logged(who: string, version: number, state: string): void;
  logKeepsOnly(kept: TransactionSummary[]): void;
}

/** The log's database: it refuses writes, loses races, and loses the reply to a commit. */
export class LogServer {
  readonly #world: World;
  readonly #oracle: LogWatcher;
  readonly #store: MemoryLog;
  readonly #schedules = new MemorySchedules();
  readonly #network: LogNetwork;
  readonly #wholeMaxChars: number;
  readonly #firstVersions = new Map<string, number>();
  /** What each transaction's last write made of it, as JSON. */
  readonly #latest = new Map<string, { version: number; state: string }>();

  constructor(world: World, oracle: LogWatcher) {
    this.#world = world;
    this.#oracle = oracle;
    this.#network = new LogNetwork(world);
    this.#store = new MemoryLog(new Process('log', world.scheduler, EPOCH_MS, 0));
    // Simulated states are small, so most runs chain them sooner: from the first write, or part of the way through.
    this.#wholeMaxChars = world.chance.pick([0, 600, this.#store.wholeMaxChars]);
  }

  clientFor(process: Process): Log {
    const store = this.#store;
    const ask = this.#network.connect(process);
    // Each is a round trip, so a chain can be replaced between the two.
    const chains: ChainSource = {
      readRows: (...args) => ask(() => store.readRows(...args)),
      readDeltas: (ranges) => {
        const resumes = ranges.some(({ id, fromVersion }) => fromVersion > (this.#firstVersions.get(id) ?? Infinity));
        this.#world.saw(resumes ? 'chain read from a known state' : 'chain read whole');
        return ask(() => store.readDeltas(ranges));
      },
    };
    return {
      open: () => ask(() => store.open()),
      close: () => store.close(),
      switched: true,
      wholeMaxChars: this.#wholeMaxChars,
      checkSwitched: () => ask(() => store.checkSwitched()),
      now: () => ask(() => store.now()),
      read: (...args) => readWithDeltas(chains, ...args),
      findKeys: (keys) => ask(() => store.findKeys(keys)),
      findDue: (kinds, limit, order) => ask(() => store.findDue(kinds, limit, order)),
      findQueued: (queues, nowMs, order) => ask(() => store.findQueued(queues, nowMs, order)),
      findUnfinished: (ids) => ask(() => store.findUnfinished(ids)),
      list: (filter) => ask(() => store.list(filter)),
      purge: (beforeMs, limit) => ask(() => this.#purge(beforeMs, limit)),
      write: (writes) => {
        for (const write of writes) {
          this.#world.reach(`before log write: ${kindOf(write)}`, process);
          const state = this.#stateAfter(write);
          for (const work of state === undefined ? [] : this.#oracle.sagas.newOutcomes(write.id, state))
            this.#world.reach(`before logging the outcome: ${work}`, process);
        }
        return ask(() => this.#write(process, writes));
      },
    };
  }

  schedulesFor(process: Process): ScheduleStore {
    const [world, store] = [this.#world, this.#schedules];
    const ask = this.#network.connect(process);
    return {
      read: (ref) => ask(() => store.read(ref)),
      list: (limit) => ask(() => store.list(limit)),
      delete: (ref) => ask(() => store.delete(ref)),
      write(stored, versionBefore) {
        const what = stored.schedule.claim ? "a tick's claim" : 'a schedule';
        world.reach(`before writing ${what}`, process);
        return ask(async () => {
          const made = await store.write(stored, versionBefore);
          world.reach(`after writing ${what}`, process);
          if (world.strikes('log commit unknown, made', process.name)) throw unavailable();
          return made;
        });
      },
    };
  }

  async #write(process: Process, writes: readonly LogWrite[]): Promise<Set<string>> {
    const world = this.#world;
    const { name } = process;
    if (world.strikes('log write refused', name)) throw new SimulatedError('the database refused a record');
    if (world.strikes('log commit unknown, not made', name)) throw unavailable();
    const offered = writes.filter(() => !world.strikes('log race lost', name));
    const made = await this.#store.write(offered);
    for (const write of offered) {
      if (!made.has(write.id)) {
        world.saw('log write lost a real race');
        continue;
      }
      const state = this.#follow(write);
      const outcomes = this.#oracle.sagas.newOutcomes(write.id, state);
      this.#oracle.logged(name, write.version, state);
      for (const work of outcomes) world.reach(`after logging the outcome: ${work}`, process);
      world.reach(`after log write: ${kindOf(write)}`, process);
      if (world.strikes('log write made but not reported', name)) made.delete(write.id);
    }
    if (world.strikes('log commit unknown, made', name)) throw unavailable();
    return made;
  }

  /** Undefined if it is a delta to a state that the log does not hold. */
  #stateAfter({ id, version, state, delta }: LogWrite): string | undefined {
    if (delta === undefined) return state;
    const latest = this.#latest.get(id);
    const isFirst = chainIn(state)?.firstVersion === version;
    if (!isFirst && latest?.version !== version - 1) return undefined;
    return JSON.stringify(applyDeltas(latest && JSON.parse(latest.state), [JSON.parse(delta)]));
  }

  #follow(write: LogWrite): string {
    const { id, version, delta, dropsDeltas } = write;
    const state = this.#stateAfter(write);
    if (state === undefined) throw new Error(`The log took a delta to ${id} out of turn`);
    this.#latest.set(id, { version, state });
    const chain = chainIn(write.state);
    if (chain) this.#firstVersions.set(id, chain.firstVersion);
    if (dropsDeltas) this.#world.saw(delta === undefined ? 'chain folded into its row' : 'chain started afresh');
    return state;
  }

  async #purge(beforeMs: number, limit: number): Promise<number> {
    const purged = await this.#store.purge(beforeMs, limit);
    if (purged > 0) this.#oracle.logKeepsOnly(await this.#store.list({ limit: Infinity }));
    return purged;
  }
}

function kindOf({ version, status }: LogWrite): LogWrite['status'] | 'new' {
  return version === 1 ? 'new' : status;
}
