// What an operator can see of schedules, and do to one.
import type {
  ActionResult,
  ScheduleAction,
  ScheduleList,
  ScheduleTrigger,
  ScheduleView,
} from '../../admin-api/contract.js';
import { TercetError } from '../../kit/errors.js';
import { PAGE_MAX } from '../../model/limits.js';
import { nextTickMs, resume, type Schedule } from '../../model/schedule.js';
import type { EngineContext } from '../common/context.js';
import type { Log } from '../store/port.js';
import { requireSwitch } from '../store/require-switch.js';
import type { ScheduleStore } from '../store/schedules.js';
import { scheduleNotFound, type Schedules } from '../transactions/schedules.js';

/** An instance asks at once at each tick, so one that is this late is waiting for something. */
const OVERDUE_MS = 5_000;

type Change = (schedule: Schedule) => Schedule | Promise<Schedule>;

export class OperatorSchedules {
  constructor(
    private readonly context: EngineContext,
    private readonly log: Log,
    private readonly store: ScheduleStore,
    private readonly schedules: Schedules,
  ) {}

  async list(): Promise<ScheduleList> {
    const nowMs = this.context.nowMs();
    const found = (await this.log.checkSwitched()) ? await this.store.list(PAGE_MAX + 1) : [];
    const lastIds = found.flatMap(({ lastRun }) => lastRun?.transactionId ?? []);
    const unfinished = new Set(await this.log.findUnfinished(lastIds));
    const schedules = found.slice(0, PAGE_MAX).map((each): ScheduleView => {
      const { service, name: schedule, timetable, saga, lastRun, skipped, paused } = each;
      const last = lastRun && { tickMs: lastRun.tickMs, transactionId: lastRun.transactionId };
      const nextMs = paused ? undefined : nextTickMs(each, nowMs);
      const isBusy = !timetable.overlap && unfinished.has(lastRun?.transactionId ?? '');
      const waitsFor = (nextMs ?? Infinity) < nowMs - OVERDUE_MS ? (isBusy ? 'lastRun' : 'instance') : undefined;
      return { service, schedule, ...timetable, saga: saga.name, nextMs, waitsFor, lastRun: last, skipped, paused };
    });
    return { nowMs, schedules, truncated: found.length > PAGE_MAX };
  }

  async pause(input: ScheduleAction, actor: string): Promise<ActionResult> {
    const paused = { actor, reason: input.reason, atMs: this.context.nowMs() };
    const changed = await this.#apply(input, (schedule) => (schedule.paused ? schedule : { ...schedule, paused }));
    const message = changed
      ? 'It is paused. Its runs go on, and its ticks get none until it is resumed.'
      : 'It is already paused.';
    return { changed, message };
  }

  async resume(input: ScheduleAction): Promise<ActionResult> {
    const changed = await this.#apply(input, (schedule) => resume(schedule, this.context.nowMs()));
    return { changed, message: changed ? 'It is resumed, from its next tick.' : 'It is not paused.' };
  }

  async trigger(input: ScheduleTrigger): Promise<ActionResult> {
    const nowMs = Math.floor(this.context.nowMs());
    const { tickMs = nowMs } = input;
    if (tickMs > nowMs) {
      throw new TercetError('INVALID_ARGUMENT', 'That time has not come, and its run would take the place of a tick.');
    }
    const claim = { tickMs, transactionId: this.schedules.newRunId(), byOperator: true } as const;
    let runId: string | undefined;
    await this.#apply(input, async (schedule) => {
      const { lastRun } = schedule;
      if (lastRun?.claimedAs === claim.transactionId) runId = lastRun.transactionId;
      if (runId !== undefined) return schedule;
      // If a tick comes between the run's start and this look, it is claimed again, which its key makes harmless.
      if (lastRun?.tickMs === tickMs || !(await this.schedules.isBusy(schedule))) return { ...schedule, claim };
      const message = `Its run ${lastRun?.transactionId} is unfinished, and its runs may not overlap. Wait for that one, or cancel it.`;
      throw new TercetError('CONFLICT', message);
    });
    const changed = runId === claim.transactionId;
    const tick = new Date(tickMs).toISOString();
    return { changed, message: changed ? `Its run for ${tick} is ${runId}.` : `${tick} already has the run ${runId}.` };
  }

  async delete({ service, schedule: name }: ScheduleAction): Promise<ActionResult> {
    const changed = (await this.log.checkSwitched()) && (await this.store.delete({ service, name }));
    const message = changed
      ? 'It is deleted, with any pause. An instance that still declares it will bring it back.'
      : 'There is no such schedule.';
    return { changed, message };
  }

  async #apply({ service, schedule: name }: ScheduleAction, change: Change): Promise<boolean> {
    await requireSwitch(this.log, 'A schedule');
    let changed = false;
    const after = await this.schedules.change({ service, name }, async (schedule) => {
      if (!schedule) throw scheduleNotFound({ service, name });
      const next = await change(schedule);
      changed ||= next !== schedule;
      return next;
    });
    if (after) return changed;
    throw new TercetError(
      'UNAVAILABLE',
      'The schedule kept changing, as when it makes up for missed ticks. Try again.',
    );
  }
}
