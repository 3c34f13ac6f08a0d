import { freePort } from '../ports.js';
import { startProxy } from '../proxy.js';
import type { BrokerProcess } from './broker-process.js';
import { KafkaServer } from './kafka.js';
import { RabbitmqServer } from './rabbitmq.js';
import type { Broker, BrokerOptions, BrokerPorts, BrokerServer, ProxiedBroker } from './types.js';

type ServerClass = new (ports: BrokerPorts, options: BrokerOptions) => BrokerProcess;

const SERVERS: Record<Broker, () => ServerClass | Promise<ServerClass>> = {
  rabbitmq: () => RabbitmqServer,
  kafka: () => KafkaServer,
  rocketmq: async () => (await import('./rocketmq.js')).RocketmqServer,
};

/** Starts a broker from the installed programs. If this process ends before `stop`, the broker and its data go too. */
export async function startBroker(name: Broker, options: BrokerOptions = {}): Promise<BrokerServer> {
  const port = await freePort();
  return create(name, { listening: port, advertised: port }, options);
}

/** Starts a broker whose `url` leads through a network that can be made to fail. */
export async function startProxiedBroker(name: Broker, options: BrokerOptions = {}): Promise<ProxiedBroker> {
  const listening = await freePort();
  const network = await startProxy(listening);
  try {
    const server = await create(name, { listening, advertised: network.port }, options);
    const stopServer = server.stop.bind(server);
    return Object.assign(server, { network, stop: () => network.close().then(stopServer) });
  } catch (error) {
    await network.close();
    throw error;
  }
}

async function create(name: Broker, ports: BrokerPorts, options: BrokerOptions): Promise<BrokerProcess> {
  const server = new (await SERVERS[name]())(ports, options);
  try {
    await server.create();
    return server;
  } catch (error) {
    await server.stop();
    throw error;
  }
}
