import { TercetError } from '../../kit/errors.js';
import type { Deferred, Failed, Phase, Rejected, Turn, Work } from '../../model/rpc/index.js';
import { classifyFailure } from '../../sql/failures.js';
import type { Action } from '../actions/actions.js';
import type { PhaseTwoEntry } from '../barrier/barrier.js';
import { type LocalRun, MetLock } from '../database/local-runner.js';
import type { LocalTransaction } from '../database/port.js';
import { refuseFailedResponse } from '../failed-response.js';
import { DecisionReader, Handler } from '../actions/handler.js';
import type { WorkKind } from '../scheduler/queue.js';
import type { Service, Storage } from '../service.js';
import type { Timings } from '../settings.js';
import { traced } from '../tracing.js';
import { hasCalledOut, returnable, spanOf, type WorkerJob } from './job.js';
import { publishNotice } from './notice.js';

/** How often a cancel looks whether the external try that it is waiting for has ended. */
const EXTERNAL_POLL_MS = 250;

/** Longer than a busy row takes to come free. MySQL rounds it up to a second. */
const BRIEF_LOCK_WAIT_MS = 200;
/** Outlasts the first pauses before the work that met a lock is sent again. */
const LOCK_MEMORY_MS = 10_000;

/** HTTP's "not found" and "gone". */
const NOTHING_TO_UNDO = [404, 410];

export type Execution =
  { readonly kind: 'done'; readonly result?: Uint8Array; readonly turn?: Turn } | Rejected | Failed | Deferred;

/** Waits for an external try that has not been seen to end, until its deadline and the grace period have passed. */
export function deferForExternal({ remainingMs }: Work, { externalGraceMs }: Timings): Execution | undefined {
  const graceLeftMs = remainingMs + externalGraceMs;
  return graceLeftMs > 0 ? { kind: 'deferred', delayMs: Math.min(graceLeftMs, EXTERNAL_POLL_MS) } : undefined;
}

