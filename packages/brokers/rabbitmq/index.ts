import type { MessageTransport } from '../../model/message/transport.js';
import { loadClient } from '../client.js';
import { connectAdapter } from '../connection.js';
import { NEW_QUEUE_WAIT_MS, unbindTopic } from './broker.js';
import { configOf } from './config.js';
import type { RabbitMqOptions } from './options.js';
import { Publisher } from './publisher.js';
import { QueueSource } from './queue-source.js';

export type { TlsOptions } from '../settings.js';
export type { RabbitMqOptions } from './options.js';

/**
 * Carries messages through RabbitMQ: one durable queue for each service, read by one instance at a time. A message
 * counts as sent once a queue has confirmed it. Needs the package `amqplib`.
 *
 * @example
 * const bus = new Bus(tercet, { transport: rabbitmq({ url: 'amqp://user:password@localhost' }) });
 * @throws TercetError `INVALID_ARGUMENT` or `LIMIT_EXCEEDED` for a bad option.
 */
export function rabbitmq(options: RabbitMqOptions): MessageTransport {
  const config = configOf(options);
  const { label, timeoutMs } = config;
  return {
    label,
    async connect({ service, environment }) {
      const { connect } = await loadClient('amqplib', (failed) => import('amqplib').catch(failed));
      const broker = { ...config, connect, clock: environment.clock, service };
      return connectAdapter({
        label,
        environment,
        timeoutMs: timeoutMs + NEW_QUEUE_WAIT_MS,
        sender: new Publisher(broker),
        openSource: (topics, life) => QueueSource.open(broker, topics, life),
        unsubscribe: (topic) => unbindTopic(broker, topic),
      });
    },
  };
}
