import { Cluster } from './cluster.js';
import type { Hits } from './coverage.js';
import { MessageCluster } from './messages/cluster.js';
import { isNeighbourSeed, Neighbours } from './neighbours.js';
import type { Scenario } from './scenario.js';
import { WorkflowCluster } from './workflows/cluster.js';
import { isWorkflowSeed, type Violation, World } from './world.js';

/** Once faults stop, everything must finish within this much simulated time, and this many events. */
const FINISH_WITHIN_MS = 120_000;
const EVENTS_MAX = 300_000;
/** Node runs all pending promises between two immediates, and one turn of its loop can run many. */
const EVENTS_PER_TURN = 50;

export interface Run {
  readonly violation: Violation | undefined;
  readonly events: number;
  readonly simulatedMs: number;
}

/** Runs one seed, adding to `hits`, and to `trace` if it is given. Only one may run at a time in a thread. */
export async function runSeed(seed: number, hits: Hits, trace?: string[]): Promise<Run> {
  const world = new World(seed, hits, trace);
  const { scheduler } = world;
  const cluster = scenarioFor(seed, world);
  let over = false;

  function whenUp(): void {
    if (!cluster.isUp && scheduler.nowMs < FINISH_WITHIN_MS) return scheduler.after(5, whenUp);
    if (!cluster.isUp) return world.violate('no failure without a cause', 'the services did not start');
    world.startFaults();
    const { lastStartMs, faultsStopMs } = cluster.scheduleWork();
    const limitMs = scheduler.nowMs + faultsStopMs + FINISH_WITHIN_MS;
    scheduler.after(faultsStopMs, () => world.stopFaults());
    scheduler.after(lastStartMs + 10, () => watch(limitMs, 10));
  }

  function watch(limitMs: number, intervalMs: number): void {
    const unfinished = cluster.unfinished();
    if (unfinished === undefined) over = true;
    else if (scheduler.nowMs < limitMs)
      scheduler.after(intervalMs, () => watch(limitMs, Math.min(intervalMs * 1.5, 500)));
    else world.violate('9 nothing unfinished is dropped', `long after the faults stopped, ${unfinished}`);
  }

  function step(): void {
    if (over || world.violation) return;
    try {
      if (!scheduler.runNext()) world.violate(undefined, 'the simulation ran out of events');
    } catch (error) {
      world.violate('no failure without a cause', `uncaught exception: ${String(error)}`);
    }
    if (scheduler.eventsRun > EVENTS_MAX)
      world.violate('9 nothing unfinished is dropped', `after ${EVENTS_MAX} events, ${cluster.unfinished()}`);
  }

  const unhandled = (error: unknown): void =>
    world.violate('no failure without a cause', `unhandled rejection: ${String(error)}`);
  process.on('unhandledRejection', unhandled);
  try {
    cluster.start();
    scheduler.after(15, whenUp);
    while (!over && !world.violation) {
      for (let count = 0; count < EVENTS_PER_TURN; count++) setImmediate(step);
      await new Promise(setImmediate);
    }
  } finally {
    process.off('unhandledRejection', unhandled);
    cluster.close?.();
  }
  return { violation: world.violation, events: scheduler.eventsRun, simulatedMs: scheduler.nowMs };
}

function scenarioFor(seed: number, world: World): Scenario {
  if (isNeighbourSeed(seed)) return new Neighbours(world);
  if (isWorkflowSeed(seed)) return new WorkflowCluster(world);
  return world.hasMessages ? new MessageCluster(world) : new Cluster(world);
}

/** Runs a seed again, and gives its trace with each transaction's id shortened to T1, T2 and so on. */
export async function replay(seed: number): Promise<Run & { trace: string }> {
  const lines: string[] = [];
  const run = await runSeed(seed, new Map(), lines);
  const names = new Map<string, string>();
  const trace = lines.join('\n').replace(/\b[0-9a-f]{36}\b/g, (id) => {
    if (!names.has(id)) names.set(id, `T${names.size + 1}`);
    return names.get(id) as string;
  });
  return { ...run, trace };
}
