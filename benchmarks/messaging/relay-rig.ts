import { setTimeout as sleep } from 'node:timers/promises';
import { startBroker } from '../../test/support/brokers/index.js';
import { until } from '../../test/support/wait.js';
import { type Bench, progress } from '../bench.js';
import { type Address, post } from '../http.js';
import { DRAIN_TIMEOUT_MS } from '../load.js';
import { Processes } from '../processes.js';
import { type Publish, SERVICE_PROGRAM, type ServiceSettings } from './orders.js';
import { ORIGINAL_KEY, Outbox } from './outbox.js';
import { Queue } from './queue.js';

/** Looking for what is left costs the database something. */
const LOOK_PAUSE_MS = 10;

/** A publishing service whose bus is stopped, its outbox, and a queue on a throwaway RabbitMQ. */
export interface RelayRig {
  readonly outbox: Outbox;
  readonly queue: Queue;
  readonly pid: number;
  /** Starts the bus, and stops it when the outbox is empty. */
  readonly drain: () => Promise<void>;
}

export async function withRabbitmq<T>(use: (url: string) => Promise<T>): Promise<T> {
  progress('starting RabbitMQ');
  const broker = await startBroker('rabbitmq', { sustained: true });
  return use(broker.url).finally(() => broker.stop());
}

export function withRelayRig<T>({ store, options }: Bench, use: (rig: RelayRig) => Promise<T>): Promise<T> {
  return withRabbitmq(async (brokerUrl) => {
    const databaseUrl = await store.createDatabase();
    const queue = await Queue.declare(brokerUrl);
    const outbox = new Outbox(databaseUrl, store.engine);
    const processes = new Processes(`${store.engine}-${options.scenario}`, options.profile);
    try {
      const settings: ServiceSettings = { service: 'shop', databaseUrl, poolSize: options.pool, brokerUrl };
      const shop = await processes.start('relay', SERVICE_PROGRAM, settings);
      // The first start makes the tables.
      await post(shop, '/start');
      await post(shop, '/stop');
      for (const key of [ORIGINAL_KEY, undefined]) await post(shop, '/publish', { serial: 1, key } satisfies Publish);
      await outbox.keepOriginals();
      return await use({ outbox, queue, pid: processes.pids.relay ?? NaN, drain: () => drain(shop, outbox) });
    } catch (error) {
      throw processes.explain(error);
    } finally {
      await Promise.allSettled([processes.close(), outbox.close(), queue.close()]);
    }
  });
}

async function drain(shop: Address, outbox: Outbox): Promise<void> {
  await post(shop, '/start');
  const isDrained = async (): Promise<boolean> => (await outbox.isEmpty()) || sleep(LOOK_PAUSE_MS, false);
  await until(isDrained, 'the outbox to drain', DRAIN_TIMEOUT_MS);
  await post(shop, '/stop');
}
