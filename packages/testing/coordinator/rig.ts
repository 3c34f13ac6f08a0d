import { Engine } from '../../coordinator/engine.js';
import type { Settings } from '../../coordinator/settings.js';
import type { Environment, Logger } from '../../kit/environment.js';
import type { Outcome, Work } from '../../model/rpc/index.js';
import { systemEnvironment } from '../../kit/system.js';
import type { LocalRun } from '../../service/database/local-runner.js';
import type { HandlerSetting } from '../../service/actions/handler.js';
import type { StepCall, TestHooks, TryCall } from '../../service/hooks.js';
import { SWEEP_QUEUE } from '../../service/sagas/committed-starts.js';
import type { SqlDialect } from '../../sql/dialect.js';
import { Faults } from './faults.js';
import { ShortWaits } from './short-waits.js';
import { Tasks } from './tasks.js';
import { TestClock } from './test-clock.js';
import { TestLog } from './test-log.js';
import { Timeline } from './timeline.js';

/** The checker's hold on the handlers, while it runs. */
export interface Examiner {
  noteTry(call: TryCall): void;
  aroundHandler: TestHooks['aroundHandler'];
  /** Such a transaction's work is answered as done, and not run. */
  hasAbandoned(transactionId: string): boolean;
  /** Sees each outcome, and says whether it is lost to a crash. */
  diedIn(work: Work, outcome: Outcome): boolean;
  /** Says whether an external step that has just acted is to lose its reply. */
  diedActing?(step: string): boolean;
  /** What workflows have recorded, by place, so that runs can be compared. */
  readonly records?: Map<string, unknown>;
}

/** The inside of a test coordinator: the real engine, and all that stands between it and the services. */
export class Rig implements TestHooks {
  readonly clock = new TestClock();
  readonly tasks = new Tasks();
  readonly faults = new Faults();
  readonly log: TestLog = new TestLog(this.clock, {
    // It may have been purged, or the engine stopped.
    load: (transactionId) => void this.engine.handle({ op: 'show', transactionId }).catch(() => {}),
    written: () => this.timeline.serveWaitingCallers(),
  });
  readonly waits: ShortWaits = new ShortWaits(
    (transactionId) => this.log.statusOf(transactionId) === 'trying',
    () => this.timeline.serveWaitingCallers(),
  );
  readonly timeline: Timeline = new Timeline(this.clock, this.tasks, {
    nextDueMs: () => Math.min(this.log.nextDueMs, this.clock.nextPunctualMs),
    hasWaitingCaller: () => this.engine.ready && this.waits.any,
  });
  readonly engine: Engine;
  readonly started: Promise<void>;
  examiner: Examiner | undefined;

  constructor(settings: Partial<Settings>, logger: Logger | undefined) {
    this.engine = new Engine(this.log, settings, this.environment(logger));
    this.started = this.engine.start();
  }

  environment(given: Logger | undefined): Environment {
    const { random, logger } = systemEnvironment(given);
    // The checker makes handlers fail by the hundred.
    const at = (level: keyof Logger) => (fields: object, message: string) => {
      if (!this.examiner) logger[level](fields, message);
    };
    return { clock: this.clock, random, logger: { info: at('info'), warn: at('warn'), error: at('error') } };
  }

  /** The test's clock stands in for the database's. */
  busDialect(dialect: SqlDialect): SqlDialect {
    const { clock } = this;
    return {
      ...dialect,
      get nowMs() {
        return String(clock.wallMs());
      },
    };
  }

  /** The checker runs a handler thousands of times in no time. */
  keepsLimits(): boolean {
    return !this.examiner;
  }

  async aroundTry<T>(call: TryCall, run: () => Promise<T>): Promise<T> {
    this.examiner?.noteTry(call);
    const { service, action, transactionId } = call;
    const target = { service, action, phase: 'try' } as const;
    for (let hold; (hold = this.faults.strike('hold', target));) {
      await this.tasks.whileTryIsHeld(transactionId, hold.released);
    }
    const failure = this.faults.strike('fail', target);
    if (failure) throw failure.error;
    this.timeline.noteActivity();
    const result = await this.tasks.during({ what: `The try of ${action}`, kind: 'try', transactionId }, run);
    if (!this.faults.strike('crash', target)) return result;
    throw new Error(`The try of ${action} committed, and an injected crash lost its answer.`);
  }

  aroundLocalRun<T>({ queue: { kind, name }, what, transactionId }: LocalRun, body: () => Promise<T>): Promise<T> {
    if (kind === 'subscriber') this.timeline.noteActivity();
    const isSweep = kind === 'upkeep' && name === SWEEP_QUEUE;
    if (transactionId === undefined) return this.tasks.during({ what, kind: 'background', isSweep }, body);
    const isPhaseTwo = kind === 'phaseTwo' || kind === 'locked';
    return this.tasks.during({ what, kind: isPhaseTwo ? 'work' : 'try', transactionId }, body);
  }

  aroundHandler(setting: HandlerSetting<unknown>, body: () => unknown): unknown {
    return this.examiner ? this.examiner.aroundHandler(setting, body) : body();
  }

  aroundRecord(place: string, make: () => unknown): unknown {
    const records = this.examiner?.records;
    if (!records) return make();
    if (!records.has(place)) records.set(place, make());
    return records.get(place);
  }

  /** Faults strike a run from inside, since what its error means depends on the error and on the step's earlier runs. */
  async aroundStep({ service, step, isExternal }: StepCall, body: () => unknown): Promise<unknown> {
    const target = { service, action: step, phase: 'run' } as const;
    const failure = this.faults.strike('fail', target);
    if (failure) throw failure.error;
    const result = await body();
    if (!(isExternal && this.examiner?.diedActing?.(step)) && !this.faults.strike('loseReply', target)) return result;
    throw Object.assign(new Error('an injected lost reply'), { code: 'ECONNRESET' });
  }
}
