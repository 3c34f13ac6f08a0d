import { checkInteger, invalid } from '../../kit/checks.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { HOLD_MAX_MS } from '../../model/limits.js';
import type { Outcome, Work } from '../../model/rpc/index.js';
import { internalsOf } from '../../service/internals.js';
import { checkFunction, checkOptionNames } from '../../service/options.js';
import type { Saga } from '../../service/sagas/types.js';
import type { Examiner } from '../coordinator/rig.js';
import { TestCoordinator } from '../coordinator/test-coordinator.js';
import { CheckFailure } from './failure.js';
import { type Instance, Instances } from './instances.js';
import { differences, type Snapshot, snapshotOf } from './snapshot.js';

const TRANSACTION_ID = /\b[0-9a-f]{36}\b/g;

/** One instance of the service whose workflow is checked. */
export interface WorkflowUnderCheck<Input> extends Instance {
  /** What `tercet.workflow` or `tercet.saga` returned. */
  workflow: Saga<Input, unknown>;
}

/** What `checkWorkflow` checks. */
export interface WorkflowCheckOptions<Input> {
  /** Makes an instance of the service on `coordinator`, as a new process would. It is called twice, for one database. */
  start: (coordinator: TestCoordinator) => WorkflowUnderCheck<Input> | Promise<WorkflowUnderCheck<Input>>;
  input: NoInfer<Input>;
  /** Values by name. Each is sent as soon as the run has started. Any other wait lasts until its timeout. */
  signals?: Readonly<Record<string, unknown>>;
  /** Puts your tables and fakes in the starting state. It is called before every run. */
  reset: () => unknown;
  /** Reads all that matters to the business, in a fixed order, and without generated ids or times. */
  state: () => unknown;
  /** One that other services are on already. By default the check has its own. */
  coordinator?: TestCoordinator;
  /** A workflow with more places to crash at is refused, since each takes a run. Default 500. */
  crashesMax?: number;
}

/** What a check of a workflow that passed has done. */
export interface WorkflowCheckReport {
  /** How many runs had a crash, each at another place. */
  readonly crashes: number;
  /** How every run ended. */
  readonly status: 'confirmed' | 'cancelled';
}

/** Counts the places at which a run can crash, and crashes at one of them. */
class Crasher implements Examiner {
  readonly places: string[] = [];
  constructor(
    private readonly place: number,
    readonly records: Map<string, unknown>,
    private readonly onCrash: () => void,
  ) {}

  noteTry(): void {}
  aroundHandler: Examiner['aroundHandler'] = (_setting, body) => body();
  hasAbandoned = (): boolean => false;

  diedIn({ history, step, action, phase }: Work, { kind }: Outcome): boolean {
    const what = history ? `the function's turn at event ${history.total}` : `the ${phase} of ${step?.name ?? action}`;
    return kind !== 'deferred' && this.#reaches(`after ${what}, before the coordinator heard`);
  }

  diedActing(step: string): boolean {
    return this.#reaches(`after the external step ${step} acted, before that was recorded`);
  }

  #reaches(place: string): boolean {
    if (this.places.push(place) - 1 !== this.place) return false;
    this.onCrash();
    return true;
  }
}

/**
 * Runs a workflow or a saga to its end, skipping its waits, and then again for each place at which it can crash. After the
 * crash another instance takes over. Every run must end as the first did, and leave the same state.
 *
 * @throws `CheckFailure`, naming the crash and what differs, or if a run is flagged stuck or waits for ever.
 * `INVALID_ARGUMENT` for a bad option. An error from your `start`, `reset` or `state` is passed on.
 * @example
 * await checkWorkflow({
 *   start(coordinator) {
 *     const tercet = new Tercet({ service: 'shop', coordinator, db });
 *     return { tercet, workflow: definePayout(tercet) };
 *   },
 *   input: order,
 *   signals: { 'approval:s2': true },
 *   reset: () => db('account').update({ balance: 0 }),
 *   state: () => db('account').orderBy('id'),
 * });
 */
