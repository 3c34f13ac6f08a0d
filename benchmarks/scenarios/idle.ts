import { setTimeout as sleep } from 'node:timers/promises';
import type { Engine } from '../../test/support/servers/index.js';
import { type Bench, progress } from '../bench.js';
import { runLoad } from '../load.js';

/** PostgreSQL publishes a quiet connection's counts up to ten seconds late. */
const POSTGRES_LAG_MS = 11_000;
const SETTLE_MS = 1_500;

export interface Idle {
  readonly engine: string;
  /** With both banks connected, less the background. */
  readonly statementsPerSecond: number;
  /** What the server counted with the coordinator frozen: other clients, and the counting itself. */
  readonly backgroundPerSecond: number;
}

/** How long after the last work the server's counts hold no more of it. */
export function settleTimeMs(engine: Engine): number {
  return engine === 'postgres' ? POSTGRES_LAG_MS : SETTLE_MS;
}

export async function idle(bench: Bench): Promise<Idle[]> {
  const { store, options } = bench;
  const seconds = options.seconds * options.repeats;

  async function countFor(what: string): Promise<number> {
    progress(`counting statements for ${seconds} s with the coordinator ${what}`);
    await sleep(settleTimeMs(store.engine));
    const before = await store.statements();
    await sleep(seconds * 1000);
    return ((await store.statements()) - before) / seconds;
  }

  const rig = await bench.rig({ name: 'idle', contender: 'tercet', empty: false });
  await rig.wake();
  await runLoad(rig, { workload: 'accounts', callers: 16, wait: 'settled' }, 0, options.accounts);
  const total = await countFor('idle');
  await rig.rest();
  const backgroundPerSecond = await countFor('frozen');
  return [{ engine: store.engine, statementsPerSecond: total - backgroundPerSecond, backgroundPerSecond }];
}
