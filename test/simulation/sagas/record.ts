// What the oracle knows of one run of a saga.
import type { StepWork } from '../coverage.js';
import type { SagaPlan, StepPlan } from './plan.js';

/** The parts of a saga's log record that the guarantees speak of. */
export interface LoggedSaga {
  readonly id: string;
  readonly status: string;
  readonly createdMs: number;
  readonly saga: { readonly name: string; readonly doubt?: object };
  readonly reason?: { readonly kind: string; readonly action?: string; readonly message: string };
  readonly branches: readonly { readonly result?: string }[];
  readonly work: readonly {
    readonly branch: number;
    readonly phase: string;
    readonly sentMs?: number;
    readonly failures?: number;
    readonly done?: true;
    readonly stuck?: true;
    readonly outcomeUnknown?: true;
  }[];
}

/** One run of a step's or a compensation's handler. */
export interface StepEffect {
  readonly phase: 'step' | 'compensation';
  readonly transactionId: string;
  readonly step: StepPlan;
  readonly database: string;
  readonly idempotencyKey: string;
  readonly input: unknown;
  readonly results: Readonly<Record<string, unknown>>;
  /** What a step returns. */
  readonly result: string | undefined;
}

export class StepRecord {
  /** What its result may be: that of each run that took effect, or each signal that was sent in time to be the first. */
  results: unknown[] = [];
  /** Someone has been shown its result, or a signal was acknowledged, so no later one may take its place. */
  isResultFixed = false;
  /** The first handler of it that started. */
  first: StepEffect | undefined;
  /** How often the application itself threw. */
  throws = 0;
  compensationThrows = 0;
  /** How many of its plan's mishaps have struck. */
  mishaps = 0;
  /** The runs that acted, less those that then refused, which is the application's word that they did not. */
  unretracted = 0;
  /** A PermanentError or an operator has said that it did not happen. */
  isDenied = false;
  /** An operator has said that it did. The log then has no result for it, though its barrier may. */
  isResolvedByHand = false;
  acted = false;
  /** It has an effect that is still to be undone if the saga is cancelled. */
  stands = false;
  compensated = false;
  /** When the log first had work for it, in simulated time. */
  reachedMs: number | undefined;

  constructor(readonly plan: StepPlan) {}
}

export class SagaRecord {
  readonly steps: readonly StepRecord[];
  /** The input that its first handler was given. */
  input: unknown;
  cancelAsked = false;
  purged = false;

  constructor(
    readonly plan: SagaPlan,
    public logged: LoggedSaga,
  ) {
    this.steps = plan.steps.map((step) => new StepRecord(step));
  }

  get cancels(): boolean {
    return this.logged.status.startsWith('cancel');
  }

  get confirms(): boolean {
    return this.logged.status.startsWith('confirm');
  }

  get isFinished(): boolean {
    return this.logged.status.endsWith('ed');
  }

  step({ index }: StepPlan): StepRecord {
    return this.steps[index] as StepRecord;
  }

  before({ stage }: StepPlan): StepRecord[] {
    return this.steps.filter(({ plan }) => plan.stage < stage);
  }

  /** Whether the step has taken effect, or its signal is durable and has been reached. */
  hasHappened({ plan, acted, reachedMs }: StepRecord): boolean {
    if (plan.kind !== 'signal') return acted;
    return reachedMs !== undefined && this.logged.branches[plan.index]?.result !== undefined;
  }
}

export function workName(phase: StepEffect['phase'], index: number): StepWork {
  return `${phase} ${index + 1}` as StepWork;
}

/** The steps that the record has as succeeded, and the compensations that it has as done. */
export function outcomesIn({ branches, work }: LoggedSaga): StepWork[] {
  return work.flatMap(({ branch, phase, done, sentMs }) => {
    if (phase === 'cancel') return done && branch >= 0 ? [workName('compensation', branch)] : [];
    return phase === 'run' && sentMs !== undefined && branches[branch]?.result !== undefined
      ? [workName('step', branch)]
      : [];
  });
}
