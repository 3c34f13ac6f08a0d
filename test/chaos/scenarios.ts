import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../support/wait.js';
import type { Cluster, Tuning } from './cluster.js';
import { using } from './database.js';
import { Faults, type Pace } from './faults.js';
import { Random } from './random.js';
import { readDecided } from './transfers/books.js';
import type { Violation } from './violation.js';
import type { Load } from './workload.js';

export interface Run {
  cluster: Cluster;
  load: Load;
  seed: number;
  durationMs: number;
  pace: Pace;
  completedMin: number;
  faultsMin: number;
  trace: (line: string) => void;
}

export interface Outcome {
  faults: Map<string, number>;
  violations: Violation[];
}

export interface Scenario {
  tuning: Tuning;
  gentle: boolean;
  /** Stops the load before it returns. */
  play(run: Run): Promise<Outcome>;
}

const CHECK_INTERVAL_MS = 250;
const PROGRESS_INTERVAL_MS = 10_000;
const STANDSTILL_MAX_MS = 60_000;

const FAILOVER_ROUNDS = 3;
const FAILOVER_TARGET_MS = 5_000;
const TRANSFERS_BETWEEN_KILLS = 300;

export const SCENARIOS = {
  faults: {
    // Short, so that timeouts fire often and a stall costs little.
    tuning: {
      timings: { timeoutMs: 3_000, requestTimeoutMs: 3_000, connectionWaitMs: 2_000, lockWaitMs: 1_000 },
      redeliverAfterMs: 700,
      coordinatorEnv: {
        TERCET_RETRY_CAP: '1s',
        TERCET_STUCK_RETRY: '2s',
        TERCET_WORK_TIMEOUT: '5s',
        TERCET_CHECK_AFTER: '1s',
        TERCET_CHECK_CAP: '2s',
        TERCET_RESEND_AFTER: '3s',
        TERCET_RESEND_CAP: '6s',
        // No outage of the run is to use up a message's sends.
        TERCET_SENDS_MAX: '100',
      },
    },
    gentle: false,
    play: injectFaults,
  },
  failover: {
    tuning: { timings: {}, redeliverAfterMs: 60_000, coordinatorEnv: {} },
    gentle: true,
    play: killCoordinators,
  },
} satisfies Record<string, Scenario>;

async function injectFaults(run: Run): Promise<Outcome> {
  const { cluster, load, seed, durationMs, completedMin, faultsMin } = run;
  const faults = new Faults(
    cluster,
    () => load.completed,
    (purpose) => new Random(seed, purpose),
    run.pace,
    run.trace,
  );
  const violations: Violation[] = [];
  const startMs = Date.now();
  const progress = setInterval(() => {
    const seconds = Math.round((Date.now() - startMs) / 1_000);
    console.log(`${String(seconds).padStart(4)} s: ${load.completed} completed, ${faults.total} faults`);
  }, PROGRESS_INTERVAL_MS).unref();

  let latest = { completed: 0, atMs: startMs };
  while (
    load.wantsMore?.() ||
    Date.now() - startMs < durationMs ||
    load.completed < completedMin ||
    faults.total < faultsMin
  ) {
    await sleep(CHECK_INTERVAL_MS);
    cluster.refuseIfCrashed();
    if (faults.failure) throw faults.failure;
    if (load.completed > latest.completed) latest = { completed: load.completed, atMs: Date.now() };
    if (Date.now() - latest.atMs > STANDSTILL_MAX_MS) {
      violations.push({ rule: 'standstill', detail: `nothing was completed for ${STANDSTILL_MAX_MS} ms` });
      break;
    }
  }
  clearInterval(progress);
  await Promise.all([faults.stop(), load.stop()]);
  if (faults.failure) throw faults.failure;
  return { faults: faults.counts, violations };
}

/** The log does not say who decided a transaction, so all that are decided at the kill are timed. */
async function killCoordinators({ cluster, load, seed }: Run): Promise<Outcome> {
  const random = new Random(seed, 'faults');
  const violations: Violation[] = [];
  let timed = 0;
  await using(cluster.logUrls[0]!, async (log) => {
    for (let round = 0; round < FAILOVER_ROUNDS; round++) {
      const warm = load.completed + TRANSFERS_BETWEEN_KILLS;
      await until(() => load.completed >= warm, 'transfers to be confirmed', STANDSTILL_MAX_MS);
      const { process } = await until(
        () => random.pick(cluster.coordinators.filter((coordinator) => coordinator.busy())),
        'a coordinator with work in flight',
      );
      const killedMs = performance.now();
      await process.kill();
      await cluster.store.synchronise?.();
      const decided = new Set(await readDecided(log));
      const finished = async (): Promise<boolean> => !(await readDecided(log)).some((id) => decided.has(id));
      await until(finished, 'the decided transactions to finish', STANDSTILL_MAX_MS);
      const tookMs = Math.round(performance.now() - killedMs);

      const detail = `${process.name} killed: ${decided.size} decided transactions finished in ${tookMs} ms`;
      console.log(detail);
      if (tookMs > FAILOVER_TARGET_MS) violations.push({ rule: `failover took over ${FAILOVER_TARGET_MS} ms`, detail });
      timed += decided.size;
      await process.start();
    }
  });
  await load.stop();
  if (timed === 0) violations.push({ rule: 'nothing measured', detail: 'no kill found a decided transaction' });
  for (const [error, count] of load.errors) violations.push({ rule: 'caller errors', detail: `${count} of: ${error}` });
  return { faults: new Map([['SIGKILL of a coordinator', FAILOVER_ROUNDS]]), violations };
}
