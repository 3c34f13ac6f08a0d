import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { freePort, LOOPBACK } from '../ports.js';
import { requireProgram } from '../servers/programs.js';
import { START_TIMEOUT_MS } from '../servers/server-process.js';
import { BrokerProcess } from './broker-process.js';
import { javaArgs } from './java.js';
import { RocketmqAdmin } from './rocketmq-admin.js';
import type { BrokerOptions, BrokerPorts, BrokerServer } from './types.js';

const MAIN = join(import.meta.dirname, 'rocketmq-main.java');
const MIB = 1024 * 1024;
const CLUSTER = 'DefaultCluster';

const AS_IN_PRODUCTION = [
  'flushDiskType=SYNC_FLUSH',
  'autoCreateTopicEnable=false',
  'autoCreateSubscriptionGroup=false',
  'transactionCheckMax=1000000',
];

const SMALL = [
  `mappedFileSizeCommitLog=${32 * MIB}`,
  'mappedFileSizeConsumeQueue=100000',
  `mappedFileSizeTimerLog=${MIB}`,
  'messageIndexEnable=false',
  'enableCompaction=false',
  'popConsumerKVServiceInit=false',
  'reviveQueueNum=1',
  // A full disk is the machine's problem. By default the broker deletes messages from 75% on.
  'diskMaxUsedSpaceRatio=95',
  'cleanFileForciblyEnable=false',
];

const QUICK = [
  'transactionTimeOut=500',
  'transactionCheckInterval=500',
  'transactionOpBatchInterval=100',
  'flushConsumerOffsetInterval=500',
  'registerNameServerPeriod=10000',
];

/** A name server and a broker with its gRPC proxy, in one process. A setting that starts `proxy.` is the proxy's. */
export class RocketmqServer extends BrokerProcess {
  readonly url: string;
  #admin: RocketmqAdmin | undefined;
  #nameServer = '';
  #files: string[] = [];
  #properties: string[] = [];

  constructor(ports: BrokerPorts, options: BrokerOptions) {
    super('rocketmq', ports, options);
    this.url = `rocketmq://${LOOPBACK}:${ports.advertised}`;
  }

  get admin(): RocketmqAdmin {
    if (!this.#admin) throw new Error('RocketMQ has not been started');
    return this.#admin;
  }

  async create(): Promise<void> {
    const nameServerPort = await freePort();
    this.#nameServer = `${LOOPBACK}:${nameServerPort}`;
    this.#admin = new RocketmqAdmin(await freeBrokerPort(), nameServerPort);
    const settings = this.options.settings ?? [];
    const proxySettings = settings.map((line) => /^proxy\.(\w+)=(.*)$/.exec(line)?.slice(1) ?? []);
    const proxy = {
      proxyMode: 'local',
      namesrvAddr: this.#nameServer,
      localServeAddr: LOOPBACK,
      grpcServerPort: this.ports.listening,
      useEndpointPortFromRequest: true,
      grpcClientConsumerMinLongPollingTimeoutMillis: 500,
      topicRouteServiceCacheRefreshSeconds: 1,
      rocketmqMQClientNum: 1,
      enablePrintJstack: false,
      ...(Object.fromEntries(proxySettings.filter((pair) => pair.length > 0)) as object),
    };
    this.#files = [
      this.writeFile('namesrv.conf', [`bindAddress=${LOOPBACK}`, `listenPort=${nameServerPort}`]),
      this.writeFile('broker.conf', [
        ...[...AS_IN_PRODUCTION, ...SMALL, ...QUICK],
        ...['bindAddress', 'brokerIP1', 'brokerIP2'].map((name) => `${name}=${LOOPBACK}`),
        `brokerClusterName=${CLUSTER}`,
        'brokerName=broker-a',
        `namesrvAddr=${this.#nameServer}`,
        `listenPort=${this.#admin.port}`,
        `haListenPort=${await freePort()}`,
        ...settings.filter((line) => !line.startsWith('proxy.')),
      ]),
    ];
    this.#properties = [
      `-Drocketmq.home.dir=${this.directory}`,
      // Without an address, RocketMQ's clients ask a host of its makers for one.
      `-Drocketmq.namesrv.addr=${this.#nameServer}`,
      // In place of DNS.
      `-Djdk.net.hosts.file=${this.writeFile('hosts', [`${LOOPBACK} localhost ${hostname()}`])}`,
      `-Dcom.rocketmq.proxy.configPath=${this.writeFile('proxy.json', [JSON.stringify(proxy)])}`,
      // For files that it maps into memory.
      ...['java.nio', 'sun.nio.ch', 'jdk.internal.ref'].map((name) => `--add-opens=java.base/${name}=ALL-UNNAMED`),
    ];
    await this.start();
  }

  /** The proxy takes TLS on the same port, with a certificate for `localhost` that it makes at each start. */
  certificate(): string {
    const files = readdirSync(this.directory).filter((name) => name.endsWith('.crt'));
    const paths = files.map((name) => join(this.directory, name));
    const [newest = ''] = paths.sort((a, b) => statSync(b).mtimeMs - statSync(a).mtimeMs);
    return readFileSync(newest, 'utf8');
  }

  /** Runs a command as Tercet's errors and manual spell it, with RocketMQ's own tool. */
  mqadmin(command: string): Promise<string> {
    const places = { NAMESERVER: this.#nameServer, BROKER: `${LOOPBACK}:${this.admin.port}`, CLUSTER };
    const [, ...args] = command.split(' ').map((word) => (places as Record<string, string>)[word] ?? word);
    const java = [...javaArgs('rocketmq', this.directory), ...this.#properties];
    return this.runTool(requireProgram('java'), [...java, 'org.apache.rocketmq.tools.command.MQAdminStartup', ...args]);
  }

  protected async start(): Promise<void> {
    const java = [...javaArgs('rocketmq', this.directory, this.options), ...this.#properties];
    const server = this.launch(requireProgram('java'), [...java, MAIN, ...this.#files]);
    await server.waitForLine('RocketMQ is ready', START_TIMEOUT_MS);
    // The broker registers a topic that is named after its cluster.
    await this.admin.untilRouted(CLUSTER);
  }
}

/** What `startBroker('rocketmq')` gave, with the means to create topics and groups. */
export function asRocketmq<Server extends BrokerServer>(server: Server): Server & RocketmqServer {
  if (server instanceof RocketmqServer) return server;
  throw new Error(`${server.name} is not RocketMQ`);
}

/** The broker also listens two ports lower, and that cannot be changed. */
async function freeBrokerPort(): Promise<number> {
  for (;;) {
    const port = await freePort();
    if (await isFree(port - 2)) return port;
  }
}

/** Claims the port as `freePort` does, by holding its UDP namesake. */
async function isFree(port: number): Promise<boolean> {
  const [lock, probe] = [createSocket('udp4').unref(), createServer()];
  try {
    await once(lock.bind(port, LOOPBACK), 'listening');
    await once(probe.listen(port, LOOPBACK), 'listening');
    await once(probe.close(), 'close');
    return true;
  } catch {
    lock.close();
    return false;
  }
}
