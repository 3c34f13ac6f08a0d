import { PermanentError } from '../../kit/errors.js';
import { RetryLater } from '../../kit/retry-later.js';
import type { LocalTransaction } from '../database/port.js';
import { deferForExternal, type Execution } from '../worker/executor.js';
import type { WorkerJob } from '../worker/job.js';
import type { Service, Storage } from '../service.js';
import { noteFailure } from '../tracing.js';
import { isOutage, isRefusal } from './failure-cause.js';
import { StepDelivery, executionOf, rejected, SHUT_OUT } from './delivery.js';
import { outcomeUnknown, runExternal } from './external-run.js';

/** Carries what a step's own code threw, as against trouble around it. */
class Rejection extends Error {}

/** Runs a step behind the barrier's try. Each method rejects on trouble that is not the step's own. */
export class StepRun<Tx> {
  readonly #job: WorkerJob<Tx>;
  readonly #delivery: StepDelivery<Tx>;

  constructor(service: Service<Tx>, storage: Storage<Tx>, job: WorkerJob<Tx>) {
    this.#job = job;
    this.#delivery = new StepDelivery(service, storage, job);
  }

  async run(): Promise<Execution> {
    if (this.#job.action.options.external) return runExternal(this.#delivery);
    try {
      return await this.#runLocal();
    } catch (error) {
      if (!(error instanceof Rejection)) throw error;
      noteFailure(error.cause);
      return rejected(error.cause, this.#delivery.service.refusals.describe(error.cause));
    }
  }

  /** Gives the step's result if it has succeeded. If it is known not to have, this makes sure that it never does. */
  async resolve(): Promise<Execution> {
    const known = await this.#shutOut();
    if (known) return known;
    const rerun = await this.run();
    if (rerun.kind !== 'rejected') return rerun;
    return (await this.#shutOut()) ?? outcomeUnknown(this.#delivery, 'another run has not been seen to end.');
  }

  /** Gives undefined if only another run can tell whether an external step has had its effect. */
  #shutOut(): Promise<Execution | undefined> {
    const { service, barrier, branch } = this.#delivery;
    const { work } = this.#job;
    return this.#delivery.recording(async (local) => {
      // Entering as a try waits for one that is in progress, and keeps any other out until this commits.
      const entry = await barrier.enterTry(local, branch, false);
      if (entry.kind === 'repeated') return executionOf(entry);
      const runs = entry.kind === 'first' ? undefined : await barrier.readRuns(local, branch);
      const isInDoubt = runs?.isInDoubt && !work.step?.ruledOut;
      if (entry.kind === 'cancelledFirst') {
        const why = 'it has been shut out without that being settled, as an older release does. Ask an operator.';
        return isInDoubt ? outcomeUnknown(this.#delivery, why, true) : SHUT_OUT;
      }
      const deferral = runs?.isRunning && deferForExternal(work, service.timings);
      if (deferral) return deferral;
      if (isInDoubt) return undefined;
      // An external run that began is still to be compensated. Any other cancel is done with this.
      await barrier.enterCancel(local, branch, entry.kind === 'unfinished');
      return SHUT_OUT;
    });
  }

  async #runLocal(): Promise<Execution> {
    const delivery = this.#delivery;
    let returnedIn: LocalTransaction<Tx> | undefined;
    try {
      const outcome = await delivery.beforeDeadline((local) => {
        returnedIn = undefined;
        return delivery.runLocal(local, async () => {
          const bytes = await this.#runBody(local);
          returnedIn = local;
          return { bytes };
        });
      });
      return outcome.kind === 'ran' ? { kind: 'done', result: outcome.stored.bytes } : executionOf(outcome);
    } catch (error) {
      // A deferred constraint, or a failed statement that the step caught, stops every commit alike.
      throw returnedIn && !isOutage(error, returnedIn) && isRefusal(error) ? rejection(error) : error;
    }
  }

  /** Gives the encoded result. It throws a `Rejection` if the step itself is to blame. */
  async #runBody(local: LocalTransaction<Tx>): Promise<Uint8Array> {
    const delivery = this.#delivery;
    const args = delivery.argumentsOfRun();
    const handler = delivery.newHandler(local);
    try {
      return delivery.recordOf(await delivery.call(handler, args));
    } catch (error) {
      handler.end();
      if (error instanceof RetryLater) throw error;
      if (delivery.isOverdue()) throw delivery.overdue();
      if (error instanceof PermanentError) throw rejection(error);
      throw (await this.#wasServed(local)) && !isOutage(error, local) ? rejection(error) : error;
    } finally {
      handler.end();
    }
  }

  /** A step may have caught its connection's error and thrown another, so this asks the connection itself. */
  #wasServed(local: LocalTransaction<Tx>): Promise<boolean> {
    const { barrier, branch } = this.#delivery;
    return barrier.findTry(local, branch).then(() => true, isRefusal);
  }
}

function rejection(error: unknown): Rejection {
  return new Rejection('The step threw', { cause: error });
}
