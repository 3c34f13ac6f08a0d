// The sagas of one run: what each is made of, who starts it, and what the outside world does to it.
import type { Chance } from '../chance.js';
import { STEP_NUMBERS } from '../coverage.js';
import type { Topics } from '../holds.js';
import { someTopics } from '../plan.js';
import type { World } from '../world.js';

/** Outlasts every wait of a run that has no faults. */
const AMPLE_MS = 60_000;

const CROWD = 5;

export type Mishap = 'request lost' | 'reply lost' | 'result unstorable';

export interface StepPlan {
  readonly name: string;
  readonly index: number;
  /** Steps with the same stage run in parallel. */
  readonly stage: number;
  /** An `offered` step goes to any database of `service`, which may be the saga's own. */
  readonly kind: 'own' | 'offered' | 'signal';
  readonly service: number;
  readonly pointOfNoReturn: boolean;
  readonly external: boolean;
  readonly compensates: boolean;
  readonly returnsNothing: boolean;
  /** It catches its database's errors and throws its own. */
  readonly hidesErrors: boolean;
  readonly account: number;
  readonly thinkMs: number;
  readonly attempts: number;
  /** How the first runs of an external step end, which leaves their outcome unknown. */
  readonly mishaps: readonly Mishap[];
  /** Its refusals are permanent for as long as no run has acted. */
  readonly denies: boolean;
  /** How many of its first runs throw after those, and of its first compensations. */
  readonly throws: number;
  readonly compensationThrows: number;
  readonly signalTimeoutMs: number | undefined;
  /** When each signal is sent, from the saga's start. */
  readonly signalsAfterMs: readonly number[];
}

export interface Call {
  readonly startMs: number;
  readonly input: number;
  readonly manner: 'call' | 'start' | 'start, then result';
  readonly retryCancelled: boolean;
  readonly wait: 'decided' | 'settled' | undefined;
  readonly diesAfterMs: number | undefined;
}

export interface SagaPlan {
  readonly name: string;
  readonly service: number;
  readonly steps: readonly StepPlan[];
  readonly timeoutMs: number | undefined;
  readonly key: string | undefined;
  readonly onSettled: Topics | undefined;
  /** Several only with a key. */
  readonly calls: readonly Call[];
  readonly cancelAfterMs: number | undefined;
  /** Nothing in it fails for good by itself. */
  readonly benign: boolean;
}

export function makeSagas(world: World, services: number): SagaPlan[] {
  if (world.hasLimits) return makeCrowd(world, services);
  const count = world.hasSagas ? world.chance.pick([1, 2, 2, 3]) : 0;
  return Array.from({ length: count }, (_, index) => makeSaga(world, `saga${index + 1}`, services));
}

/** Sagas whose first step is one and the same, which the first service offers with limits. */
function makeCrowd(world: World, services: number): SagaPlan[] {
  const external = world.chance.happens(0.4);
  const crowd: SagaPlan[] = [];
  while (crowd.length < CROWD) {
    const saga = makeSaga(world, `saga${crowd.length + 1}`, services);
    const [first, ...rest] = saga.steps;
    if (!first?.compensates || first.external !== external) continue;
    const thinkMs = world.chance.scale(1, 300);
    crowd.push({ ...saga, steps: [{ ...first, kind: 'offered', service: 0, thinkMs }, ...rest] });
  }
  return crowd;
}

