import { Activity } from '../../core/activity.js';
import { quote, shorten } from '../../core/checks.js';
import { messageOf } from '../../core/errors.js';
import type { Work } from '../../core/messages.js';
import type { Action, Actions } from '../actions.js';
import type { Stream } from '../connection/stream.js';
import { StepRun } from '../saga/step-run.js';
import type { Steps } from '../saga/steps.js';
import { stepInvocation } from '../saga/values.js';
import type { Service, Storage } from '../service.js';
import { decodeRecord } from '../try-record.js';
import { ConfirmGroups } from './confirm-groups.js';
import { type Execution, Executor } from './executor.js';
import type { Job } from './job.js';

/** The work that an instance holds at once. It bounds memory; the pool bounds how much of it runs. */
export const WORK_CAPACITY = 256;

type Handling<Tx> = Pick<Job<Tx>, 'action' | 'invocation'>;

/** Takes phase two and sagas' steps from the coordinator, and answers only for what has been committed. */
export class Worker<Tx> {
  readonly activity = new Activity();
  /** The transaction of the latest work that was done. */
  lastDone: string | undefined;
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #actions: Actions<Tx>;
  readonly #steps: Steps<Tx>;
  readonly #executor: Executor<Tx>;
  readonly #groups = new Map<Action<Tx>, ConfirmGroups<Tx>>();

  constructor(service: Service<Tx>, storage: Storage<Tx>, actions: Actions<Tx>, steps: Steps<Tx>) {
    this.#service = service;
    this.#storage = storage;
    this.#actions = actions;
    this.#steps = steps;
    this.#executor = new Executor(service, storage);
  }

  take(batch: readonly Work[], stream: Stream): void {
    const { link, environment } = this.#service;
    const receivedMs = environment.clock.monotonicMs();
    const added = new Set<ConfirmGroups<Tx>>();
    for (const work of batch) {
      const { workId, transactionId, position, phase } = work;
      const handling = work.step ? this.#asStep(work) : this.#asAction(work);
      if (!handling) {
        const message = `This instance has no ${work.step ? 'step' : 'action'} ${quote(work.action)}. If it was renamed, list the old name in formerNames.`;
        stream.answer({ workId, kind: 'failed', message });
        continue;
      }
      const { action, invocation } = handling;
      const branch = { logId: link.logId, transactionId, position };
      const job = { work, action, invocation, stream, receivedMs, branch };
      this.activity.enter();
      if (phase === 'confirm' && !action.options.external && action.options.groupConfirms !== false) {
        const groups = this.#groupsOf(action);
        groups.add(job);
        added.add(groups);
      } else {
        void this.#runAlone(job);
      }
    }
    for (const groups of added) groups.startWaiting();
  }

  #asAction({ action: name, payload }: Work): Handling<Tx> | undefined {
    const { codec } = this.#service;
    const action = this.#actions.find(name);
    const invocation: Job<Tx>['invocation'] = (record) => ({
      tried: record && decodeRecord(codec, record),
      args: codec.decode(payload) as unknown[],
    });
    return action && { action, invocation };
  }

  #asStep(work: Work): Handling<Tx> | undefined {
    const action = this.#steps.find(work.action);
    return (
      action && { action, invocation: (record) => stepInvocation(this.#service.codec, work, action.renamed, record) }
    );
  }

  #execute(job: Job<Tx>): Promise<Execution> {
    const { phase } = job.work;
    if (phase === 'confirm' || phase === 'cancel') return this.#executor.runAlone(job);
    return new StepRun(this.#service, this.#storage, job)[phase]();
  }

  async #runAlone(job: Job<Tx>): Promise<void> {
    if (job.stream.closed) return this.activity.leave();
    try {
      this.#answer(job, await this.#execute(job));
    } catch (error) {
      const { workId, transactionId, phase } = job.work;
      const message = shorten(messageOf(error));
      const fields = { transactionId, action: job.action.name, error: message };
      this.#service.environment.logger.warn(fields, `a ${phase} failed and will be retried`);
      job.stream.answer({ workId, kind: 'failed', message });
      this.activity.leave();
    }
  }

  #answer({ work, stream }: Job<Tx>, execution: Execution): void {
    if (execution.kind === 'done') this.lastDone = work.transactionId;
    stream.answer({ workId: work.workId, ...execution });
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
      });
      this.#groups.set(action, groups);
    }
    return groups;
  }
}
