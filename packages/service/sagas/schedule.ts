// One schedule in one instance. It only asks: the coordinator decides by the log's clock which ticks are due.
import { BackgroundJob } from '../../kit/background-job.js';
import { checkTimetable, type Timetable } from '../../model/timetable.js';
import { checkFlag, checkOptionNames } from '../options.js';
import { onSettledOf } from '../scopes/on-settled.js';
import type { Service, Storage } from '../service.js';
import { type Definition, planOn } from './definition.js';

/** A saga with `onSettled` needs the bus, which is started just after Tercet. */
const BUS_START_MS = 1_000;

/** When `tercet.schedule` starts its runs. */
export interface ScheduleOptions {
  /** Minute, hour, day of the month, month and day of the week, as in `'0 2 * * *'`. With six fields, seconds come first. */
  cron: string;
  /** A name such as `'Europe/Berlin'`. Default `'UTC'`, whatever the machine's own. */
  timeZone?: string;
  /** Which late ticks still get a run, as after an outage: `'all'`, the default, the `'latest'`, or with `'skip'` none that is a minute late. */
  missed?: 'all' | 'latest' | 'skip';
  /** With `false` a tick waits until the run before it has ended, and `missed` applies if that makes it late. Default true. */
  overlap?: boolean;
}

export class ScheduleKeeper<Tx> {
  readonly #job: BackgroundJob;
  readonly #firstWaitMs: number;

  constructor(
    service: Service<Tx>,
    storage: Storage<Tx> | undefined,
    schedule: string,
    options: ScheduleOptions,
    definition: Definition<Tx>,
  ) {
    checkOptionNames('tercet.schedule()', options, ['cron', 'timeZone', 'missed', 'overlap']);
    const { cron, timeZone = 'UTC', missed = 'all', overlap = true } = options;
    const timetable: Timetable = { cron, timeZone, missed, overlap };
    checkFlag('overlap', overlap);
    checkTimetable(schedule, timetable);
    const { name, timeoutMs, onSettled } = definition;
    let awaitedMs: number | undefined;
    const ask = async (): Promise<number> => {
      const saga = { name, steps: planOn(storage, definition), timeoutMs, onSettled: onSettledOf(service, onSettled) };
      const reply = await service.link.request({
        op: 'schedule',
        service: service.name,
        schedule,
        ...timetable,
        ...saga,
        awaitedMs,
      });
      awaitedMs = reply.tickMs;
      return reply.waitMs;
    };
    this.#job = new BackgroundJob(`keep the schedule ${schedule}`, service.environment, ask);
    this.#firstWaitMs = onSettled ? BUS_START_MS : 0;
  }

  start(): void {
    this.#job.start(this.#firstWaitMs, 'punctual');
  }

  stop(): Promise<void> {
    return this.#job.stop();
  }
}