/** Runs confirms and cancels behind the barrier. Each method rejects if the work is not done. */
export class Executor<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #metLockMs = new Map<Action<Tx>, number>();

  constructor(service: Service<Tx>, storage: Storage<Tx>) {
    this.#service = service;
    this.#storage = storage;
  }

  async runAlone(job: WorkerJob<Tx>): Promise<Execution> {
    if (job.action.options.external) return this.#runExternal(job);
    const { barrier, runner } = this.#storage;
    const { action } = job;
    const run = (terms: LocalRun): Promise<void> =>
      runner.run({ ...terms, mayRerun: () => !hasCalledOut(job) }, async (local) => {
        if (job.work.notice) return publishNotice(this.#service, this.#storage, job, job.work.notice, local);
        const [entry] =
          job.work.phase === 'confirm'
            ? await barrier.enterConfirms(local, [job.branch])
            : [await barrier.enterCancel(local, job.branch, false)];
        await this.#runBody(job, entry, local);
      });
    try {
      await run({
        ...this.#localRun([job]),
        crowdedLockWaitMs: BRIEF_LOCK_WAIT_MS,
        expectsLock: this.meetsLocks(action),
      });
    } catch (error) {
      if (error instanceof MetLock || classifyFailure(error) === 'lockTimeout') {
        this.#metLockMs.set(action, this.#service.environment.clock.monotonicMs());
      }
      if (!(error instanceof MetLock)) throw error;
      // It waits in a queue apart, so that the action's work on other rows gets past.
      await run(this.#localRun([job], 'locked'));
    }
    return { kind: 'done' };
  }

  /** Whether the action's phase two has lately had to wait for a locked row. */
  meetsLocks(action: Action<Tx>): boolean {
    const sinceMs = this.#service.environment.clock.monotonicMs() - (this.#metLockMs.get(action) ?? -Infinity);
    return sinceMs < LOCK_MEMORY_MS;
  }

  /**
   * Confirms all in one local transaction, or none. It calls `onUnfit` and fails if that is open for over `limitMs`,
   * or if a confirm changes a setting that the next would inherit.
   */
  runTogether(jobs: readonly [WorkerJob<Tx>, ...WorkerJob<Tx>[]], limitMs: number, onUnfit: () => void): Promise<void> {
    const { barrier, runner } = this.#storage;
    const branches = jobs.map((job) => job.branch);
    return runner.run({ ...this.#localRun(jobs), mayRerun: () => false }, async (local) => {
      let slow = false;
      const cancelTimer = this.#service.environment.clock.after(limitMs, () => {
        slow = true;
        onUnfit();
        local.abort();
      });
      try {
        const entries = await barrier.enterConfirms(local, branches);
        for (const [index, job] of jobs.entries()) {
          if (local.observed?.changedSession) {
            onUnfit();
            throw new Error('A confirm changed the session');
          }
          // After the rollback the rest are run alone, and must not also run here.
          if (!slow) await traced(spanOf(job), () => this.#runBody(job, entries[index], local));
        }
        if (slow) throw new Error('The group was too slow');
      } finally {
        cancelTimer();
      }
    });
  }

  async #runExternal(job: WorkerJob<Tx>): Promise<Execution> {
    const { barrier, runner } = this.#storage;
    const { branch, work } = job;
    const entry = await runner.run(this.#localRun([job]), (local) =>
      work.phase === 'confirm' ? barrier.inspectConfirm(local, branch) : barrier.enterCancel(local, branch, true),
    );
    if (entry.kind !== 'run') return { kind: 'done' };
    // A cancel that ran now could be overtaken by the try, and a second one would carry the same idempotency key.
    const deferral = entry.running > 0 && deferForExternal(work, this.#service.timings);
    if (deferral) return deferral;
    await this.#runBody(job, entry, undefined);
    // With time of its own, or a handler that is slower than the timeout would be repeated for ever.
    const afterwards = this.#localRun([job], 'upkeep');
    await runner.run(afterwards, (local) => barrier.markDone(local, phaseOf(work), [branch]));
    return { kind: 'done' };
  }

  async #runBody(
    job: WorkerJob<Tx>,
    entry: PhaseTwoEntry | undefined,
    local: LocalTransaction<Tx> | undefined,
  ): Promise<void> {
    const { work, action, branch, startedMs } = job;
    const phase = phaseOf(work);
    if (entry?.kind !== 'run' || !action.handlers[phase]) return;
    const { context, environment, hooks, payloads, refusals } = this.#service;
    const { args, tried } = job.invocation(entry.record);
    const { value } = work;
    const decision = value && new DecisionReader(() => payloads.decode(value));
    const reason = work.reason && refusals.open(work.reason);
    const handler = new Handler(
      { branch, phase, local, deadlineMs: startedMs + work.timeoutMs, tried, decision, reason },
      environment.clock,
    );
    job.handlers.push(handler);
    const body = (): unknown =>
      context.strays.watch(`The ${phase} of ${action.name}`, local, () =>
        action.handlers[phase]?.(local?.tx as Tx, ...args),
      );
    try {
      const result = await context.run({ handler }, () => hooks.aroundHandler(handler.setting, body));
      refuseFailedResponse(result, `The ${phase} of ${action.name}`, phase === 'cancel' ? NOTHING_TO_UNDO : []);
    } finally {
      handler.end();
    }
  }

  #localRun(jobs: readonly [WorkerJob<Tx>, ...WorkerJob<Tx>[]], kind: WorkKind = 'phaseTwo'): LocalRun {
    const [job] = jobs;
    const { phase, transactionId, timeoutMs } = job.work;
    const { name } = job.action;
    const { clock } = this.#service.environment;
    const what = `The ${phase} of ${name}`;
    const overdue = (): Error =>
      new TercetError('UNAVAILABLE', `${what} took over ${timeoutMs} ms and was rolled back.`, { transactionId });
    return {
      queue: { kind, name },
      // What records an effect that has happened must wait for its turn, or the effect would be repeated.
      returnable: kind === 'upkeep' ? undefined : returnable(jobs, clock, () => job.startedMs + timeoutMs),
      what,
      transactionId,
      deadlineMs: clock.monotonicMs() + timeoutMs,
      overdue,
    };
  }
}

/** The worker gives the other phases to a `StepRun`. */
function phaseOf({ phase }: Work): Phase {
  return phase === 'confirm' ? 'confirm' : 'cancel';
}
