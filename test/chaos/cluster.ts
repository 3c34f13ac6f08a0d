// Three coordinators and two instances of each of two banks, wired together through proxies that can fail.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { temporaryDirectory } from '../support/cleanup.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { startProxy, type TcpProxy } from '../support/proxy.js';
import { withPort } from '../support/servers/connect.js';
import type { BankConfig } from './bank.js';
import { openBooks } from './books.js';
import type { Store } from './stores.js';
import { Supervised } from './supervised.js';

const ROOT = join(import.meta.dirname, '../..');

export interface Tuning extends Pick<BankConfig, 'timings' | 'redeliverAfterMs'> {
  coordinatorEnv: NodeJS.ProcessEnv;
}

export interface Member {
  process: Supervised;
  /** The database node that it uses. */
  node: number;
  /** Whether a fault on it now would hit work in flight. */
  busy(): boolean;
}

export interface BankInstance extends Member {
  bank: number;
  port: number;
  /** Transfers sent to it and not yet answered. */
  inFlight: number;
}

export interface Link {
  name: string;
  kind: 'coordinator' | 'database' | 'bank';
  proxy: TcpProxy;
  busy(): boolean;
}

export class Cluster {
  readonly coordinators: Member[] = [];
  readonly instances: BankInstance[] = [];
  readonly links: Link[] = [];
  /** Each database's URL on each node. */
  logUrls: string[] = [];
  bankUrls: string[][] = [];

  constructor(readonly store: Store) {}

  get members(): Member[] {
    return [...this.coordinators, ...this.instances];
  }

  async start(tuning: Tuning): Promise<void> {
    this.logUrls = await this.store.createDatabase();
    this.bankUrls = [await this.store.createDatabase(), await this.store.createDatabase()];
    for (const [url = ''] of this.bankUrls) await openBooks(url);
    await this.store.synchronise?.();

    const coordinatorPorts = await Promise.all([0, 1, 2].map(() => freePort()));
    const streams = coordinatorPorts.map((): Link[] => []);
    for (const [index, port] of coordinatorPorts.entries()) {
      await this.#addCoordinator(index, port, () => streams[index]!.some((link) => link.busy()), tuning);
    }

    const script = compileBank();
    const bankPorts = await Promise.all([0, 1, 2, 3].map(() => freePort()));
    for (const [index, port] of bankPorts.entries()) {
      const [bank, first] = [Math.floor(index / 2), index % 2 === 0];
      const service = `bank-${'ab'[bank]}`;
      const name = `${service}/${(index % 2) + 1}`;
      const busy = (): boolean => instance.process.up && instance.inFlight > 0;

      const coordinators: string[] = [];
      for (const [which, target] of coordinatorPorts.entries()) {
        const served = (): boolean => busy() && this.coordinators[which]!.process.up;
        const link = await this.#link('coordinator', `${name} to coordinator ${which + 1}`, target, served);
        streams[which]!.push(link);
        coordinators.push(link.proxy.address);
      }
      // SQL and HTTP are not batched, so proxying them is dear. Each bank has one instance that goes direct.
      const peers = bankPorts.filter((_, other) => Math.floor(other / 2) !== bank);
      const node = index % this.logUrls.length;
      let database = this.bankUrls[bank]![node]!;
      if (first) {
        database = await this.#viaProxy(database, name, busy);
        peers[0] = (await this.#link('bank', `${name} to the other bank`, peers[0]!, busy)).proxy.port;
      }
      const { timings, redeliverAfterMs } = tuning;
      const config: BankConfig = { service, port, database, coordinators, peers, timings, redeliverAfterMs };
      const process = new Supervised(name, script, [], { BANK_CONFIG: JSON.stringify(config) });
      const instance: BankInstance = { process, node, busy, bank, port, inFlight: 0 };
      this.instances.push(instance);
    }

    await Promise.all(this.coordinators.map(({ process }) => process.start()));
    await Promise.all(this.instances.map(({ process }) => process.start()));
  }

  refuseIfCrashed(): void {
    for (const { process } of this.members) if (process.crash) throw process.crash;
  }

  async stop(): Promise<void> {
    await Promise.all(this.members.map(({ process }) => process.retire()));
    await Promise.all(this.links.map(({ proxy }) => proxy.close()));
    await this.store.stop();
  }

  async #addCoordinator(index: number, port: number, busy: () => boolean, tuning: Tuning): Promise<void> {
    const name = `coordinator ${index + 1}`;
    const node = index % this.logUrls.length;
    const env = { ...tuning.coordinatorEnv, TERCET_STORE: await this.#viaProxy(this.logUrls[node]!, name, busy) };
    const args = ['serve', '--listen', `${LOOPBACK}:${port}`, '--admin', 'off'];
    const process = new Supervised(name, join(ROOT, 'dist/coordinator/cli/main.js'), args, env);
    this.coordinators.push({ process, node, busy });
  }

  async #viaProxy(url: string, client: string, busy: () => boolean): Promise<string> {
    if (url.startsWith('sqlite:')) return url;
    const { proxy } = await this.#link('database', `${client} to its database`, Number(new URL(url).port), busy);
    return withPort(url, proxy.port);
  }

  async #link(kind: Link['kind'], name: string, port: number, clientBusy: () => boolean): Promise<Link> {
    const proxy = await startProxy(port);
    const link = { kind, name, proxy, busy: () => proxy.connections > 0 && clientBusy() };
    this.links.push(link);
    return link;
  }
}

/** Compiled once, because a bank restarts often and a TypeScript loader would slow each start. */
function compileBank(): string {
  const directory = temporaryDirectory('chaos');
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(ROOT, join(directory, 'node_modules/tercet'));
  symlinkSync(join(ROOT, 'node_modules/knex'), join(directory, 'node_modules/knex'));
  writeFileSync(join(directory, 'package.json'), '{ "type": "module" }');
  for (const name of ['bank', 'http']) {
    const source = readFileSync(join(import.meta.dirname, `${name}.ts`), 'utf8');
    const compiled = ts.transpile(source, { module: ts.ModuleKind.ES2022, target: ts.ScriptTarget.ES2022 });
    writeFileSync(join(directory, `${name}.js`), compiled);
  }
  return join(directory, 'bank.js');
}
