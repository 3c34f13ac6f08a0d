import type { Knex } from 'knex';
import { type Account, listAccounts } from '../../bank/accounts.js';
import type { Transfer } from '../../bank/transfers.js';
import { type Child, reservePort, until } from '../../support/child.js';
import { Stage } from '../../support/stage.js';

export const OPENING_CENTS = 100_00;

type Bank = 'typescript' | 'python';

/** A coordinator, alice's bank in TypeScript, and bob's in Python. */
export class PolyglotStage extends Stage {
  pythonBank!: Child;
  db!: Record<Bank | 'log', Knex>;
  #ports!: Record<Bank, number>;
  #python!: string;

  async open(python: string): Promise<void> {
    await this.createDatabases(['typescript', 'python']);
    const [a, b] = [await reservePort(), await reservePort()];
    await this.startCoordinator();
    this.#python = python;
    this.#ports = { typescript: a.port, python: b.port };
    a.release();
    b.release();
    const server = new URL('../../bank/server.js', import.meta.url);
    const typescriptBank = this.start('the TypeScript bank', server, [], this.#settings('typescript', 'python'));
    await Promise.all([typescriptBank.waitForOutput(/is listening/), this.startPythonBank()]);

    const connect = (name: string): Knex => this.connect(this.urlOf(name));
    this.db = { log: connect('log'), typescript: connect('typescript'), python: connect('python') };
    await this.db.typescript('account').insert({ id: 'alice', balance: OPENING_CENTS, frozen: 0 });
    await this.db.python('account').insert({ id: 'bob', balance: OPENING_CENTS, frozen: 0 });
  }

  async startPythonBank(): Promise<void> {
    const host = new URL('python-host.js', import.meta.url);
    this.pythonBank = this.start('the Python bank', host, [this.#python], this.#settings('python', 'typescript'));
    await this.pythonBank.waitForOutput(/is listening/);
  }

  async killPythonBank(): Promise<void> {
    await this.pythonBank.call('kill');
    await this.pythonBank.kill();
  }

  async send(bank: Bank, transfer: Transfer): Promise<{ status: number; error?: string }> {
    const response = await fetch(`${this.#url(bank)}/transfers`, { method: 'POST', body: JSON.stringify(transfer) });
    return { status: response.status, ...((await response.json()) as { error?: string }) };
  }

  /** Waits for the log to say so. */
  async reaches(number: string, status: string): Promise<void> {
    const row = { given_key: Buffer.from(number), status };
    await until(`transfer ${number} to be ${status}`, () => this.db.log('tercet_transaction').where(row).first('id'));
  }

  async accounts(): Promise<Account[]> {
    return [...(await listAccounts(this.db.typescript)), ...(await listAccounts(this.db.python))];
  }

  #url(bank: Bank): string {
    return `http://127.0.0.1:${this.#ports[bank]}`;
  }

  #settings(bank: Bank, other: Bank): Record<string, string> {
    return {
      BANK_NAME: `${bank}-bank`,
      BANK_PORT: String(this.#ports[bank]),
      BANK_DATABASE: this.urlOf(bank),
      BANK_COORDINATOR: this.coordinatorAddress,
      OTHER_BANK: this.#url(other),
      // Python would otherwise send even a loopback request to the proxy that the environment names.
      no_proxy: '127.0.0.1',
    };
  }
}
