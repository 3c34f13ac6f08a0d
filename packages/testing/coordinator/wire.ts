import { shorten } from '../../kit/checks.js';
import { messageOf, PermanentError, TercetError } from '../../kit/errors.js';
import {
  type CoordinatorFrame,
  type Outcome,
  type ParticipantFrame,
  withoutFeature,
  type Work,
} from '../../model/rpc/index.js';
import type { Channel, Receiver } from '../../model/rpc/transport.js';
import type { FaultTarget } from './faults.js';
import type { Rig } from './rig.js';

/** One instance's stream to the test coordinator. Faults strike confirms, cancels and steps on their way. */
export class Wire implements Channel<ParticipantFrame> {
  readonly #rig: Rig;
  readonly #receiver: Receiver<CoordinatorFrame>;
  readonly #channel: Promise<Channel<ParticipantFrame>>;
  /** Each has what ends it. */
  readonly #unanswered = new Map<number, () => void>();
  readonly #delivered = new Map<number, { work: Work; end(): void }>();
  #service = '';
  #state: 'open' | 'closed' | 'coordinatorGone' = 'open';

  constructor(rig: Rig, receiver: Receiver<CoordinatorFrame>) {
    this.#rig = rig;
    this.#receiver = receiver;
    const closed = (): void => this.#loseCoordinator();
    this.#channel = rig.started.then(() => rig.engine.connect({ frame: (frame) => this.#receive(frame), closed }));
  }

  send(frame: ParticipantFrame): void {
    const { hello, requests } = frame;
    for (const { id, request } of requests) this.#unanswered.set(id, this.#rig.waits.note(request));
    if (this.#state === 'coordinatorGone') return queueMicrotask(() => this.#loseCoordinator());
    this.#forward({ ...frame, outcomes: frame.outcomes.map((outcome) => this.#afterWork(outcome)) });
    if (!hello) return;
    this.#service = hello.service;
    this.#rig.faults.noteOffer(hello);
    this.#rig.clock.defer(() => this.#rig.log.loadQueued());
  }

  close(): void {
    this.#state = 'closed';
    for (const end of this.#unanswered.values()) end();
    for (const each of this.#delivered.values()) each.end();
    void this.#channel.then((channel) => channel.close());
  }

  #receive(frame: CoordinatorFrame): void {
    for (const { id } of frame.answers) {
      this.#unanswered.get(id)?.();
      this.#unanswered.delete(id);
    }
    if (this.#state !== 'closed') this.#receiver.frame({ ...frame, work: frame.work.filter((w) => this.#admit(w)) });
  }

  /** Says whether the work is to be delivered now. */
  #admit(work: Work): boolean {
    const { faults, tasks, timeline, examiner } = this.#rig;
    const { workId, phase, action } = work;
    if (examiner?.hasAbandoned(work.transactionId)) return this.#answer({ workId, kind: 'done' });
    const target = this.#targetOf(work);
    const hold = target && faults.strike('hold', target);
    if (hold) {
      void hold.released.then(() => this.#state === 'open' && this.#receive({ answers: [], work: [work] }));
      return false;
    }
    const error = target && phase !== 'run' && faults.strike('fail', target)?.error;
    if (error) {
      const [message, permanent] = [shorten(messageOf(error)), error instanceof PermanentError];
      return this.#answer({ workId, kind: 'failed', message, permanent });
    }
    timeline.noteActivity();
    const what = `The ${target?.phase ?? phase} of ${action}`;
    this.#delivered.set(workId, { work, end: tasks.begin({ what, kind: 'work' }) });
    return true;
  }

  #afterWork(outcome: Outcome): Outcome {
    const { workId } = outcome;
    const delivered = this.#delivered.get(workId);
    if (!delivered) return outcome;
    this.#delivered.delete(workId);
    delivered.end();
    const target = this.#targetOf(delivered.work);
    const crashed =
      this.#rig.examiner?.diedIn(delivered.work, outcome) ||
      (outcome.kind === 'done' && target && this.#rig.faults.strike('crash', target));
    // What the coordinator records for the work of an instance that has died.
    return crashed ? { workId, kind: 'deferred', delayMs: 0 } : outcome;
  }

  #targetOf({ action, phase, step }: Work): Required<FaultTarget> | undefined {
    if (phase === 'resolve') return undefined;
    return { service: this.#service, action, phase: step && phase === 'cancel' ? 'compensate' : phase };
  }

  #answer(outcome: Outcome): false {
    this.#forward({ requests: [], outcomes: [outcome] });
    return false;
  }

  #forward(frame: ParticipantFrame): void {
    // A write that lingered would wait for a clock that only the test moves.
    void this.#channel.then((channel) => channel.send(withoutFeature(frame, 'provisional')));
  }

  /** The instance is not told, since it would wait to reconnect on a clock that nobody moves any more. */
  #loseCoordinator(): void {
    if (this.#state === 'open') this.#state = 'coordinatorGone';
    const answers = [...this.#unanswered.keys()].map((id) => ({ id, error: stoppedError() }));
    this.#receive({ answers, work: [] });
  }
}

export function stoppedError(): TercetError {
  return new TercetError('INVALID_ARGUMENT', 'This TestCoordinator has been stopped. Make a new one for each test.');
}
