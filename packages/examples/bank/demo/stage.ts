import type { Knex } from 'knex';
import type { Status } from 'tercet';
import { type Child, reservePort } from '../../support/child.js';
import { Stage } from '../../support/stage.js';
import { type Account, listAccounts } from '../accounts.js';
import type { Settings } from '../bank.js';
import type { Switch } from './rigged-bank.js';

export const OPENING_CENTS = 100_00;

export interface RunningBank {
  url: string;
  db: Knex;
  process: Child;
  set(setting: Switch): Promise<unknown>;
}

interface Ports {
  http: number;
  grpc: number | undefined;
  release(): void;
}

async function reservePorts(withGrpc: boolean): Promise<Ports> {
  const http = await reservePort();
  const grpc = withGrpc ? await reservePort() : undefined;
  return { http: http.port, grpc: grpc?.port, release: () => [http, grpc].forEach((port) => port?.release()) };
}

/** A coordinator and two banks. */
export class BankStage extends Stage {
  bankA!: RunningBank;
  bankB!: RunningBank;
  #log!: Knex;

  async open(grpc: boolean): Promise<void> {
    await this.createDatabases(['a', 'b']);
    const [a, b] = [await reservePorts(grpc), await reservePorts(grpc)];
    await this.startCoordinator();
    this.#log = this.connect(this.urlOf('log'));
    a.release();
    b.release();
    [this.bankA, this.bankB] = await Promise.all([
      this.#startBank('bank-a', a, b, this.urlOf('a'), 'alice'),
      this.#startBank('bank-b', b, a, this.urlOf('b'), 'bob'),
    ]);
  }

  async accounts(): Promise<Account[]> {
    return [...(await listAccounts(this.bankA.db)), ...(await listAccounts(this.bankB.db))];
  }

  /** Straight from the log's table, which can be read while no coordinator runs. */
  async logged(number: string): Promise<{ id: string; status: Status } | undefined> {
    const rows = this.#log('tercet_transaction').where('given_key', Buffer.from(number));
    return await rows.first<{ id: string; status: Status } | undefined>('id', 'status');
  }

  async #startBank(name: string, own: Ports, other: Ports, url: string, owner: string): Promise<RunningBank> {
    const settings: { [Name in keyof Settings]: string } = {
      BANK_NAME: name,
      BANK_PORT: String(own.http),
      ...(own.grpc && { BANK_GRPC_PORT: String(own.grpc) }),
      BANK_DATABASE: url,
      BANK_COORDINATOR: this.coordinatorAddress,
      OTHER_BANK: other.grpc ? `grpc://127.0.0.1:${other.grpc}` : `http://127.0.0.1:${other.http}`,
    };
    const child = this.start(name, new URL('rigged-bank.js', import.meta.url), [], settings);
    await child.waitForOutput(/is listening/);
    const db = this.connect(url);
    await db('account').insert({ id: owner, balance: OPENING_CENTS });
    return { url: `http://127.0.0.1:${own.http}`, db, process: child, set: (setting) => child.call('set', setting) };
  }
}
