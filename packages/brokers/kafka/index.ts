import type { MessageTransport } from '../../model/message/transport.js';
import { loadClient } from '../client.js';
import { connectAdapter } from '../connection.js';
import { configOf } from './config.js';
import { GroupSource } from './group-source.js';
import type { KafkaOptions } from './options.js';
import { RecordSender } from './record-sender.js';

export type { TlsOptions } from '../settings.js';
export type { KafkaCredentials, KafkaOptions } from './options.js';

/**
 * Carries messages through Kafka: a topic for each topic, and a consumer group for each service. A message counts as
 * sent once every in-sync replica has it. A key's messages stay in order within one topic only, and wait for a
 * subscriber only as long as the topic retains them. Needs the package `@platformatic/kafka`.
 *
 * @example
 * const bus = new Bus(tercet, { transport: kafka({ brokers: ['localhost:9092'] }) });
 * @throws TercetError `INVALID_ARGUMENT` or `LIMIT_EXCEEDED` for a bad option.
 */
export function kafka(options: KafkaOptions): MessageTransport {
  const config = configOf(options);
  const { label, timeoutMs } = config;
  return {
    label,
    async connect({ service, environment }) {
      const library = await loadClient('@platformatic/kafka', (failed) => import('@platformatic/kafka').catch(failed));
      const cluster = { ...config, ...environment, library, service };
      return connectAdapter({
        label,
        environment,
        timeoutMs,
        sender: new RecordSender(cluster),
        openSource: (topics, life) => GroupSource.open(cluster, topics, life),
      });
    },
  };
}