function makeSaga({ chance, calm, purges }: World, name: string, services: number): SagaPlan {
  const benign = chance.happens(calm ? 0.5 : 0.15);
  const trouble = (probability: number): boolean => !benign && chance.happens(probability);
  const service = chance.integer(0, services - 1);
  const stages = makeStages(chance);
  const loners = stages.flatMap((stage, index) => (stages.indexOf(stage) === stages.lastIndexOf(stage) ? [index] : []));
  const noReturn = loners.length > 0 && chance.happens(0.35) ? chance.pick(loners) : Infinity;
  // Mostly a late one, so that there is something to compensate.
  const doomed = trouble(0.55) ? Math.max(stages.length - chance.pick([1, 1, 2, 2, 3]), 0) : undefined;
  const timeoutMs = trouble(0.3) ? Math.ceil(chance.scale(3, 1_500)) : undefined;
  // Where purges are tested, work that is stuck waits long for each retry.
  const fewThrows = (): number => (chance.happens(0.2) ? chance.integer(1, purges ? 1 : 3) : 0);

  const steps = stages.map((stage, index): StepPlan => {
    const isSignal = index !== doomed && chance.happens(0.15);
    const kind = isSignal ? 'signal' : chance.pick(['own', 'own', 'offered']);
    const mayCancel = index <= noReturn;
    const throws = index === doomed && mayCancel ? Infinity : fewThrows();
    const outlasts = throws !== Infinity && mayCancel && !trouble(0.2);
    const signals = mayCancel && trouble(0.3) ? 0 : chance.pick([1, 1, 2]);
    const shortTimeoutMs = signals === 0 || trouble(0.4) ? Math.ceil(chance.scale(5, 1_000)) : undefined;
    const external = !isSignal && chance.happens(index === noReturn ? 0.5 : 0.15);
    const mishap = (): Mishap => (trouble(0.4) ? 'request lost' : chance.pick(['reply lost', 'result unstorable']));
    return {
      name: `step${index + 1}`,
      index,
      stage,
      kind,
      service: kind === 'offered' ? chance.integer(0, services - 1) : service,
      pointOfNoReturn: index === noReturn,
      external,
      compensates: !isSignal && chance.happens(0.93),
      returnsNothing: chance.happens(0.15),
      hidesErrors: chance.happens(0.3),
      account: chance.integer(0, calm ? 5 : 7),
      thinkMs: chance.happens(0.3) ? chance.scale(1, calm ? 20 : 300) : 0,
      attempts: outlasts ? throws + 1 : chance.pick([1, 1, 2, 3]),
      mishaps: Array.from({ length: external ? chance.pick([0, 0, 1, purges ? 1 : 2]) : 0 }, mishap),
      denies: external && mayCancel && trouble(0.4),
      throws,
      compensationThrows: fewThrows(),
      signalTimeoutMs: shortTimeoutMs ?? (mayCancel && timeoutMs === undefined ? AMPLE_MS : undefined),
      signalsAfterMs: Array.from({ length: isSignal ? signals : 0 }, () => chance.scale(0.5, 1_500)),
    };
  });

  const key = chance.happens(0.35) ? `${name}-key` : undefined;
  const calls = Array.from({ length: key ? chance.integer(2, 3) : 1 }, (_, repeat): Call => {
    return {
      startMs: repeat > 0 && chance.happens(0.6) ? chance.scale(1, 1_500) : chance.pick([0, 0, 10]),
      input: repeat > 0 && trouble(0.15) ? 1 : 0,
      manner: chance.pick(['call', 'call', 'call', 'start', 'start, then result']),
      retryCancelled: repeat > 0 && chance.happens(0.4),
      wait: chance.pick([undefined, 'decided', 'settled']),
      diesAfterMs: !calm && chance.happens(0.08) ? chance.scale(0.5, 40) : undefined,
    };
  });
  const cancelAfterMs = trouble(noReturn === Infinity ? 0.25 : 0.5) ? chance.scale(1, 150) : undefined;
  const onSettled = someTopics(chance);
  return { name, service, steps: steps.map(withChanceToDeny), timeoutMs, key, onSettled, calls, cancelAfterMs, benign };
}

/** Only a step that has not acted may deny it, and only by throwing. Left to chance, the two would seldom meet. */
function withChanceToDeny(step: StepPlan): StepPlan {
  if (!step.denies) return step;
  return { ...step, mishaps: step.mishaps.map(() => 'request lost'), throws: Math.max(step.throws, 1) };
}

/** The stage of each step. */
function makeStages(chance: Chance): number[] {
  const length = chance.happens(0.6) ? STEP_NUMBERS.length : chance.pick(STEP_NUMBERS);
  let stage = 0;
  return Array.from({ length }, (_, index) => (index > 0 && chance.happens(0.3) ? stage : ++stage));
}
