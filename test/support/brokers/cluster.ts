// Three nodes that stand in for one broker. Each fault hits the node that leads the most queues or partitions.
import { randomBytes } from 'node:crypto';
import { freePort, LOOPBACK } from '../ports.js';
import { TestProcess } from '../process.js';
import { startProxy } from '../proxy.js';
import { requireProgram } from '../servers/programs.js';
import { START_TIMEOUT_MS } from '../servers/server-process.js';
import { until } from '../wait.js';
import { KafkaServer } from './kafka.js';
import { RabbitmqServer } from './rabbitmq.js';
import type { ProxiedBroker } from './types.js';

export async function startBrokerCluster(name: 'rabbitmq' | 'kafka'): Promise<ProxiedBroker> {
  const members = await Promise.all(
    [0, 1, 2].map(async () => ({ listening: await freePort(), peer: await freePort() })),
  );
  const shared = { members, secret: randomBytes(16).toString('hex').slice(0, 21) + 'A', epmdPort: await freePort() };
  // RabbitMQ's clients have one address, so there it is a load balancer. Of Kafka's nodes, the first is behind it.
  const network = await startProxy(members[0]!.listening);
  const nodes = members.map(({ listening }, index) => {
    const ports = { listening, advertised: index === 0 ? network.port : listening };
    return new (name === 'kafka' ? KafkaServer : RabbitmqServer)(ports, { cluster: { ...shared, index } });
  });
  const epmd =
    name === 'rabbitmq' &&
    new TestProcess(requireProgram('epmd'), ['-address', LOOPBACK, '-port', String(shared.epmdPort)]);
  // Kafka's nodes need a quorum to start, and RabbitMQ's would each found a cluster.
  if (name === 'kafka') await Promise.all(nodes.map((node) => node.create()));
  else for (const node of nodes) await node.create();

  const leadersBy = (asked: number): Promise<number[]> => nodes[asked]!.leaders().catch(() => []);
  let leader = 0;
  return {
    name,
    network,
    url: name === 'kafka' ? `kafka://${nodes.map(({ url }) => new URL(url).host).join()}` : nodes[0]!.url,
    kill: () => nodes[leader]!.kill(),
    pause: () => nodes[leader]!.pause(),
    resume: () => nodes[leader]!.resume(),
    async restart() {
      const leaders = await until(async () => (await leadersBy(leader)).length > 0 && leadersBy(leader), 'a leader');
      const led = nodes.map((_, index) => leaders.filter((each) => each === index).length);
      leader = led.indexOf(Math.max(...led));
      const next = (leader + 1) % nodes.length;
      if (name === 'rabbitmq') network.retarget(members[next]!.listening);
      await nodes[leader]!.kill();
      const isReplaced = async (): Promise<boolean> => {
        const now = await leadersBy(next);
        return now.length > 0 && now.every((each) => each >= 0 && each !== leader);
      };
      await until(isReplaced, 'the others to take over', START_TIMEOUT_MS);
      await nodes[leader]!.restart();
    },
    async stop() {
      await Promise.all([network.close(), ...nodes.map((node) => node.stop()), epmd && epmd.kill()]);
    },
  };
}
