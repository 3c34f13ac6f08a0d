// From what a user writes to a plan for the log, and handlers for this instance.
import { checkInteger, invalid } from '../../kit/checks.js';
import { checkName } from '../../model/checks.js';
import { TercetError } from '../../kit/errors.js';
import { HOLD_MAX_MS, SAGA_STEPS_MAX } from '../../model/limits.js';
import { checkPlan, type PlannedStep, type RetryPolicy } from '../../model/transaction/plan.js';
import { nameAt } from '../../model/versioned-names.js';
import { unpackValues } from '../../protocol/saga-values.js';
import { checkVersioning, namesUpTo, VERSION_OPTIONS } from '../actions/versions.js';
import { LIMIT_OPTIONS, limitsIn } from '../limits/options.js';
import { checkFlag, checkFunction, checkOptionNames, checkRetryNames } from '../options.js';
import { checkSettledTopics, type SettledTopics } from '../scopes/on-settled.js';
import type { Storage } from '../service.js';
import type { Payloads } from '../values/payloads.js';
import { type Implementation, NO_COMPENSATION } from './steps.js';
import type { SagaOptions, StepHandlers } from './types.js';
import { decodeResults } from './values.js';

const HANDLER_FIELDS = ['run', 'compensate', 'external', 'formerNames', ...LIMIT_OPTIONS, ...VERSION_OPTIONS];
const PLAN_FIELDS = ['name', 'pointOfNoReturn'];
const FIELDS = {
  own: [...PLAN_FIELDS, ...HANDLER_FIELDS, 'retry'],
  service: [...PLAN_FIELDS, 'service', 'step', 'version', 'retry', 'formerNames'],
  signal: [...PLAN_FIELDS, 'signal', 'from', 'timeoutMs', 'formerNames'],
};

/** Every field that any kind of step has. */
interface GivenStep<Tx> extends StepHandlers<Tx> {
  name: string;
  service?: string;
  step?: string;
  signal?: boolean;
  from?: readonly string[];
  timeoutMs?: number;
  retry?: RetryPolicy;
  pointOfNoReturn?: boolean;
}

export interface Definition<Tx> {
  readonly name: string;
  /** The present one and the former ones. */
  readonly names: readonly string[];
  readonly timeoutMs: number | undefined;
  readonly onSettled: SettledTopics | undefined;
  /** `own` steps run on the database of the instance that starts the saga. */
  readonly plan: readonly (PlannedStep & { readonly own: boolean })[];
  readonly implementations: readonly Implementation<Tx>[];
  /** What its caller is given, from what the log holds of a confirmed run. */
  readonly readResult: (payloads: Payloads, stored: Uint8Array) => unknown;
}

/** Checks the options that lists and workflows share. */
export function sagaTerms(
  form: 'saga' | 'workflow',
  name: string,
  options: SagaOptions,
  others: readonly string[] = [],
): Pick<Definition<never>, 'name' | 'names' | 'timeoutMs' | 'onSettled'> {
  checkName(`A ${form}'s name`, name);
  const what = `${form} ${name}`;
  checkOptionNames(what, options, ['timeoutMs', 'formerNames', 'onSettled', ...others]);
  const { timeoutMs, onSettled } = options;
  checkSettledTopics(onSettled);
  if (timeoutMs !== undefined) checkInteger(`timeoutMs of ${what}`, timeoutMs, 1, HOLD_MAX_MS);
  return { name, names: [name, ...formerNamesOf(what, options)], timeoutMs, onSettled };
}

export function defineSaga<Tx>(service: string, name: string, stages: unknown, options: SagaOptions): Definition<Tx> {
  const terms = sagaTerms('saga', name, options);
  const { names, timeoutMs } = terms;
  const steps = flatten<Tx>(name, stages);
  const plan = steps.map(({ step, withPrevious }) => planOf(service, name, step, withPrevious));
  checkPlan(name, plan);
  if (timeoutMs === undefined) checkSignalsEnd(name, plan);

  const renamed = new Map<string, string>();
  const implementations: Implementation<Tx>[] = [];
  steps.forEach(({ step }, index) => {
    const what = `step ${step.name} of saga ${name}`;
    const formerNames = formerNamesOf(what, step);
    for (const former of formerNames) {
      if (renamed.has(former) || plan.some((other) => other.name === former)) {
        throw invalid(`A former name of ${what}`, former, 'one that no other step has or had');
      }
      renamed.set(former, step.name);
    }
    if (!plan[index]?.own) return;
    const handlerNames = names.flatMap((saga) => [step.name, ...formerNames].map((each) => `${saga}/${each}`));
    implementations.push(implement(what, step.name, step, handlerNames, renamed));
  });
  const readResult = (payloads: Payloads, stored: Uint8Array): unknown =>
    decodeResults(payloads, unpackValues(stored).results, renamed);
  return { ...terms, plan, implementations, readResult };
}

