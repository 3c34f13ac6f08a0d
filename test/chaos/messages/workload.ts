// Two producing services that share a database, and two instances of each of two consuming services.
import { receiptTopicOf } from '../../../packages/model/message/receipt.js';
import { type Instance, startAll } from '../cluster.js';
import { provide } from '../transports.js';
import type { Workload } from '../workload.js';
import { type Databases, MessageLoad } from './load.js';
import { CONSUMERS, TOPICS } from './order.js';
import { keysOf, KIOSK, SHOP } from './orders.js';
import type { ProducerConfig } from './producer.js';
import { createConsumerTables, createProducerTables } from './tables.js';

/** Lets 11 subscribers run at once, so that more of them race and share a flush. */
const CONSUMER_POOL_MAX = 30;

export const messages: Workload = {
  coordinators: 2,
  async start(cluster, options) {
    const services = [SHOP, KIOSK];
    await provide(cluster.broker, [...TOPICS, ...services.map(receiptTopicOf)], [...services, ...CONSUMERS]);
    const databases: Databases = {
      producers: await cluster.createDatabase((db) => createProducerTables(db, services.flatMap(keysOf))),
      consumers: [
        await cluster.createDatabase(createConsumerTables),
        await cluster.createDatabase(createConsumerTables),
      ],
    };
    const addProducer = (service: string, name: string, proxied: boolean): Promise<Instance> => {
      const config: ProducerConfig = { onlyPublishes: service === KIOSK };
      return cluster.add({
        role: 'producer',
        program: 'messages/producer',
        databaseUrls: databases.producers,
        withoutCoordinator: config.onlyPublishes,
        service,
        name,
        proxied,
        config,
      });
    };

    const producers = [await addProducer(KIOSK, KIOSK, false)];
    for (const number of [1, 2]) {
      const proxied = number === 1;
      producers.push(await addProducer(SHOP, `${SHOP}/${number}`, proxied));
      await cluster.add({
        role: 'relay',
        program: 'messages/relay',
        service: KIOSK,
        name: `${KIOSK} relay ${number}`,
        databaseUrls: databases.producers,
        withoutCoordinator: cluster.broker !== undefined,
        hasWork: () => load.relaysHaveWork(),
        proxied,
      });
      for (const [consumer, service] of CONSUMERS.entries()) {
        await cluster.add({
          role: 'consumer',
          program: 'messages/consumer',
          name: `${service}/${number}`,
          databaseUrls: databases.consumers[consumer]!,
          hasWork: () => load.consumerHasWork(consumer),
          config: { poolMax: CONSUMER_POOL_MAX },
          service,
          proxied,
        });
      }
    }
    await startAll(cluster.instances);
    const load: MessageLoad = new MessageLoad(cluster, options, databases, producers);
    return load;
  },
};
