import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdir } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Knex } from 'knex';
import type { Status } from 'tercet';
import { type Account, listAccounts } from '../accounts.js';
import type { Settings } from '../bank.js';
import { openDatabase } from '../database.js';
import { Child, reservePort } from './child.js';
import type { Litter } from './janitor.js';
import type { Switch } from './rigged-bank.js';

export const OPENING_CENTS = 100_00;

const TERCET_COMMAND = new URL('cli/main.js', import.meta.resolve('tercet/coordinator'));
const QUOTED_OUTPUT_CHARS = 1_500;

export interface RunningBank {
  url: string;
  db: Knex;
  process: Child;
  set(setting: Switch): Promise<void>;
}

/** The demo's processes and databases. */
export class Stage {
  bankA!: RunningBank;
  bankB!: RunningBank;
  coordinator!: Child;
  coordinatorAddress = '127.0.0.1:0';
  #logUrl = '';
  #log!: Knex;
  #closed = false;
  readonly #children: Child[] = [];
  readonly #pools: Knex[] = [];
  // Detached, so that what kills the demo's process group spares it.
  readonly #janitor = spawn(process.execPath, [fileURLToPath(new URL('janitor.js', import.meta.url))], {
    detached: true,
    stdio: ['pipe', 'ignore', 'inherit'],
  });
  readonly #cleanedUp = once(this.#janitor, 'exit');

  constructor(private readonly server: string | undefined) {}

  get engine(): string {
    if (this.server === undefined) return 'SQLite';
    return this.server.startsWith('postgres') ? 'PostgreSQL' : 'MySQL';
  }

  async open(): Promise<void> {
    const urlOf = await this.#createDatabases(['log', 'a', 'b']);
    this.#logUrl = urlOf('log');
    const [a, b] = [await reservePort(), await reservePort()];
    await this.startCoordinator();
    this.#log = this.#connect(this.#logUrl);
    a.release();
    b.release();
    [this.bankA, this.bankB] = await Promise.all([
      this.#startBank('bank-a', a.port, b.port, urlOf('a'), 'alice'),
      this.#startBank('bank-b', b.port, a.port, urlOf('b'), 'bob'),
    ]);
  }

  /** On any free port the first time, and on the same one after that. */
  async startCoordinator(): Promise<void> {
    const args = ['serve', '--listen', this.coordinatorAddress, '--admin', 'off'];
    this.coordinator = this.#start('the coordinator', TERCET_COMMAND, args, { TERCET_STORE: this.#logUrl });
    [, this.coordinatorAddress = ''] = await this.coordinator.waitForOutput(/"address":"(.+?)".*"listening"/);
  }

  async accounts(): Promise<Account[]> {
    return [...(await listAccounts(this.bankA.db)), ...(await listAccounts(this.bankB.db))];
  }

  /** Straight from the log's table, which can be read while no coordinator runs. */
  async logged(number: string): Promise<{ id: string; status: Status } | undefined> {
    const rows = this.#log('tercet_transaction').where('given_key', Buffer.from(number));
    return await rows.first<{ id: string; status: Status } | undefined>('id', 'status');
  }

  recentOutput(): string {
    return this.#children.map(({ name, output }) => `\n${name}:\n${output.slice(-QUOTED_OUTPUT_CHARS)}`).join('');
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#children.map((child) => child.kill()));
    await Promise.allSettled(this.#pools.map((pool) => pool.destroy()));
    this.#janitor.stdin.end();
    await this.#cleanedUp;
  }

  /** The janitor hears of each thing before it exists. */
  async #createDatabases(names: string[]): Promise<(name: string) => string> {
    const { server } = this;
    const prefix = `tercet_demo_${randomBytes(6).toString('hex')}`;
    if (server === undefined) {
      const directory = join(tmpdir(), prefix);
      this.#janitor.stdin.write(JSON.stringify({ directory, databases: [] } satisfies Litter));
      await mkdir(directory, { mode: 0o700 });
      return (name) => `sqlite:${join(directory, `${name}.db`)}`;
    }
    if (!/^(mysql|mariadb|postgres|postgresql):\/\//.test(server) || !URL.canParse(server)) {
      throw new Error('--db takes mysql://USER:PASSWORD@HOST:PORT or postgres://USER:PASSWORD@HOST:PORT/DATABASE.');
    }
    const admin = this.#connect(server);
    await admin.raw('SELECT 1').catch((error: Error) => {
      throw new Error(`Could not use the server that --db names: ${error.message || String(error)}`);
    });
    const databases = names.map((name) => `${prefix}_${name}`);
    this.#janitor.stdin.write(JSON.stringify({ server, databases } satisfies Litter));
    for (const database of databases) await admin.raw('CREATE DATABASE ??', [database]);
    return (name) => Object.assign(new URL(server), { pathname: `/${prefix}_${name}` }).href;
  }

  async #startBank(name: string, port: number, otherPort: number, url: string, owner: string): Promise<RunningBank> {
    const settings: Record<keyof Settings, string> = {
      BANK_NAME: name,
      BANK_PORT: String(port),
      BANK_DATABASE: url,
      BANK_COORDINATOR: this.coordinatorAddress,
      OTHER_BANK: `http://127.0.0.1:${otherPort}`,
    };
    const child = this.#start(name, new URL('rigged-bank.js', import.meta.url), [], settings);
    await child.waitForOutput(/is listening/);
    const db = this.#connect(url);
    await db('account').insert({ id: owner, balance: OPENING_CENTS });
    return { url: `http://127.0.0.1:${port}`, db, process: child, set: (setting) => child.tell(setting) };
  }

  #start(name: string, script: URL, args: string[], env: Record<string, string>): Child {
    if (this.#closed) throw new Error('The demo is closing.');
    const child = new Child(name, script, args, env, this.#janitor.stdin);
    this.#children.push(child);
    return child;
  }

  #connect(url: string): Knex {
    const pool = openDatabase(url);
    this.#pools.push(pool);
    return pool;
  }
}
