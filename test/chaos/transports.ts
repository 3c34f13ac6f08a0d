import { startBrokerCluster } from '../support/brokers/cluster.js';
import { ALL_BROKERS, type BrokerServer, type ProxiedBroker, startProxiedBroker } from '../support/brokers/index.js';

export const TRANSPORT_NAMES = ['coordinator', ...ALL_BROKERS, 'rabbitmq-cluster', 'kafka-cluster'] as const;
export type TransportName = (typeof TRANSPORT_NAMES)[number];

/** Shorter than the longest stalls, so that clients give up on the broker at times. */
const TIMEOUT_MS = 4_000;

export async function startTransport(name: TransportName): Promise<ProxiedBroker | undefined> {
  if (name === 'rabbitmq-cluster') return startBrokerCluster('rabbitmq');
  if (name === 'kafka-cluster') return startBrokerCluster('kafka');
  return name === 'coordinator' ? undefined : startProxiedBroker(name);
}

export function clientUrl({ name, url }: BrokerServer): string {
  return `${url}?timeoutMs=${TIMEOUT_MS}${name === 'kafka' ? `&sessionTimeoutMs=${TIMEOUT_MS}` : ''}`;
}

/** Does what RocketMQ leaves to its operator. The other brokers' clients create what they need. */
export async function provide(broker: BrokerServer | undefined, topics: string[], services: string[]): Promise<void> {
  if (broker?.name !== 'rocketmq') return;
  const { admin } = (await import('../support/brokers/rocketmq.js')).asRocketmq(broker);
  for (const topic of topics) await admin.createTopic(topic);
  for (const service of services) await admin.createGroup(service);
}
