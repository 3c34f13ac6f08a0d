import { join } from 'node:path';
import { LOOPBACK } from '../test/support/ports.js';
import { spawnNode, type TestProcess } from '../test/support/process.js';
import type { BankSettings, Protocol } from './banks/bank.js';
import { AccountBooks, type Books, TallyBooks } from './books.js';
import { CLI_PATH } from './built.js';
import { type Address, post } from './http.js';
import type { Contender, Options } from './options.js';
import type { Store } from './store.js';

type Role = 'bankA' | 'bankB' | 'coordinator';

export interface RigPlan {
  /** Names it in reports and in the files of its profiles. */
  readonly name: string;
  readonly contender: Contender;
  readonly empty: boolean;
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
  readonly #processes = new Map<Role, TestProcess>();

  constructor(
    readonly plan: RigPlan,
    readonly store: Store,
    private readonly options: Options,
  ) {}

  get pids(): Record<string, number | undefined> {
    const own = Object.fromEntries([...this.#processes].map(([role, child]) => [role, child.pid]));
    const coordinator = this.plan.contender.startsWith('dtm') ? this.options.dtmPid : undefined;
    return { load: process.pid, coordinator, ...own, database: this.store.pid };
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

  async wake(): Promise<void> {
    this.#processes.get('coordinator')?.signal('SIGCONT');
    await this.tellBanks('/wake');
  }

  /** Disconnects the banks and freezes the coordinator, so that they cost the other contenders nothing. */
  async rest(): Promise<void> {
    await this.tellBanks('/rest');
    this.#processes.get('coordinator')?.signal('SIGSTOP');
  }

  async tellBanks(path: '/wake' | '/rest'): Promise<void> {
    await Promise.all(this.#banks.map((bank) => post(bank, path)));
  }

  /** Adds what its processes have said to an error. */
  explain(error: unknown): Error {
    const outputs = [...this.#processes].map(([role, child]) => `--- ${role}\n${child.output.slice(-1500)}`);
    return new Error([`${this.plan.name}: ${String(error)}`, ...outputs].join('\n'), { cause: error });
  }

  async close(): Promise<void> {
    for (const child of [...this.#processes.values()].reverse()) {
      child.signal('SIGCONT');
      // A profile is written on the way out.
      child.signal(this.options.profile === undefined ? 'SIGKILL' : 'SIGTERM');
      await child.waitForExit();
    }
    await (this.books as Books | undefined)?.close();
  }

  async #startProtocol(): Promise<Protocol> {
    const { contender } = this.plan;
    if (contender === 'baseline') return { kind: 'baseline' };
    const url = this.options.dtm.find((url) => `dtm-${url}`.startsWith(`${contender}:`));
    if (url) return { kind: 'dtm', url };

    this.logUrl = await this.store.createDatabase();
    const { profile } = this.options;
    const profiling = [
      '--cpu-prof',
      `--cpu-prof-dir=${profile}`,
      `--cpu-prof-name=${this.#profileName('coordinator')}`,
    ];
    const child = spawnNode(CLI_PATH, ['serve', '--listen', `${LOOPBACK}:0`, '--admin', 'off'], {
      env: { TERCET_STORE: this.logUrl },
      nodeArgs: profile === undefined ? [] : profiling,
    });
    this.coordinator = await this.#listening<string>('coordinator', child);
    return { kind: 'tercet', coordinator: this.coordinator, groupConfirms: contender === 'tercet' };
  }

  async #startBank(role: Role, own: Omit<BankSettings, 'poolSize'>): Promise<Address> {
    const { profile, pool: poolSize } = this.options;
    const settings: BankSettings = { ...own, poolSize, profileFile: profile && join(profile, this.#profileName(role)) };
    const env = { BANK_SETTINGS: JSON.stringify(settings) };
    const address = await this.#listening<Address>(
      role,
      spawnNode(new URL('banks/main.ts', import.meta.url), [], { env }),
    );
    this.#banks.push(address);
    return address;
  }

  async #listening<T>(role: Role, child: TestProcess): Promise<T> {
    this.#processes.set(role, child);
    return (JSON.parse(await child.waitForLine('"msg":"listening"')) as { address: T }).address;
  }

  #profileName(role: Role): string {
    return `${this.store.engine}-${this.plan.name}${this.plan.empty ? '-empty' : ''}-${role}.cpuprofile`;
  }
}
