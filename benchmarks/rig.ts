import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { BankSettings, Protocol, Transfer } from './banks/bank.js';
import { AccountBooks, type Books, TallyBooks } from './books.js';
import { type Address, type Answer, exchange, post } from './http.js';
import type { Contender, Options, Workload } from './options.js';
import { Processes } from './processes.js';
import { RestateServer } from './restate-server.js';
import type { SlowLinkSettings } from './slow-link.js';
import type { Store } from './store.js';

/** What a round trip to another zone of a cloud adds. */
const FAR_LOG_MS = 2;
const DEFAULT_PORTS: Record<string, number> = { 'mysql:': 3306, 'postgres:': 5432 };

export interface RigPlan {
  /** Names it in reports and in the files of its profiles. */
  readonly name: string;
  readonly contender: Contender;
  readonly empty: boolean;
  /** For its coordinator. */
  readonly variables?: Record<string, string>;
}

/** One contender's processes and databases. It starts at rest. */
export class Rig {
  bankA!: Address;
  books!: Books;
  /** These two are set for Tercet alone. */
  logUrl = '';
  coordinator = '';
  warm = false;
  readonly #banks: Address[] = [];
  readonly #processes: Processes;
  #restate: RestateServer | undefined;

  constructor(
    readonly plan: RigPlan,
    readonly store: Store,
    private readonly options: Options,
  ) {
    const name = `${store.engine}-${plan.name}${plan.empty ? '-empty' : ''}`;
    const checkout = plan.contender === 'other-build' ? options.otherBuild : undefined;
    this.#processes = new Processes(name, options.profile, checkout);
  }

  get pids(): Record<string, number | undefined> {
    const coordinator = this.plan.contender.startsWith('dtm') ? this.options.dtmPid : undefined;
    return { load: process.pid, coordinator, ...this.#processes.pids, database: this.store.pid };
  }

  async start(): Promise<void> {
    const protocol = await this.#startProtocol();
    if (this.plan.empty) {
      this.bankA = await this.#startBank('bankA', { service: 'bank-a', protocol });
      this.books = new TallyBooks(this.bankA);
    } else {
      const [urlA, urlB] = [await this.store.createDatabase(), await this.store.createDatabase()];
      this.books = await AccountBooks.open(urlA, urlB, this.options.accounts);
      const payee = await this.#startBank('bankB', {
        service: 'bank-b',
        protocol: await this.#payeeProtocol(protocol),
        databaseUrl: urlB,
      });
      this.bankA = await this.#startBank('bankA', { service: 'bank-a', protocol, databaseUrl: urlA, payee });
    }
    await this.rest();
  }

  /** Only Tercet has sagas in two forms. */
  send(workload: Workload, transfer: Transfer): Promise<Answer> {
    const asCode = workload === 'workflow' && this.coordinator !== '';
    const path = asCode ? '/workflow' : workload === 'saga' || workload === 'workflow' ? '/saga' : '/transfer';
    return this.#restate ? this.#restate.startSaga(transfer) : exchange(this.bankA, path, transfer);
  }

  adminAddress(): Promise<string> {
    return this.#processes.adminAddress();
  }

  async wake(): Promise<void> {
    this.#signalCoordinators('SIGCONT');
    await this.tellBanks('/wake').catch((error: unknown) => Promise.reject(this.explain(error)));
  }

  /** Disconnects the banks and freezes the coordinator, so that they cost the other contenders nothing. */
  async rest(): Promise<void> {
    await this.tellBanks('/rest');
    this.#signalCoordinators('SIGSTOP');
  }

  async tellBanks(path: '/wake' | '/rest'): Promise<void> {
    await Promise.all(this.#banks.map((bank) => post(bank, path)));
  }

  /** Adds what its processes have said to an error. */
  explain(error: unknown): Error {
    return this.#processes.explain(error);
  }

  async close(): Promise<void> {
    await this.#processes.close();
    await (this.books as Books | undefined)?.close();
  }

  async #startProtocol(): Promise<Protocol> {
    const { contender } = this.plan;
    if (contender === 'baseline') return { kind: 'baseline' };
    if (contender === 'dbos') return { kind: 'dbos', systemDatabaseUrl: await this.store.createDatabase() };
    if (contender === 'restate') {
      this.#restate = await RestateServer.start(this.options.restate ?? '');
      this.#processes.adopt('restate', this.#restate.process);
      return { kind: 'restate', admin: this.#restate.admin };
    }
    const url = this.options.dtm.find((url) => `dtm-${url}`.startsWith(`${contender}:`));
    if (url) return { kind: 'dtm', url };

    this.logUrl = await this.store.createDatabase();
    const store = contender === 'far-log' ? await this.#behindSlowLink(this.logUrl) : this.logUrl;
    this.coordinator = await this.#processes.startCoordinator(store, this.plan.variables);
    return { kind: 'tercet', coordinator: this.coordinator, groupConfirms: contender !== 'ungrouped' };
  }

  /** With two coordinators, the bank that credits has a sidecar of its own. */
  async #payeeProtocol(protocol: Protocol): Promise<Protocol> {
    if (this.plan.contender !== 'two-coordinators') return protocol;
    const coordinator = await this.#processes.startCoordinator(this.logUrl, this.plan.variables, 'coordinatorB');
    return { kind: 'tercet', coordinator, groupConfirms: true };
  }

  async #behindSlowLink(databaseUrl: string): Promise<string> {
    const url = new URL(databaseUrl);
    const target = { host: url.hostname, port: Number(url.port || DEFAULT_PORTS[url.protocol]) };
    const settings: SlowLinkSettings = { target, delayMs: FAR_LOG_MS };
    const { host, port } = await this.#processes.start('link', new URL('slow-link.ts', import.meta.url), settings);
    url.host = `${host}:${port}`;
    return url.href;
  }

  #signalCoordinators(signal: NodeJS.Signals): void {
    for (const role of ['coordinator', 'coordinatorB']) this.#processes.signal(role, signal);
  }

  async #startBank(role: 'bankA' | 'bankB', own: Omit<BankSettings, 'poolSize'>): Promise<Address> {
    const settings: BankSettings = { ...own, poolSize: this.options.pool };
    const program = pathToFileURL(join(this.#processes.checkout, 'benchmarks/banks/main.ts'));
    const address = await this.#processes.start(role, program, settings);
    this.#banks.push(address);
    return address;
  }
}
