import { until } from '../../support/child.js';
import type { ActorOf, MessageStage } from '../../support/message-stage.js';
import type { Order } from '../orders.js';
import type { Databases } from './audit.js';
import type { Handled, Roles } from './services.js';

export const STYLES = ['choreographed', 'orchestrated'] as const;
export const SERVICES = ['order', 'ticket', 'user'] as const;
export type Style = (typeof STYLES)[number];
type ServiceName = (typeof SERVICES)[number];

/** Doubled whenever the machine is too slow for the order to reach the stall in time. */
const SHORT_TIMEOUT_MS = 1_000;

/** The three services in one style, and how to tell in that style what has happened. */
export class Theatre {
  readonly dbs: Databases;
  #orders = 0;

  private constructor(
    private readonly stage: MessageStage<Roles>,
    readonly style: Style,
    private readonly actors: { [Name in ServiceName]: ActorOf<Roles, `${Style}_${Name}`> },
  ) {
    this.dbs = { order: actors.order.db, ticket: actors.ticket.db, user: actors.user.db };
  }

  static async open(stage: MessageStage<Roles>, style: Style): Promise<Theatre> {
    const [order, ticket, user] = await Promise.all([
      stage.startService(`${style}_order`, 'order'),
      stage.startService(`${style}_ticket`, 'ticket'),
      stage.startService(`${style}_user`, 'user'),
    ]);
    return new Theatre(stage, style, { order, ticket, user });
  }

  async close(): Promise<void> {
    await Promise.all(SERVICES.map((name) => this.actors[name].stop()));
  }

  /** Resolves to the order's id once every service has done with it. */
  async buy(buyer: string, seat: string): Promise<string> {
    const id = await this.#place(buyer, seat);
    await this.#settled(id);
    return id;
  }

  /** The same, but the ticket service stalls in `operation` until the order has timed out. */
  async buyTooSlowly(buyer: string, seat: string, operation: 'lock' | 'handOver'): Promise<string> {
    const { order, ticket } = this.actors;
    for (let timeoutMs = SHORT_TIMEOUT_MS; ; timeoutMs *= 2) {
      await ticket.ask.stall(operation);
      const id = await this.#place(buyer, seat, timeoutMs);
      await until(`order ${id} to time out`, async () =>
        this.style === 'orchestrated'
          ? (await order.ask.sagaStatus(id))?.startsWith('cancel')
          : this.#handled('order', id, 'order:timeout'),
      );
      const stalled = await ticket.ask.resume();
      if (stalled && this.style === 'choreographed') {
        const late = operation === 'lock' ? 'order:locked' : 'order:finish';
        await until(`the late ${late}`, () => this.#handled('order', id, late));
      }
      await this.#settled(id);
      if (stalled) return id;
    }
  }

  async statusOf(id: string): Promise<string | undefined> {
    return (await this.dbs.order('order').where({ id }).pluck<string[]>('status'))[0];
  }

  /** The messages that led to the order's finish, by their causation ids. */
  async trail(id: string): Promise<string[]> {
    const found = await Promise.all(
      SERVICES.map((name) => this.dbs[name]<Handled>('handled').where({ correlation_id: id })),
    );
    const messages = found.flat();
    const upTo = (message: Handled | undefined): string[] =>
      message ? [...upTo(messages.find((cause) => cause.id === message.causation_id)), message.topic] : [];
    return upTo(messages.find(({ topic }) => topic === 'order:finish'));
  }

  async #place(buyer: string, seat: string, timeoutMs?: number): Promise<string> {
    const order: Order = { id: this.stage.id(`o${++this.#orders}`), buyer, seat };
    await this.actors.order.ask.place(order, timeoutMs);
    return order.id;
  }

  #settled(id: string): Promise<unknown> {
    return until(`order ${id} to end`, async () => {
      if (this.style === 'orchestrated') return (await this.actors.order.ask.sagaStatus(id))?.endsWith('ed');
      if ((await this.statusOf(id)) === 'FINISH') return true;
      // A lock can come after the timeout and its order:fail, and is then undone in its turn.
      const locked = await this.#handled('order', id, 'order:locked');
      if ((await this.statusOf(id)) === 'TIMEOUT' && !locked) return false;
      const held = await this.dbs.ticket('seat').where({ order_id: id });
      return (
        held.length === 0 && (await this.#handled('order', id, 'order:fail')) && this.#handled('user', id, 'order:fail')
      );
    });
  }

  async #handled(service: ServiceName, id: string, topic: string): Promise<boolean> {
    return (await this.dbs[service]('handled').where({ correlation_id: id, topic })).length > 0;
  }
}
