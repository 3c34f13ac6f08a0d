import { once } from 'node:events';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { freePort, LOOPBACK } from '../ports.js';
import { requireProgram } from '../servers/programs.js';
import { ADMIN_PASSWORD, ADMIN_USER, START_TIMEOUT_MS } from '../servers/server-process.js';
import { until } from '../wait.js';
import { BrokerProcess } from './broker-process.js';
import type { BrokerOptions, BrokerPorts } from './types.js';

/** Erlang's schedulers otherwise spin while they wait, on cores that the tests need. */
const NO_BUSY_WAITING = '+sbwt none +sbwtdcpu none +sbwtdio none';
const LOOPBACK_NODE = `-start_epmd false -kernel inet_dist_use_interface {${LOOPBACK.replaceAll('.', ',')}}`;

export class RabbitmqServer extends BrokerProcess {
  readonly url: string;
  #epmdPort = 0;
  #env: NodeJS.ProcessEnv = {};

  constructor(ports: BrokerPorts, options: BrokerOptions) {
    super('rabbitmq', ports, options);
    this.url = `amqp://${ADMIN_USER}:${ADMIN_PASSWORD}@${LOOPBACK}:${ports.advertised}`;
  }

  async create(): Promise<void> {
    const { cluster } = this.options;
    const peers = cluster?.members.map(
      ({ listening }, index) => `classic_config.nodes.${index} = ${nodeName(listening)}`,
    );
    if (cluster) this.writeFile('.erlang.cookie', [cluster.secret]);
    this.#epmdPort = cluster?.epmdPort ?? (await freePort());
    const controlPort = String(await freePort());
    this.#env = {
      LC_ALL: 'C.UTF-8',
      ERL_EPMD_PORT: String(this.#epmdPort),
      ERL_EPMD_ADDRESS: LOOPBACK,
      ERL_CRASH_DUMP_SECONDS: '0',
      RABBITMQ_NODENAME: nodeName(this.ports.listening),
      RABBITMQ_DIST_PORT: String(await freePort()),
      RABBITMQ_CONF_ENV_FILE: join(this.directory, 'none'),
      RABBITMQ_ADVANCED_CONFIG_FILE: join(this.directory, 'none.config'),
      RABBITMQ_ENABLED_PLUGINS_FILE: this.writeFile('plugins', ['[].']),
      RABBITMQ_MNESIA_BASE: join(this.directory, 'data'),
      RABBITMQ_LOG_BASE: join(this.directory, 'log'),
      RABBITMQ_LOGS: '-',
      RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: `${NO_BUSY_WAITING} ${LOOPBACK_NODE}`,
      RABBITMQ_CTL_ERL_ARGS: `${NO_BUSY_WAITING} ${LOOPBACK_NODE}`,
      RABBITMQ_CTL_DIST_PORT_MIN: controlPort,
      RABBITMQ_CTL_DIST_PORT_MAX: controlPort,
      RABBITMQ_CONFIG_FILE: this.writeFile('rabbitmq.conf', [
        `listeners.tcp.1 = ${LOOPBACK}:${this.ports.listening}`,
        `default_user = ${ADMIN_USER}`,
        `default_pass = ${ADMIN_PASSWORD}`,
        // Quorum queues hold their log in memory up to this size, which is 512 MB by default.
        'raft.wal_max_size_bytes = 64000000',
        ...(peers ? ['peer_discovery_backend = classic_config', 'discovery_retry_limit = 1', ...peers] : []).map(
          (line) => `cluster_formation.${line}`,
        ),
        ...(this.options.settings ?? []),
      ]),
    };
    await this.start();
  }

  /** Runs `rabbitmqctl` on this broker, and returns what it prints. */
  control(...args: string[]): Promise<string> {
    return this.runTool(join(dirname(requireProgram('rabbitmq-server')), 'rabbitmqctl'), args, this.#env);
  }

  /** For each queue, the index of the member that leads it, or -1. */
  async leaders(): Promise<number[]> {
    const names = this.options.cluster?.members.map(({ listening }) => nodeName(listening)) ?? [];
    const queues = JSON.parse(await this.control('list_queues', 'leader', '--formatter=json')) as { leader: string }[];
    return queues.map(({ leader }) => names.indexOf(leader));
  }

  protected async start(): Promise<void> {
    // As a child, because the daemon that Erlang would start for itself outlives the broker.
    if (!this.options.cluster)
      this.launch(requireProgram('epmd'), ['-address', LOOPBACK, '-port', String(this.#epmdPort)]);
    await until(() => isListening(this.#epmdPort), 'epmd to listen', START_TIMEOUT_MS);
    const server = this.launch(requireProgram('rabbitmq-server'), [], this.#env);
    await server.waitForLine('Server startup complete', START_TIMEOUT_MS);
  }
}

function nodeName(port: number): string {
  return `tercet${port}@localhost`;
}

async function isListening(port: number): Promise<boolean> {
  const socket = connect(port, LOOPBACK);
  const connected = await once(socket, 'connect').catch(() => undefined);
  socket.destroy();
  return connected !== undefined;
}
