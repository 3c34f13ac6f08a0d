import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { freePort, LOOPBACK } from '../ports.js';
import { requireProgram } from '../servers/programs.js';
import { START_TIMEOUT_MS } from '../servers/server-process.js';
import { BrokerProcess } from './broker-process.js';
import { javaArgs } from './java.js';
import type { BrokerOptions, BrokerPorts } from './types.js';

const SINGLE_NODE = [
  'process.roles=broker,controller',
  'node.id=1',
  'controller.listener.names=CONTROLLER',
  'listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL',
  'offsets.topic.replication.factor=1',
  'offsets.topic.num.partitions=1',
  'transaction.state.log.replication.factor=1',
  'transaction.state.log.min.isr=1',
  // As most clusters have it, so that nothing comes to depend on it.
  'auto.create.topics.enable=false',
];

/** As docs/brokers.md asks. */
const REPLICATED = ['default.replication.factor=3', 'min.insync.replicas=2', 'offsets.topic.replication.factor=3'];

const QUICK = [
  'group.initial.rebalance.delay.ms=0',
  'group.min.session.timeout.ms=1000',
  'log.cleaner.dedupe.buffer.size=2097152',
  'log.index.size.max.bytes=262144',
  // After a crash the broker may register again only once its former session has ended.
  'broker.heartbeat.interval.ms=500',
  'broker.session.timeout.ms=6000',
];

/** One node that is both broker and KRaft controller. */
export class KafkaServer extends BrokerProcess {
  readonly url: string;
  #config = '';

  constructor(ports: BrokerPorts, options: BrokerOptions) {
    super('kafka', ports, options);
    this.url = `kafka://${LOOPBACK}:${ports.advertised}`;
  }

  async create(): Promise<void> {
    const { cluster } = this.options;
    const controllers = (cluster?.members ?? [{ peer: await freePort() }]).map(({ peer }) => `${LOOPBACK}:${peer}`);
    const controller = controllers[cluster?.index ?? 0];
    const more = this.options.listener ? `,${this.options.listener}` : '';
    this.#config = this.writeFile('server.properties', [
      ...SINGLE_NODE,
      ...QUICK,
      ...(cluster ? [`node.id=${cluster.index + 1}`, ...REPLICATED] : []),
      `controller.quorum.voters=${controllers.map((address, index) => `${index + 1}@${address}`).join()}`,
      `listeners=PLAINTEXT://${LOOPBACK}:${this.ports.listening},CONTROLLER://${controller}${more}`,
      `advertised.listeners=PLAINTEXT://${LOOPBACK}:${this.ports.advertised}${more}`,
      `log.dirs=${join(this.directory, 'data')}`,
      ...(this.options.settings ?? []),
    ]);
    const clusterId = `--cluster-id=${cluster?.secret ?? randomBytes(16).toString('base64url')}`;
    const format = ['kafka.tools.StorageTool', 'format', clusterId, '--config', this.#config];
    await this.runTool(requireProgram('java'), [...javaArgs('kafka', this.directory), ...format]);
    await this.start();
  }

  /** For each partition, the index of the member that leads it, or less than 0. */
  async leaders(): Promise<number[]> {
    const { Admin } = await import('@platformatic/kafka');
    const admin = new Admin({ clientId: 'probe', bootstrapBrokers: [new URL(this.url).host], retries: 0 });
    try {
      const { topics } = await admin.metadata({ topics: await admin.listTopics(), forceUpdate: true });
      return [...topics.values()].flatMap(({ partitions }) => partitions.map(({ leader }) => leader - 1));
    } finally {
      await admin.close();
    }
  }

  protected async start(): Promise<void> {
    const args = [...javaArgs('kafka', this.directory, this.options), 'kafka.Kafka', this.#config];
    const server = this.launch(requireProgram('java'), args);
    // Loaded here, so that a run without Kafka does not pay for it.
    const { Admin } = await import('@platformatic/kafka');
    const answers = async (): Promise<boolean> => {
      const admin = new Admin({ clientId: 'probe', bootstrapBrokers: [new URL(this.url).host], retries: 0 });
      const metadata = await admin.metadata({ topics: [], forceUpdate: true }).catch(() => undefined);
      await admin.close();
      return Boolean(metadata?.brokers.size);
    };
    await server.waitFor(answers, 'it to list itself as a broker', START_TIMEOUT_MS);
  }
}
