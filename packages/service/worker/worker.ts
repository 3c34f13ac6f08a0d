import { Activity } from '../../kit/activity.js';
import { quote, shorten } from '../../kit/checks.js';
import { messageOf, PermanentError } from '../../kit/errors.js';
import { RetryLater } from '../../kit/retry-later.js';
import { jitter } from '../../kit/retry.js';
import type { Work } from '../../model/rpc/index.js';
import { HOLD_HANDLER } from '../../model/transaction/workflow.js';
import type { Action, Actions } from '../actions/actions.js';
import type { CoordinatorStream } from '../connection/stream.js';
import { PutBack } from '../database/local-runner.js';
import type { Gates } from '../limits/gates.js';
import { StepRun } from '../sagas/step-run.js';
import type { Steps } from '../sagas/steps.js';
import { stepInvocation } from '../sagas/values.js';
import type { Service, Storage } from '../service.js';
import { traced } from '../tracing.js';
import { decodeRecord } from '../actions/try-record.js';
import { upgradedArguments } from '../actions/versions.js';
import { HOLD_STEPS, WorkflowWorker } from '../workflows/workflow-worker.js';
import { ConfirmGroups } from './confirm-groups.js';
import { type Execution, Executor } from './executor.js';
import { placeFence } from './fence.js';
import { leftValueUnread, type WorkerJob, spanOf } from './job.js';
import { LimitedWork } from './limited-work.js';
import { NOTICE } from './notice.js';
import { retriedLater } from './retry-later.js';

/** The work that an instance holds at once. The coordinator shares these places among its actions and steps. */
export const WORK_CAPACITY = 384;

/** Long enough that an older coordinator does not spin, and short enough that another instance soon has the work. */
const PUT_BACK_MS = 500;

type Handling<Tx> = Pick<WorkerJob<Tx>, 'work' | 'action' | 'invocation'>;

/** Takes phase two and sagas' steps from the coordinator, and answers only for what has been committed. */
export class Worker<Tx> {
  readonly activity = new Activity();
  readonly workflows: WorkflowWorker<Tx>;
  /** The transaction of the latest work that was done. */
  lastDone: string | undefined;
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #actions: Actions<Tx>;
  readonly #steps: Steps<Tx>;
  readonly #executor: Executor<Tx>;
  readonly #limited: LimitedWork<Tx>;
  readonly #groups = new Map<Action<Tx>, ConfirmGroups<Tx>>();

  constructor(service: Service<Tx>, storage: Storage<Tx>, actions: Actions<Tx>, steps: Steps<Tx>, gates: Gates<Tx>) {
    this.#service = service;
    this.#storage = storage;
    this.#actions = actions;
    this.#steps = steps;
    this.#executor = new Executor(service, storage);
    this.workflows = new WorkflowWorker(service, storage, steps);
    this.#limited = new LimitedWork(service, gates);
    actions.onAdded = (action) => this.#limited.declare(`action ${action.name}`, action);
    steps.onAdded = (step) => this.#limited.declare(`step ${step.handlerNames[0]}`, step);
  }

  take(batch: readonly Work[], stream: CoordinatorStream): void {
    const { link, environment } = this.#service;
    const receivedMs = environment.clock.monotonicMs();
    const added = new Set<ConfirmGroups<Tx>>();
    for (const work of batch) {
      let job: WorkerJob<Tx>;
      try {
        const { transactionId, position, fence } = work;
        const branch = { logId: link.logId, transactionId, position, fence };
        const handling = work.step ? this.#asStep(work) : this.#asAction(work);
        job = { ...handling, stream, receivedMs, startedMs: receivedMs, branch, handlers: [] };
      } catch (error) {
        this.#fail(work, stream, work.action, error);
        continue;
      }
      const { action } = job;
      this.activity.enter();
      const mayShare = !work.placesFence && !action.options.external && action.options.groupConfirms !== false;
      if (work.phase === 'confirm' && mayShare) {
        const groups = this.#groupsOf(action);
        groups.add(job);
        added.add(groups);
      } else {
        void this.#runAlone(job);
      }
    }
    for (const groups of added) groups.startWaiting();
  }

