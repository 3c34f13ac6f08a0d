// Does what mqadmin does, over the broker's own protocol, without the seconds that a JVM takes to start.
import { connect } from 'node:net';
import { GROUP_RETRIES_MIN, rocketmqName, type TopicType } from '../../../packages/brokers/rocketmq/names.js';
import { LOOPBACK } from '../ports.js';
import { until } from '../wait.js';

const UPDATE_TOPIC = 17;
const UPDATE_BROKER_CONFIG = 25;
const GET_ROUTE = 105;
const UPDATE_GROUP = 200;
const READ_AND_WRITE = '6';

/** RocketMQ's clients can create nothing, so a test does that first, as an operator would. */
export class RocketmqAdmin {
  constructor(
    readonly port: number,
    readonly nameServerPort: number,
  ) {}

  async createTopic(topic: string, type: TopicType = 'FIFO', queues = 4): Promise<void> {
    await this.#ask(UPDATE_TOPIC, {
      topic: rocketmqName(topic),
      defaultTopic: 'TBW102',
      readQueueNums: String(queues),
      writeQueueNums: String(queues),
      perm: READ_AND_WRITE,
      topicFilterType: 'SINGLE_TAG',
      order: 'false',
      attributes: `+message.type=${type}`,
    });
    await this.untilRouted(rocketmqName(topic));
  }

  /** The broker answers whether or not the name server has heard it, and until then the proxy knows no such topic. */
  async untilRouted(topic: string): Promise<void> {
    const isRouted = (): Promise<boolean> =>
      this.#ask(GET_ROUTE, { topic }, '', this.nameServerPort).then(
        () => true,
        () => false,
      );
    await until(isRouted, `the name server to know ${topic}`);
  }

  createGroup(
    service: string,
    changes: { consumeMessageOrderly?: boolean; retryMaxTimes?: number } = {},
  ): Promise<void> {
    const group = { groupName: rocketmqName(service), consumeMessageOrderly: true, retryMaxTimes: GROUP_RETRIES_MIN };
    return this.#ask(UPDATE_GROUP, {}, JSON.stringify({ ...group, ...changes }));
  }

  /** Takes a line of the broker's configuration file. */
  configure(setting: string): Promise<void> {
    return this.#ask(UPDATE_BROKER_CONFIG, {}, setting);
  }

  /** A frame is its length, its header's length, a JSON header and a body. */
  async #ask(code: number, extFields: Record<string, string>, body = '', port = this.port): Promise<void> {
    const header = Buffer.from(JSON.stringify({ code, extFields, language: 'OTHER', version: 0, opaque: 1, flag: 0 }));
    const frame = Buffer.concat([Buffer.alloc(8), header, Buffer.from(body)]);
    frame.writeUInt32BE(frame.length - 4, 0);
    frame.writeUInt32BE(header.length, 4);
    const socket = connect(port, LOOPBACK);
    socket.write(frame);
    let reply = Buffer.alloc(0);
    for await (const chunk of socket) {
      reply = Buffer.concat([reply, chunk as Buffer]);
      if (reply.length >= 8 && reply.length >= 4 + reply.readUInt32BE(0)) break;
    }
    const answer = JSON.parse(reply.toString('utf8', 8, 8 + reply.readUInt32BE(4))) as {
      code: number;
      remark?: string;
    };
    if (answer.code !== 0) throw new Error(`RocketMQ refused request ${code}: ${answer.remark ?? answer.code}`);
  }
}
