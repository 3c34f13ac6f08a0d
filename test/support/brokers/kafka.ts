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
    const controller = `${LOOPBACK}:${await freePort()}`;
    const more = this.options.listener ? `,${this.options.listener}` : '';
    this.#config = this.writeFile('server.properties', [
      ...SINGLE_NODE,
      ...QUICK,
      `controller.quorum.voters=1@${controller}`,
      `listeners=PLAINTEXT://${LOOPBACK}:${this.ports.listening},CONTROLLER://${controller}${more}`,
      `advertised.listeners=PLAINTEXT://${LOOPBACK}:${this.ports.advertised}${more}`,
      `log.dirs=${join(this.directory, 'data')}`,
      ...(this.options.settings ?? []),
    ]);
    const clusterId = `--cluster-id=${randomBytes(16).toString('base64url')}`;
    const format = ['kafka.tools.StorageTool', 'format', clusterId, '--config', this.#config];
    await this.runTool(requireProgram('java'), [...javaArgs('kafka', this.directory), ...format]);
    await this.start();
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
