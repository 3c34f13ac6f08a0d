import type { Application } from './application.js';
import { Cluster, SHORT_RETENTION_MS } from './cluster.js';
import type { Hits } from './coverage.js';
import { serveRequest } from './requests.js';
import { callSaga } from './sagas/callers.js';
import { type Violation, World } from './world.js';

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
  const { scheduler, chance } = world;
  const cluster = new Cluster(world);
  let over = false;

  function whenUp(): void {
    if (!cluster.isUp && scheduler.nowMs < FINISH_WITHIN_MS) return scheduler.after(5, whenUp);
    if (!cluster.isUp) return world.violate('no failure without a cause', 'the services did not start');
    world.startFaults();
    let lastStartMs = world.purges ? 2.5 * SHORT_RETENTION_MS : 0;
    // So that purges, which are due by then, meet live work.
    const offsetMs = world.purges && chance.happens(0.5) ? chance.between(0, SHORT_RETENTION_MS) : 0;
    const schedule = (service: number, startMs: number, work: (application: Application) => Promise<void>): void => {
      lastStartMs = Math.max(lastStartMs, startMs);
      scheduler.after(offsetMs + startMs, () => {
        const application = cluster.instanceOf(service);
        application?.process.receive(() => application.task(work(application)));
      });
    };
    for (const request of cluster.plan.requests)
      schedule(request.service, request.startMs, (application) => serveRequest(cluster, application, request));
    for (const saga of cluster.sagas) {
      for (const call of saga.calls)
        schedule(saga.service, call.startMs, (application) => callSaga(cluster, application, saga, call));
    }
    scheduler.after(offsetMs + chance.scale(1, 100), () => cluster.deploy());
    const faultsStopInMs = offsetMs + chance.scale(world.hasSagas ? 1_000 : 100, 10_000);
    const limitMs = scheduler.nowMs + faultsStopInMs + FINISH_WITHIN_MS;
    scheduler.after(faultsStopInMs, () => world.stopFaults());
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
  }
  return { violation: world.violation, events: scheduler.eventsRun, simulatedMs: scheduler.nowMs };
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
