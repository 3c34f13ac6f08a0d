import type { Log, LogWrite } from '../../packages/coordinator/store/port.js';
import { MemoryLog } from '../support/memory-log.js';
import { LogNetwork, unavailable } from './log-network.js';
import type { Oracle } from './oracle.js';
import { EPOCH_MS, Process } from './scheduler.js';
import { SimulatedError, type World } from './world.js';

/** The log's database: it refuses writes, loses races, and loses the reply to a commit. */
export class LogServer {
  readonly #world: World;
  readonly #oracle: Oracle;
  readonly #store: MemoryLog;
  readonly #network: LogNetwork;

  constructor(world: World, oracle: Oracle) {
    this.#world = world;
    this.#oracle = oracle;
    this.#network = new LogNetwork(world);
    this.#store = new MemoryLog(new Process('log', world.scheduler, EPOCH_MS, 0));
  }

  clientFor(process: Process): Log {
    const store = this.#store;
    const ask = this.#network.connect(process);
    return {
      open: () => ask(() => store.open()),
      close: () => store.close(),
      switched: true,
      checkSwitched: () => ask(() => store.checkSwitched()),
      now: () => ask(() => store.now()),
      read: (...args) => ask(() => store.read(...args)),
      findKeys: (keys) => ask(() => store.findKeys(keys)),
      findDue: (kinds, limit, order) => ask(() => store.findDue(kinds, limit, order)),
      findQueued: (queues, nowMs, order) => ask(() => store.findQueued(queues, nowMs, order)),
      findUnfinished: (ids) => ask(() => store.findUnfinished(ids)),
      list: (filter) => ask(() => store.list(filter)),
      purge: (beforeMs, limit) => ask(() => this.#purge(beforeMs, limit)),
      write: (writes) => {
        for (const write of writes) {
          this.#world.reach(`before log write: ${kindOf(write)}`, process);
          for (const work of this.#oracle.sagas.newOutcomes(write.id, write.state))
            this.#world.reach(`before logging the outcome: ${work}`, process);
        }
        return ask(() => this.#write(process, writes));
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
      const outcomes = this.#oracle.sagas.newOutcomes(write.id, write.state);
      this.#oracle.logged(name, write.version, write.state);
      for (const work of outcomes) world.reach(`after logging the outcome: ${work}`, process);
      world.reach(`after log write: ${kindOf(write)}`, process);
      if (world.strikes('log write made but not reported', name)) made.delete(write.id);
    }
    if (world.strikes('log commit unknown, made', name)) throw unavailable();
    return made;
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
