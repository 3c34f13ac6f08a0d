import { invalid } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { internalsOf } from '../../service/internals.js';
import { checkFunction } from '../../service/options.js';
import { Tercet } from '../../service/tercet.js';
import { TestCoordinator } from '../coordinator/test-coordinator.js';
import type { ServiceUnderCheck } from './types.js';

export type Instance = Omit<ServiceUnderCheck<never>, 'action'>;

/** The field of an instance that holds what is checked. */
type Subject = 'action' | 'workflow';

type Start<Made> = (coordinator: TestCoordinator) => Made | Promise<Made>;

/** The instances of the service that a check has started. Each stands for a process. */
export class Instances<Made extends Instance & Partial<Record<Subject, unknown>>> {
  readonly #subject: Subject;
  readonly #coordinator: TestCoordinator;
  readonly #start: Start<Made>;
  /** Each has what stops it. */
  readonly #started = new Map<Tercet<unknown>, () => unknown>();

  /** Runs one check, on the given coordinator or on one of its own, and stops all that it started. */
  static async during<Made extends Instance, Report>(
    subject: Subject,
    options: { start: Start<Made>; coordinator?: TestCoordinator },
    check: (instances: Instances<Made>, coordinator: TestCoordinator) => Promise<Report>,
  ): Promise<Report> {
    const { coordinator = new TestCoordinator() } = options;
    if (!(coordinator instanceof TestCoordinator))
      throw invalid('coordinator', typeof coordinator, 'a TestCoordinator');
    const rig = coordinator.testHooks;
    if (rig.examiner) {
      throw new TercetError('CONFLICT', 'Another check is running on this coordinator. Await one before the next.');
    }
    const instances = new Instances<Made>(subject, coordinator, options.start);
    try {
      return await check(instances, coordinator);
    } finally {
      rig.examiner = undefined;
      await instances.#stopAll().finally(() => (options.coordinator ? undefined : coordinator.stop()));
    }
  }

  private constructor(subject: Subject, coordinator: TestCoordinator, start: Start<Made>) {
    this.#subject = subject;
    this.#coordinator = coordinator;
    this.#start = start;
  }

  get count(): number {
    return this.#started.size;
  }

  /** Starts one, which from now on is the only one that is given phase two. */
  async add(): Promise<Made> {
    const subject = this.#subject;
    const wrong = (problem: string): TercetError =>
      new TercetError(
        'INVALID_ARGUMENT',
        `The start() of ${subject === 'action' ? 'checkAction' : 'checkWorkflow'} ${problem}`,
      );
    const instance = await this.#start(this.#coordinator);
    const tercet = instance?.tercet;
    if (!(tercet instanceof Tercet)) throw wrong(`must return { tercet, ${subject} }.`);
    const { service, lifecycle } = internalsOf(tercet);
    if (!this.#started.has(tercet)) {
      const wasRunning = lifecycle.state === 'running';
      this.#started.set(tercet, () => {
        if (instance.stop) return instance.stop();
        // One that the test had started itself is the test's to stop.
        return wasRunning ? undefined : tercet.stop();
      });
    }
    checkFunction(`The ${subject} that start() returns`, instance[subject]);
    if (service.hooks !== this.#coordinator.testHooks) {
      throw wrong('made a Tercet on another coordinator. Use the one that it is given, or pass yours as coordinator.');
    }
    await tercet.start();
    const places = [...this.#started.keys()]
      .map((each) => internalsOf(each))
      .map((each) => JSON.stringify([each.service.name, each.storage?.identity]));
    if (new Set(places).size > 1) {
      throw wrong('must give every instance the same service name and database. Open the database outside it.');
    }
    this.giveWorkTo((each) => each === tercet);
    await this.#coordinator.settle();
    return instance;
  }

  async #stopAll(): Promise<void> {
    this.giveWorkTo(() => true);
    for (const stop of this.#started.values()) await stop();
  }

  giveWorkTo(takes: (tercet: Tercet<unknown>) => boolean): void {
    for (const tercet of this.#started.keys()) {
      const { service, lifecycle } = internalsOf(tercet);
      lifecycle.takesWork = takes(tercet);
      service.link.announce();
    }
  }
}