/** The plan as this instance sends it. */
export function planOn<Tx>(storage: Storage<Tx> | undefined, { plan }: Definition<Tx>): PlannedStep[] {
  return plan.map(({ own, ...step }) => (own ? { ...step, database: storage?.identity } : step));
}

/** A step that any saga may name. */
export function defineStep<Tx>(name: string, handlers: StepHandlers<Tx>): Implementation<Tx> {
  checkName("A step's name", name);
  const what = `step ${name}`;
  checkOptionNames(what, handlers, HANDLER_FIELDS);
  const names = [name, ...formerNamesOf(what, handlers)];
  checkVersioning(what, names, handlers);
  return implement(what, name, handlers, names, new Map());
}

function flatten<Tx>(saga: string, stages: unknown): { step: GivenStep<Tx>; withPrevious: boolean }[] {
  if (!Array.isArray(stages)) throw invalid(`The steps of saga ${saga}`, stages, 'an array');
  checkInteger(`The number of steps in saga ${saga}`, stages.length, 0, SAGA_STEPS_MAX);
  return Array.from(stages as unknown[]).flatMap((stage) => {
    const members: unknown[] = Array.isArray(stage) ? Array.from(stage) : [stage];
    if (members.length === 0) {
      throw new TercetError('INVALID_ARGUMENT', `Saga ${saga} has a parallel group with no steps. Leave it out.`);
    }
    return members.map((step, place) => {
      if (typeof step !== 'object' || step === null || Array.isArray(step)) {
        throw invalid(`A step of saga ${saga}`, step, 'an object, such as { name, run, compensate }');
      }
      return { step: step as GivenStep<Tx>, withPrevious: place > 0 };
    });
  });
}

function planOf<Tx>(
  ownService: string,
  saga: string,
  given: GivenStep<Tx>,
  withPrevious: boolean,
): Definition<Tx>['plan'][number] {
  const { name, service = ownService, step = name, signal, from, timeoutMs, retry, pointOfNoReturn } = given;
  checkName(`The name of a step of saga ${saga}`, name);
  const what = `step ${name} of saga ${saga}`;
  for (const [flag, value] of Object.entries({ signal, pointOfNoReturn })) checkFlag(`${flag} of ${what}`, value);
  const kind = signal ? 'signal' : given.service === undefined ? 'own' : 'service';
  if (kind === 'service' && LIMIT_OPTIONS.some((option) => option in given)) {
    const message = `The ${what} is run by ${service}, which keeps its limits. Give them to its tercet.step() there.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  checkOptionNames(`The ${what}`, given, FIELDS[kind]);
  checkRetryNames(what, retry);
  checkName(`The step that ${what} names`, step);
  checkVersioning(what, [step, ...formerNamesOf(what, given)], given);
  const handler = nameAt({ own: `${saga}/${name}`, service: step, signal: '' }[kind], given.version);
  const own = kind === 'own';
  return {
    name,
    service,
    handler,
    own,
    withPrevious,
    signal,
    signalFrom: Array.isArray(from) ? Array.from<string>(from) : from,
    timeoutMs,
    retry: retry && { ...retry },
    pointOfNoReturn,
  };
}

/** What the earlier steps did would otherwise stand for ever, because of a signal that was lost. */
function checkSignalsEnd(saga: string, plan: readonly PlannedStep[]): void {
  for (const { name, signal, timeoutMs, pointOfNoReturn } of plan) {
    if (signal && timeoutMs === undefined) {
      const message = `Step ${name} of saga ${saga} would wait for its signal for ever. Give the step or the saga a timeoutMs.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    if (pointOfNoReturn) return;
  }
}

function implement<Tx>(
  what: string,
  name: string,
  handlers: StepHandlers<Tx>,
  names: readonly string[],
  renamed: ReadonlyMap<string, string>,
): Implementation<Tx> {
  const { run, compensate, external, version, upgrade } = handlers;
  const handlerNames = names.flatMap((each) => namesUpTo(each, version));
  checkFunction(`The run handler of ${what}`, run);
  if (compensate !== undefined) checkFunction(`The compensate handler of ${what}`, compensate);
  checkFlag(`external of ${what}`, external);
  const asAction = { try: run.bind(handlers), cancel: compensate?.bind(handlers) ?? NO_COMPENSATION };
  const options = { external, version, upgrade, ...limitsIn(what, handlers) } as Implementation<Tx>['options'];
  return { name, handlerNames, renamed, handlers: asAction as Implementation<Tx>['handlers'], options };
}

function formerNamesOf(what: string, { formerNames = [] }: { formerNames?: readonly string[] }): readonly string[] {
  const isList: boolean = Array.isArray(formerNames);
  if (!isList) throw invalid(`formerNames of ${what}`, formerNames, 'an array');
  for (const name of formerNames) checkName(`A former name of ${what}`, name);
  return formerNames;
}
