import { type Channel, type ChannelModel, connect, type Message } from 'amqplib';
import { gate } from '../../test/support/wait.js';
import { TOPIC } from './orders.js';

const EXCHANGE = 'tercet';
const QUEUE = 'tercet.absent';

/** Enough to keep the broker busy, and about what the relay has under way. */
const UNCONFIRMED_MAX = 1_500;

/** The queue of a subscriber that is away. The relay and the bare publisher both fill this one. */
export class Queue {
  private constructor(
    readonly brokerUrl: string,
    private readonly connection: ChannelModel,
    private readonly channel: Channel,
  ) {}

  static async declare(brokerUrl: string): Promise<Queue> {
    const connection = await open(brokerUrl);
    const channel = (await connection.createChannel()).on('error', reportedByTheCall);
    await channel.assertExchange(EXCHANGE, 'direct', { durable: true });
    await create(channel);
    return new Queue(brokerUrl, connection, channel);
  }

  /** Throws unless it holds exactly `count` messages. Gives the first, and replaces the queue with a new one. */
  async checkAndEmpty(count: number): Promise<Message> {
    const { messageCount } = await this.channel.checkQueue(QUEUE);
    if (messageCount !== count) throw new Error(`The queue holds ${messageCount} messages, not ${count}`);
    const reader = (await this.connection.createChannel()).on('error', reportedByTheCall);
    const first = gate<Message>();
    await reader.prefetch(1);
    await reader.consume(QUEUE, (message) => message && first.open(message));
    await first.promise;
    await reader.close();
    await this.channel.deleteQueue(QUEUE);
    await create(this.channel);
    return first.promise;
  }

  /** Publishes copies of a message with amqplib alone, and resolves once all are confirmed. */
  async publishBare({ content, properties }: Message, count: number): Promise<void> {
    const connection = await open(this.brokerUrl);
    const channel = (await connection.createConfirmChannel()).on('error', reportedByTheCall);
    const { messageId, contentType } = properties as { messageId: string; contentType: string };
    const options = { persistent: true, mandatory: true, messageId, contentType };
    let left = count;
    const publishInTurn = async (): Promise<void> => {
      while (left-- > 0) {
        await new Promise<void>((resolve, reject) => {
          channel.publish(EXCHANGE, TOPIC, content, options, (error?: Error) => (error ? reject(error) : resolve()));
        });
      }
    };
    await Promise.all(Array.from({ length: UNCONFIRMED_MAX }, publishInTurn)).finally(() => connection.close());
  }

  close(): Promise<void> {
    return this.connection.close();
  }
}

async function create(channel: Channel): Promise<void> {
  const settings = { 'x-queue-type': 'quorum', 'x-single-active-consumer': true };
  await channel.assertQueue(QUEUE, { durable: true, arguments: settings });
  await channel.bindQueue(QUEUE, EXCHANGE, TOPIC);
}

async function open(url: string): Promise<ChannelModel> {
  return (await connect(url, { noDelay: true })).on('error', reportedByTheCall);
}

function reportedByTheCall(): void {}
