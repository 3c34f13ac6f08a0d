import { setTimeout as sleep } from 'node:timers/promises';
import type { BrokerServer } from '../support/brokers/index.js';
import type { Cluster, Link, Member } from './cluster.js';
import type { Random } from './random.js';

/** Early, so that a short round has one too. */
const FIRST_STORE_FAULT_MS = 5_000;
const FIRST_BROKER_FAULT_MS = 2_000;
/** The pause between restarts of the broker, as each is costly. */
const BROKER_REST_MS = 30_000;
/** The share of pauses that outlast leases, keepalive and transaction timeouts. */
const LONG_PAUSE_SHARE = 0.1;
/** With more at once, a slow machine would do nothing but restart processes. */
const ONGOING_MAX = 4;
const NO_TARGET_PAUSE_MS = 50;
const BROKER = 'the broker';

export interface Pace {
  /** The mean time between faults. */
  intervalMs: number;
  /** In place of the database's and the broker's own pauses between kills. */
  serverRestMs: number | undefined;
}

interface Target {
  name: string;
  busy(): boolean;
  /** Resolves once the fault is over. */
  inject(pauseMs: number): Promise<void>;
}

interface Kind {
  name: string;
  targets: Target[];
}

/** Injects overlapping faults, each only into a target that has work in flight at that moment. */
export class Faults {
  readonly counts = new Map<string, number>();
  /** The first fault that could not be injected or repaired. */
  failure: Error | undefined;
  readonly #ongoing = new Map<string, Promise<void>>();
  readonly #stopping = new AbortController();
  readonly #loops: Promise<void>[];

  constructor(
    private readonly cluster: Cluster,
    private readonly completed: () => number,
    randomFor: (purpose: string) => Random,
    private readonly pace: Pace,
    private readonly trace: (line: string) => void,
  ) {
    this.#loops = [
      this.#injectAll(randomFor('faults'), pace.intervalMs),
      this.#injectIntoStore(randomFor('store')),
      this.#restartBroker(),
    ];
  }

  get total(): number {
    return [...this.counts.values()].reduce((sum, count) => sum + count, 0);
  }

  /** Resolves once everything is repaired. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all([...this.#loops, ...this.#ongoing.values()]);
  }

  async #injectAll(random: Random, intervalMs: number): Promise<void> {
    const kinds = kindsOf(this.cluster);
    let completedBefore = 0;
    for (let waitMs = intervalMs; await this.#pause(waitMs);) {
      // A system that an earlier fault has brought to a halt is first left to recover.
      waitMs = NO_TARGET_PAUSE_MS;
      if (this.#ongoing.size >= ONGOING_MAX || this.completed() === completedBefore) continue;
      const kind = random.pick(kinds);
      const pauseMs = random.chance(LONG_PAUSE_SHARE) ? random.between(3_500, 6_000) : random.between(100, 900);
      const nextMs = random.between(intervalMs / 2, intervalMs * 1.5);
      const target = random.pick(kind.targets.filter((one) => one.busy() && !this.#ongoing.has(one.name)));
      if (!target) continue;
      void this.#inject(kind.name, target, pauseMs);
      [waitMs, completedBefore] = [nextMs, this.completed()];
    }
  }

  async #injectIntoStore(random: Random): Promise<void> {
    const { store, members, logUrls } = this.cluster;
    const { fault } = store;
    for (let waitMs = FIRST_STORE_FAULT_MS; fault && (await this.#pause(waitMs));) {
      const node = random.between(0, logUrls.length);
      const busy = (): boolean =>
        this.completed() > 0 && members.some((member) => member.node === node && member.busy());
      waitMs = busy() ? (this.pace.serverRestMs ?? fault.restMs) : NO_TARGET_PAUSE_MS;
      if (busy())
        await this.#inject(fault.name, { name: `node ${node + 1}`, busy, inject: () => fault.inject(node) }, 0);
    }
  }

  async #restartBroker(): Promise<void> {
    const { broker } = this.cluster;
    const busy = (): boolean => this.completed() > 0 && this.cluster.busy() && !this.#ongoing.has(BROKER);
    for (let waitMs = FIRST_BROKER_FAULT_MS; broker && (await this.#pause(waitMs));) {
      waitMs = busy() ? (this.pace.serverRestMs ?? BROKER_REST_MS) : NO_TARGET_PAUSE_MS;
      if (busy())
        await this.#inject('broker killed, restarted', { name: BROKER, busy, inject: () => broker.restart() }, 0);
    }
  }

  #inject(kind: string, target: Target, pauseMs: number): Promise<void> {
    this.counts.set(kind, (this.counts.get(kind) ?? 0) + 1);
    this.trace(`${kind}: ${target.name}`);
    const over = target
      .inject(pauseMs)
      .catch((error: Error) => void (this.failure ??= error))
      .finally(() => {
        this.#ongoing.delete(target.name);
        this.trace(`over: ${target.name}`);
      });
    this.#ongoing.set(target.name, over);
    return over;
  }

  /** False once it is time to stop. */
  #pause(durationMs: number): Promise<boolean> {
    return sleep(durationMs, true, { signal: this.#stopping.signal }).catch(() => false);
  }
}

function kindsOf(cluster: Cluster): Kind[] {
  const { members, links, broker } = cluster;
  const onProcesses = (role: string): Kind[] =>
    Object.entries({ SIGKILL: killAndRestart, SIGSTOP: stopAWhile }).map(([signal, inject]) => ({
      name: `${signal} of a ${role}`,
      targets: members
        .filter((member) => member.role === role)
        .map((member) => ({
          name: member.process.name,
          busy: () => member.busy(),
          inject: (pauseMs) => inject(member, pauseMs),
        })),
    }));
  const onLinks = (kind: string): Kind[] =>
    Object.entries({ cut, stalled: stall }).map(([how, inject]) => ({
      name: `connection to a ${kind} ${how}`,
      targets: links
        .filter((link) => link.kind === kind)
        .map((link) => ({ name: link.name, busy: () => link.busy(), inject: (pauseMs) => inject(link, pauseMs) })),
    }));
  const onBroker = (server: BrokerServer): Kind => ({
    name: 'SIGSTOP of the broker',
    targets: [{ name: BROKER, busy: () => cluster.busy(), inject: (pauseMs) => freeze(server, pauseMs) }],
  });
  return [
    ...[...new Set(members.map(({ role }) => role))].flatMap(onProcesses),
    ...[...new Set(links.map(({ kind }) => kind))].flatMap(onLinks),
    ...(broker ? [onBroker(broker)] : []),
  ];
}

async function freeze(broker: BrokerServer, pauseMs: number): Promise<void> {
  broker.pause();
  await sleep(pauseMs);
  broker.resume();
}

async function killAndRestart({ process }: Member, _pauseMs: number): Promise<void> {
  await process.kill();
  await process.start();
}

function stopAWhile({ process }: Member, pauseMs: number): Promise<void> {
  return process.stopFor(pauseMs);
}

function cut({ proxy }: Link, _pauseMs: number): Promise<void> {
  proxy.cut();
  return Promise.resolve();
}

async function stall({ proxy }: Link, pauseMs: number): Promise<void> {
  proxy.stall();
  await sleep(pauseMs);
  proxy.heal();
}
