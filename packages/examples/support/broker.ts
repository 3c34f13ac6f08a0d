import { kafka } from 'tercet/kafka';
import type { MessageTransport } from 'tercet/messaging';
import { rabbitmq } from 'tercet/rabbitmq';
import { rocketmq } from 'tercet/rocketmq';

export function transportAt(url: string): MessageTransport {
  if (/^amqps?:\/\//.test(url)) return rabbitmq({ url });
  if (/^kafkas?:\/\//.test(url)) return kafka({ url });
  if (/^rocketmqs?:\/\//.test(url)) return rocketmq({ url });
  throw new Error('--broker takes amqp://HOST:PORT, kafka://HOST:PORT or rocketmq://HOST:PORT.');
}

/** Loses the incoming messages that `keep` refuses. For demos only. */
export function filtered(
  transport: MessageTransport,
  keep: (topic: string, text: string) => boolean,
): MessageTransport {
  return {
    label: transport.label,
    async connect(context) {
      const connection = await transport.connect(context);
      return {
        send: (messages) => connection.send(messages),
        close: () => connection.close(),
        subscribe: (topics, take) =>
          connection.subscribe(topics, async (batch) => {
            const kept = batch.filter(({ topic, bytes }) => keep(topic, Buffer.from(bytes).toString()));
            if (kept.length > 0) await take(kept);
          }),
      };
    },
  };
}