  #asAction(work: Work): Handling<Tx> {
    const { codec, payloads } = this.#service;
    if (work.notice) return { work, action: NOTICE, invocation: () => ({ args: [], tried: undefined }) };
    const action = this.#actions.find(work.action) ?? unknown('action', work);
    // Opened now, because confirms are grouped in the order of their arguments.
    const payload = payloads.open(work.payload);
    const invocation: WorkerJob<Tx>['invocation'] = (record) => ({
      tried: record && decodeRecord(codec, record),
      args: upgradedArguments(action, work.action, codec.decode(payload)),
    });
    return { work: { ...work, payload }, action, invocation };
  }

  #asStep(work: Work): Handling<Tx> {
    const action = work.action === HOLD_HANDLER ? HOLD_STEPS : (this.#steps.find(work.action) ?? unknown('step', work));
    return {
      work,
      action,
      invocation: (record) => stepInvocation(this.#service.payloads, work, action, record),
    };
  }

  #execute(job: WorkerJob<Tx>): Promise<Execution> {
    const { phase, history } = job.work;
    if (history || job.action === HOLD_STEPS) return this.workflows.execute(job.work);
    if (phase === 'confirm' || phase === 'cancel') return this.#executor.runAlone(job);
    return new StepRun(this.#service, this.#storage, job)[phase]();
  }

  #putBack(): Execution {
    return { kind: 'deferred', delayMs: jitter(PUT_BACK_MS, this.#service.environment.random) };
  }

  async #runAlone(job: WorkerJob<Tx>): Promise<void> {
    if (job.stream.closed) return this.activity.leave();
    try {
      if (job.work.placesFence) return this.#answer(job, await placeFence(this.#service, this.#storage, job));
      const unlessDeferred = (error: unknown): Execution => {
        if (error instanceof PutBack) return this.#putBack();
        if (error instanceof RetryLater) return retriedLater(error);
        throw error;
      };
      const execute = (admitted: WorkerJob<Tx>): Promise<Execution> =>
        traced(spanOf(admitted), () => this.#execute(admitted).catch(unlessDeferred));
      const execution = await (this.#limited.run(job, execute)?.catch(unlessDeferred) ?? execute(job));
      this.#answer(job, job.work.historyBefore ? await this.workflows.withNextTurn(job.work, execution) : execution);
    } catch (error) {
      this.#fail(job.work, job.stream, job.action.name, error);
      this.activity.leave();
    }
  }

  #fail(
    { workId, transactionId, position, phase }: Work,
    stream: CoordinatorStream,
    action: string,
    error: unknown,
  ): void {
    const { logger } = this.#service.environment;
    const message = shorten(messageOf(error));
    const fields = { transactionId, position, action, error: message };
    const permanent = error instanceof PermanentError;
    if (permanent) logger.error(fields, `a ${phase} failed permanently, and its transaction is stuck`);
    else logger.warn(fields, `a ${phase} failed and will be retried`);
    stream.answer({ workId, kind: 'failed', message, ...(permanent && { permanent }) });
  }

  #answer(job: WorkerJob<Tx>, execution: Execution): void {
    const { work, stream } = job;
    if (execution.kind === 'done') this.lastDone = work.transactionId;
    const unread = execution.kind === 'done' && leftValueUnread(job) && { valueUnread: true };
    stream.answer({ workId: work.workId, ...execution, ...unread });
    this.activity.leave();
  }

  #groupsOf(action: Action<Tx>): ConfirmGroups<Tx> {
    let groups = this.#groups.get(action);
    if (!groups) {
      groups = new ConfirmGroups({
        clock: this.#service.environment.clock,
        executor: this.#executor,
        runAlone: (job) => this.#runAlone(job),
        committed: (job) => this.#answer(job, { kind: 'done' }),
        putBack: (job) => this.#answer(job, this.#putBack()),
        meetsLocks: () => this.#executor.meetsLocks(action),
      });
      this.#groups.set(action, groups);
    }
    return groups;
  }
}

function unknown(kind: 'action' | 'step', { action }: Work): never {
  throw new Error(
    `This instance has no ${kind} ${quote(action)}. If it was renamed, list the old name in formerNames.`,
  );
}
