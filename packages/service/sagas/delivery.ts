import { overLimit, shorten } from '../../kit/checks.js';
import { messageOf, PermanentError, TercetError } from '../../kit/errors.js';
import type { Rejected } from '../../model/rpc/index.js';
import type { TypedRefusal } from '../../model/transaction/reason.js';
import type { TryEntry } from '../barrier/barrier.js';
import { BarrierRun, type RunTerms } from '../barrier/barrier-run.js';
import type { LocalTransaction } from '../database/port.js';
import { Handler } from '../actions/handler.js';
import type { Execution } from '../worker/executor.js';
import { returnable, waitMaxMs, type WorkerJob } from '../worker/job.js';
import type { Service, Storage } from '../service.js';
import { encodeValue } from './values.js';

export const SHUT_OUT = rejected('The step has been cancelled, and will not run.');

/** One delivery of a step, be it local or external: a run behind the barrier, with the step's handler and values. */
export class StepDelivery<Tx> extends BarrierRun<Tx> {
  readonly name: string;
  readonly #job: WorkerJob<Tx>;

  constructor(service: Service<Tx>, storage: Storage<Tx>, job: WorkerJob<Tx>) {
    super(service, storage, termsOf(service, job));
    this.name = job.action.name;
    this.#job = job;
  }

  /** Throws for a missing key or class, which is no fault of the step's. */
  argumentsOfRun(): readonly unknown[] {
    return this.#job.invocation(undefined).args;
  }

  newHandler(local: LocalTransaction<Tx> | undefined): Handler<Tx> {
    const { branch, deadlineMs } = this;
    const handler = new Handler({ branch, phase: 'try', local, deadlineMs }, this.service.environment.clock);
    this.#job.handlers.push(handler);
    return handler;
  }

  call(handler: Handler<Tx>, args: readonly unknown[]): unknown {
    const { context, hooks, name: service } = this.service;
    const { work, action } = this.#job;
    const { local } = handler.setting;
    const body = (): unknown =>
      context.strays.watch(`The step ${action.name}`, local, () => action.handlers.try(local?.tx as Tx, ...args));
    return context.run({ handler }, () => hooks.aroundStep({ service, step: work.action, isExternal: !local }, body));
  }

  /** Throws if the result cannot be encoded, or is too large. */
  recordOf(result: unknown): Uint8Array {
    const { results, payloads } = this.service;
    const what = `the result of step ${this.name}`;
    const { bytes: record } = results.store(result, (plain) => encodeValue(payloads, plain, what));
    const roomBytes = this.#job.work.step?.resultMaxBytes ?? 0;
    if (record.length > roomBytes) throw overLimit(`The result of ${this.name}`, record.length, roomBytes, 'bytes');
    return record;
  }
}

function termsOf<Tx>({ environment }: Service<Tx>, job: WorkerJob<Tx>): RunTerms {
  const { work, action, branch } = job;
  const { transactionId, timeoutMs } = work;
  const what = `Step ${action.name}`;
  const allowedMs = work.phase === 'run' ? work.remainingMs : timeoutMs;
  // The saga's deadline does not move, nor does an external run's: its compensation waits for it by the coordinator's count.
  const isFixed = action.options.external || allowedMs < timeoutMs - waitMaxMs(work);
  const deadlineMs = (): number => (isFixed ? job.receivedMs : job.startedMs) + allowedMs;
  return {
    branch,
    queue: { kind: 'step', name: action.name },
    returnable: returnable([job], environment.clock, deadlineMs),
    what,
    deadlineMs,
    recordingMs: timeoutMs,
    overdue: () => {
      const message = `${what} was still running at the saga's deadline, or after the ${timeoutMs} ms that one run may take. A step that queries db instead of its tx can wait on itself.`;
      return new TercetError('UNAVAILABLE', message, { transactionId });
    },
    endNotRecorded: (error) => environment.logger.warn({ ...branch, error }, "a run's end was not recorded"),
  };
}

/** For a step of which no run may have had an effect that is unaccounted for. */
export function rejected(error: unknown, refusal?: TypedRefusal): Rejected {
  const message = shorten(messageOf(error));
  return {
    kind: 'rejected',
    message,
    certain: true,
    ...refusal,
    ...(error instanceof PermanentError && { permanent: true }),
  };
}

export function executionOf(entry: TryEntry | undefined): Execution {
  return entry?.kind === 'repeated' ? { kind: 'done', result: entry.record } : SHUT_OUT;
}
