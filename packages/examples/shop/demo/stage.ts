import type { Knex } from 'knex';
import type { Status } from 'tercet';
import { type Child, until } from '../../support/child.js';
import { Stage } from '../../support/stage.js';
import type { Settings } from '../settings.js';
import { CardCompany } from './card-company.js';

const SERVER = new URL('../server.js', import.meta.url);

interface RunningService {
  url: string;
  db: Knex;
  process: Child;
}

export interface Answer {
  status: number;
  body: { message?: string; expiresAt?: string };
}

/** A coordinator, the three services, and a card company in this process. */
export class ShopStage extends Stage {
  readonly cardCompany = new CardCompany();
  order!: RunningService;
  stock!: RunningService;
  payment!: RunningService;
  #log!: Knex;

  async open(): Promise<void> {
    await this.createDatabases(['order', 'stock', 'payment']);
    await this.startCoordinator({ TERCET_RECOVERY_INTERVAL: '100ms' });
    this.#log = this.connect(this.urlOf('log'));
    [this.stock, this.payment] = await Promise.all([
      this.#startService('stock', {}),
      this.#startService('payment', { CARD_PROVIDER_URL: await this.cardCompany.listen() }),
    ]);
    await this.startOrderService();
  }

  async startOrderService(): Promise<void> {
    this.order = await this.#startService('order', { STOCK_URL: this.stock.url, PAYMENT_URL: this.payment.url });
  }

  /** A customer's request. */
  async post(path: string, body: object = {}): Promise<Answer> {
    const init = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
    const response = await fetch(this.order.url + path, init);
    return { status: response.status, body: JSON.parse((await response.text()) || '{}') as Answer['body'] };
  }

  /** Waits until the log says so, which for a final status means that every confirm or cancel has run. */
  async reaches(order: string, status: Status): Promise<void> {
    const row = { given_key: Buffer.from(order), status };
    await until(`${order} to be ${status}`, () => this.#log('tercet_transaction').where(row).first<unknown>('id'));
  }

  async #startService(name: string, own: Settings): Promise<RunningService> {
    const database = this.urlOf(name);
    const shared: Settings = {
      SHOP_COORDINATOR: this.coordinatorAddress,
      SHOP_DATABASE: database.replace('sqlite:', ''),
    };
    const child = this.start(`the ${name} service`, SERVER, [name], { ...shared, ...own, PORT: '0' });
    const [, url = ''] = await child.waitForOutput(/listening at (\S+)\n/);
    return { url, db: this.connect(database), process: child };
  }
}