export async function checkWorkflow<Input>(options: WorkflowCheckOptions<Input>): Promise<WorkflowCheckReport> {
  checkOptionNames('checkWorkflow()', options, [
    'start',
    'input',
    'signals',
    'reset',
    'state',
    'coordinator',
    'crashesMax',
  ]);
  for (const name of ['start', 'reset', 'state'] as const) checkFunction(name, options[name]);
  const { crashesMax = 500, signals = {} } = options;
  checkInteger('crashesMax', crashesMax, 1, Number.MAX_SAFE_INTEGER);
  if (typeof signals !== 'object' || signals === null) throw invalid('signals', signals, 'values by name');
  return Instances.during('workflow', options, async (instances, coordinator) => {
    const [second, first] = [await instances.add(), await instances.add()];
    const records = new Map<string, unknown>();
    const run = async (place: number): Promise<Ending & { places: string[] }> => {
      const crasher = (coordinator.testHooks.examiner = new Crasher(place, records, () => {
        internalsOf(first.tercet).lifecycle.workflows?.forgetAll();
        instances.giveWorkTo((each) => each === second.tercet);
      }));
      instances.giveWorkTo((each) => each === first.tercet);
      await options.reset();
      const when = (): string => (place < 0 ? 'With no crash' : `With a crash ${crasher.places[place]}`);
      return { ...(await runToItsEnd(first, coordinator, options, when)), places: crasher.places };
    };
    const expected = await run(-1);
    const crashes = expected.places.length;
    if (crashes === 0) {
      throw new CheckFailure('nothing-checked', [], `The run had no step to crash at: ${expected.snapshot.text}`);
    }
    if (crashes > crashesMax) {
      const message = `The run has ${crashes} places to crash at, and crashesMax is ${crashesMax}. Give it a smaller input, or raise that.`;
      throw new TercetError('LIMIT_EXCEEDED', message);
    }
    for (let place = 0; place < crashes; place++) {
      const { snapshot, places } = await run(place);
      const found = differences(expected.snapshot, snapshot);
      if (found.length === 0) continue;
      const advice =
        'Give an outside system tercet.branch.idempotencyKey, keep nothing in memory between steps, and make times and random values with flow.record().';
      const lines = [`With a crash ${places[place]}, the run does not end as it does with none.`, ...found, advice];
      throw new CheckFailure('rerun-has-effect', places.slice(0, place + 1), lines.join('\n'));
    }
    return { crashes, status: expected.status };
  });
}

interface Ending {
  readonly status: WorkflowCheckReport['status'];
  readonly snapshot: Snapshot;
}

async function runToItsEnd<Input>(
  { tercet, workflow }: WorkflowUnderCheck<Input>,
  coordinator: TestCoordinator,
  { input, signals = {}, state }: WorkflowCheckOptions<Input>,
  when: () => string,
): Promise<Ending> {
  const { log, clock } = coordinator.testHooks;
  const { transactionId } = await workflow.start(input);
  for (const [name, value] of Object.entries(signals)) {
    await tercet.signal(transactionId, name, value).catch((error: unknown) => {
      if (!(error instanceof TercetError) || error.code !== 'TRANSACTION_CANCELLED') throw error;
    });
  }
  for (await coordinator.settle(); log.statusOf(transactionId) !== undefined;) {
    const { stuck, steps = [] } = (await tercet.status(transactionId)) ?? {};
    const waitMs = log.nextDueOf(transactionId) - clock.monotonicMs();
    if (stuck || waitMs > HOLD_MAX_MS) {
      const causes = steps.map(
        ({ name, waitsFor, lastError }) => `${name}: ${lastError ?? `waits for its ${waitsFor}`}`,
      );
      const problem = stuck ? 'is flagged stuck' : 'waits for ever. Give its signal in signals';
      throw new CheckFailure('handler-hangs', [], [`${when()}, the run ${problem}.`, ...causes].join('\n'));
    }
    await coordinator.advance(Math.max(Math.ceil(waitMs), 1));
  }
  const outcome = await workflow.result(transactionId).then(
    (result) => ({ status: 'confirmed', result }) as const,
    (error: unknown) => ({ status: 'cancelled', error: messageOf(error) }) as const,
  );
  const snapshot = snapshotOf({ run: outcome, business: await state() }, (text) =>
    text.replace(TRANSACTION_ID, '<id>'),
  );
  return { status: outcome.status, snapshot };
}
