import { join } from 'node:path';
import { freePort, LOOPBACK } from '../ports.js';
import { queryOnce, withPort } from './connect.js';
import { MysqlServer } from './mysql.js';
import { PROGRAMS_OF, requireProgram } from './programs.js';
import { ADMIN_PASSWORD, ADMIN_USER, stopAll, stopOnFailure } from './server-process.js';
import type { DatabaseServer, ServerOptions, TestDatabase } from './types.js';

export const GALERA_PROGRAMS = [...PROGRAMS_OF.mariadb, 'libgalera_smm.so', 'wsrep_sst_rsync', 'rsync', 'lsof'];

type Three<T> = readonly [T, T, T];

/** A lost node is dropped in about three seconds, yet a busy machine does not split the cluster. */
const FAILURE_DETECTION = [
  'evs.keepalive_period=PT0.3S',
  'evs.inactive_check_period=PT0.25S',
  'evs.suspect_timeout=PT3S',
  'evs.inactive_timeout=PT6S',
  'evs.install_timeout=PT6S',
  'gmcast.peer_timeout=PT2S',
  'gmcast.time_wait=PT1S',
];

/** Returns only when the node has applied what the cluster has committed. */
const CAUSAL_READ = ['SET SESSION wsrep_sync_wait = 1', 'SELECT COUNT(*) FROM mysql.db'];

export interface GaleraDatabase extends TestDatabase {
  /** The database on each node. `url` is the first. */
  readonly urls: Three<string>;
}

export interface GaleraCluster {
  /** A node's `restart` resolves once it has rejoined and is synced. That takes a quorum: lose one node at a time. */
  readonly nodes: Three<DatabaseServer>;
  /** Resolves once every running node has the database. */
  createDatabase(): Promise<GaleraDatabase>;
  /** Waits until the running nodes, and only they, form the cluster, and each has applied all commits so far. */
  waitUntilSynced(): Promise<void>;
  stop(): Promise<void>;
}

/** Puts the third node in another network namespace. Only the cluster's own traffic crosses the link. */
export interface Apart {
  readonly outside: string;
  readonly inside: string;
  readonly enter: readonly string[];
  readonly forward: (host: string, port: number, target: { path: string }) => Promise<void>;
}

interface NodePorts {
  /** Where the other nodes reach it. */
  host: string;
  sql: number;
  group: number;
  incrementalTransfer: number;
  fullTransfer: number;
}

class GaleraNode extends MysqlServer {
  constructor(ports: NodePorts, cluster: Three<NodePorts>, options: ServerOptions) {
    super('mariadb', ports.sql, { ...options, args: [...replicationArgs(ports, cluster), ...(options.args ?? [])] });
  }

  async found(): Promise<void> {
    await this.create(['--wsrep-new-cluster']);
  }

  async moveApart({ enter, forward }: Apart): Promise<void> {
    this.enter = enter;
    await forward(LOOPBACK, this.port, { path: join(this.directory, 'socket') });
  }

  /** The data, accounts included, is copied from a running node. */
  async join(): Promise<void> {
    this.makeDataDirectory();
    await this.start();
  }

  async waitUntilSynced(clusterSize?: () => number): Promise<void> {
    const synced = async () => {
      const rows = await queryOnce<{ Variable_name: string; Value: string }>(this.url, "SHOW STATUS LIKE 'wsrep%'");
      const status = new Map(rows.map((row) => [row.Variable_name, row.Value]));
      return (
        status.get('wsrep_cluster_status') === 'Primary' &&
        status.get('wsrep_local_state_comment') === 'Synced' &&
        (!clusterSize || Number(status.get('wsrep_cluster_size')) === clusterSize()) &&
        (await queryOnce(this.url, ...CAUSAL_READ))
      );
    };
    await this.waitFor(() => synced().catch(() => undefined), 'the node to be synced');
  }

  protected override async start(extraArgs?: string[]): Promise<void> {
    await super.start(extraArgs);
    await this.waitUntilSynced();
  }
}

/** Three MariaDB nodes that all accept writes. `wsrep_sync_wait` keeps its default, so reads can be stale. */
export async function startGalera(options: ServerOptions = {}, apart?: Apart): Promise<GaleraCluster> {
  const ports = await Promise.all([
    reservePorts(apart?.outside),
    reservePorts(apart?.outside),
    reservePorts(apart?.inside),
  ]);
  const nodes = mapThree(ports, (own) => new GaleraNode(own, ports, options));
  const running = () => nodes.filter((node) => node.running);

  async function waitUntilSynced(): Promise<void> {
    for (const node of running()) await node.waitUntilSynced(() => running().length);
  }

  await stopOnFailure(nodes, async () => {
    const [founder, ...joiners] = nodes;
    await founder.found();
    if (apart) {
      await queryOnce(founder.url, `GRANT ALL ON *.* TO ${ADMIN_USER}@localhost IDENTIFIED BY '${ADMIN_PASSWORD}'`);
      await nodes[2].moveApart(apart);
    }
    for (const joiner of joiners) await joiner.join();
    await waitUntilSynced();
  });

  return {
    nodes,
    waitUntilSynced,
    async createDatabase() {
      const { url } = await (running()[0] ?? nodes[0]).createDatabase();
      await waitUntilSynced();
      const urls = mapThree(nodes, (node) => withPort(url, node.port));
      return { engine: 'mariadb', url: urls[0], urls };
    },
    stop: () => stopAll(nodes),
  };
}

function replicationArgs(ports: NodePorts, cluster: Three<NodePorts>): string[] {
  const providerOptions = [
    `gmcast.listen_addr=tcp://${ports.host}:${ports.group}`,
    `ist.recv_addr=${ports.host}:${ports.incrementalTransfer}`,
    `ist.recv_bind=${ports.host}:${ports.incrementalTransfer}`,
    'gcache.size=32M',
    ...FAILURE_DETECTION,
  ];
  return [
    '--wsrep-on=ON',
    `--wsrep-provider=${requireProgram('libgalera_smm.so')}`,
    `--wsrep-provider-options=${providerOptions.join(';')}`,
    `--wsrep-cluster-name=tercet-${cluster[0].group}`,
    `--wsrep-cluster-address=gcomm://${cluster.map(({ host, group }) => `${host}:${group}`).join(',')}`,
    `--wsrep-node-name=node-${ports.sql}`,
    `--wsrep-node-address=${ports.host}:${ports.group}`,
    '--wsrep-sst-method=rsync',
    `--wsrep-sst-receive-address=${ports.host}:${ports.fullTransfer}`,
    '--binlog-format=ROW',
    '--innodb-autoinc-lock-mode=2',
    // Copied whole in each state transfer.
    '--innodb-log-file-size=32M',
  ];
}

async function reservePorts(host = LOOPBACK): Promise<NodePorts> {
  return {
    host,
    sql: await freePort(),
    group: await freePort(),
    incrementalTransfer: await freePort(),
    fullTransfer: await freePort(),
  };
}

function mapThree<T, U>([first, second, third]: Three<T>, convert: (item: T) => U): Three<U> {
  return [convert(first), convert(second), convert(third)];
}
