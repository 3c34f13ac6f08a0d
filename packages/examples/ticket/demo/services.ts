// The services, with a switch that stalls the ticket service and a record of the messages handled. Not code to copy.
import type { Knex } from 'knex';
import type { Status } from 'tercet';
import { Bus, type Subscriber } from 'tercet/messaging';
import { ensureTable } from '../../support/database.js';
import { host } from '../../support/host.js';
import type { Service } from '../../support/service.js';
import * as choreographed from '../choreographed.js';
import * as orchestrated from '../orchestrated.js';
import type { Order } from '../orders.js';
import { seats } from '../seats.js';

export interface Handled {
  id: string;
  topic: string;
  correlation_id: string;
  causation_id: string | null;
}

const subscribe = Reflect.get(Bus.prototype, 'subscribe');
Bus.prototype.subscribe = function <Body>(topic: string, subscriber: Subscriber<Knex, Body>): void {
  const recording: Subscriber<Knex, Body> = async (tx, message) => {
    const { id, correlationId: correlation_id, causationId: causation_id = null } = message;
    await subscriber(tx, message);
    await tx('handled').insert({ id, topic, correlation_id, causation_id });
  };
  subscribe.call(this, topic, recording as Subscriber<unknown>);
};

/** Lets the stalled call go on, and says whether there was one. */
let resume = (): boolean => false;

/** Holds the operation's transaction open once it has done its work. */
function stall(operation: 'lock' | 'handOver'): void {
  const original = Reflect.get(seats, operation);
  let reached = false;
  const resumed = new Promise<void>((resolve) => {
    resume = () => {
      Reflect.set(seats, operation, original);
      resolve();
      return reached;
    };
  });
  Reflect.set(seats, operation, async (tx: Knex, order: Order) => {
    const result = await original(tx, order);
    if (!result) return result;
    reached = true;
    await resumed;
    return result;
  });
}

function rigged<Api>(start: (service: Service) => Promise<Api>) {
  return async (service: Service) => {
    await ensureTable(service.db, 'handled', (table) => {
      for (const column of ['id', 'topic', 'correlation_id', 'causation_id']) table.string(column);
    });
    const sagaStatus = async (key: string): Promise<Status | undefined> =>
      (await service.tercet.status({ key }))?.status;
    return { ...(await start(service)), stall, resume: (): boolean => resume(), sagaStatus };
  };
}

const roles = {
  choreographed_order: rigged(choreographed.startOrderService),
  choreographed_ticket: rigged(choreographed.startTicketService),
  choreographed_user: rigged(choreographed.startUserService),
  orchestrated_order: rigged(orchestrated.startOrderService),
  orchestrated_ticket: rigged(orchestrated.startTicketService),
  orchestrated_user: rigged(orchestrated.startUserService),
};
export type Roles = typeof roles;

await host(roles);
