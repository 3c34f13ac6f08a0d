import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { BankSettings, Protocol } from './banks/bank.js';
import { AccountBooks, type Books, TallyBooks } from './books.js';
import { type Address, post } from './http.js';
import type { Contender, Options } from './options.js';
import { Processes } from './processes.js';
import type { Store } from './store.js';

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
      const payee = await this.#startBank('bankB', { service: 'bank-b', protocol, databaseUrl: urlB });
      this.bankA = await this.#startBank('bankA', { service: 'bank-a', protocol, databaseUrl: urlA, payee });
    }
    await this.rest();
  }

  adminAddress(): Promise<string> {
    return this.#processes.adminAddress();
  }

  async wake(): Promise<void> {
    this.#processes.signal('coordinator', 'SIGCONT');
    await this.tellBanks("/wake").catch((error: unknown) => Promise.reject(this.explain(error)));
  }

  /** Disconnects the banks and freezes the coordinator, so that they cost the other contenders nothing. */
  async rest(): Promise<void> {
    await this.tellBanks('/rest');
    this.#processes.signal('coordinator', 'SIGSTOP');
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
    const url = this.options.dtm.find((url) => `dtm-${url}`.startsWith(`${contender}:`));
    if (url) return { kind: 'dtm', url };

    this.logUrl = await this.store.createDatabase();
    this.coordinator = await this.#processes.startCoordinator(this.logUrl, this.plan.variables);
    return { kind: 'tercet', coordinator: this.coordinator, groupConfirms: contender !== 'ungrouped' };
  }

  async #startBank(role: 'bankA' | 'bankB', own: Omit<BankSettings, 'poolSize'>): Promise<Address> {
    const settings: BankSettings = { ...own, poolSize: this.options.pool };
    const program = pathToFileURL(join(this.#processes.checkout, 'benchmarks/banks/main.ts'));
    const address = await this.#processes.start(role, program, settings);
    this.#banks.push(address);
    return address;
  }
}
