// The database servers of a run, and the way in which each kind fails.
import { type DatabaseServer, startGalera, startPostgresPair, startServer } from '../support/servers/index.js';

export const STORE_NAMES = ['sqlite', 'mysql', 'mariadb', 'postgres', 'galera'] as const;
export type StoreName = (typeof STORE_NAMES)[number];

export interface Store {
  /** Gives the new database's URL on each node that accepts writes. */
  createDatabase(): Promise<string[]>;
  /** `inject` resolves when the store is whole again. `restMs` is the pause before the next, as each is costly. */
  fault?: { name: string; restMs: number; inject(node: number): Promise<void> };
  /** Waits until every node has every commit. */
  synchronise?(): Promise<void>;
  stop(): Promise<void>;
}

export async function startStore(name: StoreName): Promise<Store> {
  if (name === 'galera') {
    const cluster = await startGalera();
    const inject = async (node: number): Promise<void> => {
      const lost = cluster.nodes[node] as DatabaseServer;
      await lost.kill();
      await cluster.waitUntilSynced();
      await lost.restart();
    };
    return {
      createDatabase: async () => [...(await cluster.createDatabase()).urls],
      fault: { name: 'Galera node lost', restMs: 40_000, inject },
      synchronise: () => cluster.waitUntilSynced(),
      stop: () => cluster.stop(),
    };
  }
  if (name === 'postgres') {
    const pair = await startPostgresPair();
    const inject = async (): Promise<void> => {
      await pair.failOver();
      await pair.rebuildStandby();
    };
    return {
      createDatabase: async () => [(await pair.createDatabase()).url],
      fault: { name: 'primary killed, standby promoted', restMs: 20_000, inject },
      stop: () => pair.stop(),
    };
  }
  const server = await startServer(name);
  return {
    createDatabase: async () => [(await server.createDatabase()).url],
    fault:
      name === 'sqlite'
        ? undefined
        : { name: 'database killed, restarted', restMs: 30_000, inject: () => server.restart() },
    stop: () => server.stop(),
  };
}
