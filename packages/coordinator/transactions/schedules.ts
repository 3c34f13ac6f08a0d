// Starts the runs of schedules. It has no timer: the instances that declare a schedule ask at each of its ticks, so one
// that no program declares any more starts nothing.
import { quote } from '../../kit/checks.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { Codec } from '../../model/codec/codec.js';
import { newIdentity, newTransactionId, timeOfId } from '../../model/ids.js';
import type { Replies, ScheduleRequest, StartSagaRequest } from '../../model/rpc/index.js';
import { advance, declare, keyOfTick, nextTickMs, type Schedule } from '../../model/schedule.js';
import type { EngineContext } from '../common/context.js';
import type { Log } from '../store/port.js';
import { requireSwitch } from '../store/require-switch.js';
import type { ScheduleRef, ScheduleStore } from '../store/schedules.js';

/** Keeps one request short when many ticks are owed. The instance asks again at once. */
const ROUNDS_MAX = 100;

/** An instance's timer does not follow a change of the log's clock, so it asks at least this often. */
const WAIT_MAX_MS = 60 * 60_000;

/** A tick that waits for the run before it looks again after a tenth of the time that it has waited, within these. */
const BUSY_WAIT = { minMs: 250, maxMs: 60_000, share: 0.1 };

/** Resolves to the id of the new run, or of the holder of its key. */
export type StartRun = (request: StartSagaRequest) => Promise<string>;

export type ScheduleChange = (schedule: Schedule | undefined) => Schedule | Promise<Schedule>;

export class Schedules {
  readonly #context: EngineContext;
  readonly #log: Log;
  readonly #store: ScheduleStore;
  readonly #start: StartRun;
  readonly #codec = new Codec();

  constructor(context: EngineContext, log: Log, store: ScheduleStore, start: StartRun) {
    this.#context = context;
    this.#log = log;
    this.#store = store;
    this.#start = start;
  }

  async keep(request: ScheduleRequest): Promise<Replies['schedule']> {
    await requireSwitch(this.#log, 'A schedule');
    const { nowMs } = this.#context;
    let checkedMs = 0;
    const schedule = await this.change({ service: request.service, name: request.schedule }, async (stored) => {
      const declared = declare(stored, request, nowMs());
      const mayStart = !(await this.isBusy(declared));
      return advance(declared, (checkedMs = nowMs()), mayStart, this.newRunId());
    });
    if (!schedule) return { waitMs: 0, tickMs: request.awaitedMs };
    const tickMs = nextTickMs(schedule, checkedMs);
    if (tickMs === undefined) return { waitMs: WAIT_MAX_MS };
    const { minMs, maxMs, share } = BUSY_WAIT;
    const waitMs =
      tickMs > checkedMs ? tickMs - nowMs() : Math.min(Math.max((checkedMs - tickMs) * share, minMs), maxMs);
    return { waitMs: Math.ceil(Math.min(Math.max(waitMs, 0), WAIT_MAX_MS)), tickMs };
  }

  /**
   * Makes the change until it has nothing more to do, and starts each run that is claimed on the way. Resolves to the
   * schedule as it then is, or to undefined if there is more to do.
   */
  async change(ref: ScheduleRef, change: ScheduleChange): Promise<Schedule | undefined> {
    const { logger, random } = this.#context.environment;
    for (let round = 0; round < ROUNDS_MAX; round++) {
      const stored = await this.#store.read(ref);
      const before = stored?.schedule;
      const schedule = await (before?.claim ? this.#startClaimed(before, before.claim) : change(before));
      if (schedule === before) return schedule;
      const isWritten = await this.#store.write({ schedule, version: newIdentity(random) }, stored?.version);
      if (isWritten && schedule.skipped && schedule.skipped !== before?.skipped) {
        const [from, to] = [schedule.skipped.fromMs, schedule.skipped.toMs].map((ms) => new Date(ms).toISOString());
        logger.warn({ service: ref.service, schedule: ref.name, from, to }, "a schedule's ticks were skipped");
      }
    }
    return undefined;
  }

  /** Whether its next run must wait for its last. */
  async isBusy({ timetable, lastRun }: Schedule): Promise<boolean> {
    return !timetable.overlap && !!lastRun && (await this.#log.findUnfinished([lastRun.transactionId])).length > 0;
  }

  /** It begins with the log's time, from which a claim's age is read. */
  newRunId(): string {
    const { environment, nowMs } = this.#context;
    return newTransactionId({ clock: { wallMs: nowMs }, random: environment.random });
  }

  async #startClaimed(schedule: Schedule, claim: NonNullable<Schedule['claim']>): Promise<Schedule> {
    const { tickMs, transactionId, byOperator } = claim;
    const request: StartSagaRequest = {
      ...schedule.saga,
      op: 'startSaga',
      service: schedule.service,
      transactionId,
      input: this.#codec.encode(new Date(tickMs), `the input of schedule ${quote(schedule.name)}`),
      key: keyOfTick(schedule.name, tickMs),
      retryCancelled: byOperator,
      waitMs: 0,
      waitedMs: Math.max(Math.floor(this.#context.nowMs() - timeOfId(transactionId)), 0),
    };
    const startedId = await this.#start(request).catch((error: unknown) => {
      if (!hasCode(error, 'CONFLICT') || !error.transactionId) throw error;
      // A program may have run this tick itself, under its key.
      if (error.transactionId !== transactionId) return error.transactionId;
      return this.#start({ ...request, key: undefined, refusal: error.message });
    });
    return { ...schedule, claim: undefined, lastRun: { tickMs, transactionId: startedId, claimedAs: transactionId } };
  }
}

export function scheduleNotFound({ service, name }: ScheduleRef): TercetError {
  const message = `The log has no schedule ${quote(name)} of ${quote(service)}. "tercet schedule list" shows those that it has.`;
  return new TercetError('NOT_FOUND', message);
}
