import { overLimit, shorten } from '../../core/checks.js';
import { messageOf, PermanentError, TercetError } from '../../core/errors.js';
import { PLAIN_RECORD, type TryEntry } from '../barrier/barrier.js';
import type { LocalRun } from '../database/local-runner.js';
import type { LocalTransaction } from '../database/port.js';
import { Handler } from '../handler.js';
import { deferForExternal, type Execution } from '../phase-two/executor.js';
import type { Job } from '../phase-two/job.js';
import type { Service, Storage } from '../service.js';
import { noteFailure } from '../tracing.js';
import { isOutage, isRefusal } from './blame.js';
import { encodeValue } from './values.js';

/** What a step's own code threw, as against trouble around it. */
class Rejection extends Error {}

const SHUT_OUT = { kind: 'rejected', message: 'The step has been cancelled, and will not run.' } as const;

/** One delivery of a step, behind the barrier's try. Each method rejects on trouble that is not the step's own. */
export class StepRun<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #job: Job<Tx>;
  readonly #what: string;
  /** On the monotonic clock. */
  readonly #deadlineMs: number;

  constructor(service: Service<Tx>, storage: Storage<Tx>, job: Job<Tx>) {
    const { work, action, receivedMs } = job;
    this.#service = service;
    this.#storage = storage;
    this.#job = job;
    this.#what = `Step ${action.name}`;
    this.#deadlineMs = receivedMs + (work.phase === 'run' ? work.remainingMs : work.timeoutMs);
  }

  async run(): Promise<Execution> {
    try {
      return executionOf(await (this.#job.action.options.external ? this.#runExternal() : this.#runLocal()));
    } catch (error) {
      if (!(error instanceof Rejection)) throw error;
      noteFailure(error.cause);
      return {
        kind: 'rejected',
        message: error.message,
        ...(error.cause instanceof PermanentError && { permanent: true }),
      };
    }
  }

  /** Gives the step's result if it has succeeded, and otherwise makes sure that it never does. */
  async resolve(): Promise<Execution> {
    const entry = await this.#shutOut(false);
    if (entry.kind !== 'unfinished') return executionOf(entry);
    // An external run has not been seen to end. It may still be going or, if its process died, have had its effect.
    const deferral = deferForExternal(this.#job.work, this.#service.timings);
    if (deferral) return deferral;
    const rerun = await this.run();
    return rerun.kind === 'done' ? rerun : executionOf(await this.#shutOut(true));
  }

  #shutOut(evenIfRunning: boolean): Promise<TryEntry> {
    const { barrier, runner } = this.#storage;
    const { branch } = this.#job;
    return runner.run(this.#recording(), async (local): Promise<TryEntry> => {
      // Entering as a try waits for one that is in progress, and keeps any other out until this commits.
      const entry = await barrier.enterTry(local, branch, false);
      if (entry.kind === 'repeated' || entry.kind === 'cancelledFirst') return entry;
      const began = entry.kind === 'unfinished';
      if (began && !evenIfRunning && (await barrier.isRunning(local, branch))) return entry;
      // An external run that began is still to be compensated. Any other cancel is done with this.
      await barrier.enterCancel(local, branch, began);
      return { kind: 'cancelledFirst' };
    });
  }

  async #runLocal(): Promise<TryEntry> {
    const { barrier, runner } = this.#storage;
    const { branch } = this.#job;
    let returned = false;
    try {
      return await runner.run(this.#localRun(this.#deadlineMs), async (local): Promise<TryEntry> => {
        returned = false;
        const entry = await barrier.enterTry(local, branch, false);
        if (entry.kind !== 'first') return entry;
        const record = await this.#runBody(local);
        returned = true;
        if (record !== PLAIN_RECORD) await barrier.recordTry(local, branch, record);
        return { kind: 'repeated', record };
      });
    } catch (error) {
      // A deferred constraint, or a failed statement that the step caught, stops every commit alike.
      throw returned && isRefusal(error) ? rejection(error) : error;
    }
  }

  /** The start is committed before the body runs, so that a compensation knows to undo it even after a crash. */
  async #runExternal(): Promise<TryEntry | undefined> {
    const { barrier, runner } = this.#storage;
    const { branch } = this.#job;
    const entry = await runner.run(this.#localRun(this.#deadlineMs), (local) => barrier.enterTry(local, branch, true));
    if (entry.kind !== 'first' && entry.kind !== 'unfinished') return entry;
    const end = (record?: Uint8Array): Promise<TryEntry | undefined> =>
      runner.run(this.#recording(), (local) => barrier.endExternalTry(local, branch, record));
    let record: Uint8Array;
    try {
      if (this.#isOverdue()) throw this.#overdue();
      record = await this.#runBody(undefined);
    } catch (error) {
      const ended = await end();
      if (ended?.kind === 'repeated') return ended;
      throw error;
    }
    const ended = await end(record);
    const { environment, timings } = this.#service;
    if (ended?.kind === 'cancelledFirst' && this.#isOverdue(timings.externalGraceMs)) {
      environment.logger.error(
        { ...branch, step: this.#job.action.name },
        'an external step succeeded so late that its compensation may have run first: check its effect',
      );
    }
    return ended;
  }

  /** Gives the encoded result. It throws a `Rejection` if the step itself is to blame. */
  async #runBody(local: LocalTransaction<Tx> | undefined): Promise<Uint8Array> {
    const { context, payloads, environment } = this.#service;
    const { work, action, branch } = this.#job;
    // Outside the blame below: a missing key or class is no fault of the step's.
    const { args } = this.#job.invocation(undefined);
    const handler = new Handler({ branch, phase: 'try', local, deadlineMs: this.#deadlineMs }, environment.clock);
    try {
      const result = await context.run({ handler }, () => action.handlers.try(local?.tx as Tx, ...args));
      const record = encodeValue(payloads, result, `the result of step ${action.name}`);
      const roomBytes = work.step?.resultMaxBytes ?? 0;
      if (record.length > roomBytes) throw overLimit(`The result of ${action.name}`, record.length, roomBytes, 'bytes');
      return record;
    } catch (error) {
      handler.end();
      if (this.#isOverdue()) throw this.#overdue();
      throw !local || (!isOutage(error) && (await this.#wasServed(local))) ? rejection(error) : error;
    } finally {
      handler.end();
    }
  }

  /** A step may have caught its connection's error and thrown another, so this asks the connection itself. */
  #wasServed(local: LocalTransaction<Tx>): Promise<boolean> {
    return this.#storage.barrier.findTry(local, this.#job.branch).then(() => true, isRefusal);
  }

  /** What only reads or records is not bound by the run's deadline. */
  #recording(): LocalRun {
    return this.#localRun(this.#service.environment.clock.monotonicMs() + this.#job.work.timeoutMs);
  }

  #localRun(deadlineMs: number): LocalRun {
    const { transactionId } = this.#job.work;
    return { lane: 'try', what: this.#what, transactionId, deadlineMs, overdue: () => this.#overdue() };
  }

  #isOverdue(graceMs = 0): boolean {
    return this.#service.environment.clock.monotonicMs() >= this.#deadlineMs + graceMs;
  }

  #overdue(): TercetError {
    const { transactionId, timeoutMs } = this.#job.work;
    const message = `${this.#what} was still running at the saga's deadline, or after the ${timeoutMs} ms that one run may take. A step that queries db instead of its tx can wait on itself.`;
    return new TercetError('UNAVAILABLE', message, { transactionId });
  }
}

function rejection(error: unknown): Rejection {
  return new Rejection(shorten(messageOf(error)), { cause: error });
}

function executionOf(entry: TryEntry | undefined): Execution {
  return entry?.kind === 'repeated' ? { kind: 'done', result: entry.record } : SHUT_OUT;
}
