// A saga's plan, as its initiator sends it. A service checks it to fail early, the coordinator to be safe.
import { checkInteger, invalid, quote } from '../../kit/checks.js';
import { checkName, checkService } from '../checks.js';
import { TercetError } from '../../kit/errors.js';
import {
  HANDLER_NAME_MAX_CHARS,
  HOLD_MAX_MS,
  SAGA_STEPS_MAX,
  SIGNAL_SENDERS_MAX,
  TIMEOUT_MAX_MS,
  WORKFLOW_CALLS_MAX,
} from '../limits.js';

/** How a saga's step, or a subscriber, is retried when it throws. A crash or a lost connection uses up no attempt. */
export interface RetryPolicy {
  /** How many times it may throw before the saga is cancelled, or the message is dead. 1 is no retry. */
  readonly attempts: number;
  /** The wait after the first throw. It doubles with each one, up to `capMs`. Both default to the coordinator's, or the bus's. */
  readonly baseMs?: number;
  readonly capMs?: number;
}

/**
 * What a workflow has besides steps and signals. A `sleep` lasts for `timeoutMs`, and a `record` keeps its input as its
 * result. An `undo` is run only if the run is cancelled after the call before it has confirmed a hold.
 */
export const ROLES = ['function', 'sleep', 'record', 'undo'] as const;

/** What the log keeps of a step, besides where it runs. */
export interface Step {
  readonly name: string;
  /** It starts together with the step before it. */
  readonly withPrevious?: boolean;
  /** It runs nothing, and waits for a signal of its name for up to `timeoutMs`. */
  readonly signal?: boolean;
  readonly timeoutMs?: number;
  /** Who may send the signal, besides the saga's own service. With no list, any service may. */
  readonly signalFrom?: readonly string[];
  readonly retry?: RetryPolicy;
  /** Once it has succeeded, the saga only goes forward. */
  readonly pointOfNoReturn?: boolean;
  readonly role?: (typeof ROLES)[number];
  /** It confirms or cancels the hold that the workflow's call of this number made. */
  readonly settles?: number;
  /** In a workflow, the largest result that it may return. */
  readonly roomBytes?: number;
}

export interface PlannedStep extends Omit<Step, 'roomBytes'> {
  readonly service: string;
  /** The name under which instances of `service` offer its handlers. */
  readonly handler: string;
  /** Absent if any database of the service will do. */
  readonly database?: string;
}

/** Whether it is a step that is sent to a service as soon as it is reached. */
export function runsHandler({ role, signal }: Step): boolean {
  return !role && !signal;
}

/** A workflow's plan is its function alone. */
export function checkPlan(saga: string, steps: readonly PlannedStep[]): void {
  checkName("A saga's name", saga);
  const refuse = (problem: string): TercetError => new TercetError('INVALID_ARGUMENT', `Saga ${saga} ${problem}`);
  if (steps.length === 0) throw refuse('has no steps. Give it at least one.');
  checkInteger(`The number of steps in saga ${saga}`, steps.length, 1, SAGA_STEPS_MAX);
  const names = new Set<string>();
  let passed: string | undefined;
  steps.forEach((step, index) => {
    checkStep(step);
    const { name, pointOfNoReturn, withPrevious, role, settles } = step;
    const isFunction = role === 'function' && steps.length === 1 && !step.signal && !pointOfNoReturn;
    if ((role !== undefined && !isFunction) || settles !== undefined)
      throw refuse(`has a step, ${name}, that only a workflow can make.`);
    if (names.has(name)) throw refuse(`has a duplicate step name, ${quote(name)}. Give each step its own name.`);
    names.add(name);
    if (index === 0 && withPrevious) throw refuse('starts its first step with a previous one, which it lacks.');
    if (!pointOfNoReturn) return;
    if (passed !== undefined) throw refuse(`has two points of no return, ${passed} and ${name}. Keep the first.`);
    // If it succeeded and its neighbour failed, the saga could go neither way.
    if (withPrevious || steps[index + 1]?.withPrevious) {
      throw refuse(`runs its point of no return, ${name}, in parallel with another step. Let it run alone.`);
    }
    passed = name;
  });
}

/** One of a workflow's calls. */
export function checkCall(step: PlannedStep): void {
  const { name, role, signal, timeoutMs, pointOfNoReturn, settles } = step;
  checkStep(step);
  if (role !== undefined && (signal || role === 'function' || !ROLES.includes(role))) {
    throw invalid(`The role of ${name}`, role, 'sleep, record or undo, and left out for a signal');
  }
  if (role === 'sleep') checkInteger('The length of a sleep', timeoutMs, 1, HOLD_MAX_MS);
  if (settles !== undefined) checkInteger(`The call that ${name} settles`, settles, 1, WORKFLOW_CALLS_MAX);
  if (!runsHandler(step) && (pointOfNoReturn || settles !== undefined)) {
    throw invalid(`The point of no return, or what settles a hold,`, name, 'a step that runs');
  }
}

function checkStep({ name, service, handler, signal, role, timeoutMs, signalFrom, retry }: PlannedStep): void {
  checkName("A step's name", name);
  checkService(service);
  if (!signal && role !== 'sleep' && role !== 'record')
    checkName(`The handler of step ${name}`, handler, HANDLER_NAME_MAX_CHARS);
  if (timeoutMs !== undefined && role !== 'sleep') {
    if (!signal) throw invalid(`timeoutMs of step ${name}`, timeoutMs, 'left out, since it waits for no signal');
    checkInteger(`timeoutMs of step ${name}`, timeoutMs, 1, HOLD_MAX_MS);
  }
  if (signalFrom !== undefined) {
    if (!signal) throw invalid(`from of step ${name}`, signalFrom, 'left out, since it waits for no signal');
    checkSenders(`from of step ${name}`, signalFrom);
  }
  if (retry) checkRetry(`step ${name}`, retry);
}

function checkSenders(what: string, services: unknown): void {
  if (!Array.isArray(services)) throw invalid(what, services, "an array of services' names");
  checkInteger(`The number of services in ${what}`, services.length, 0, SIGNAL_SENDERS_MAX);
  for (const service of services) {
    checkName(`Each service in ${what}`, service);
    checkService(service);
  }
}

export function checkRetry(what: string, retry: RetryPolicy): void {
  checkInteger(`retry.attempts of ${what}`, retry.attempts, 1, Number.MAX_SAFE_INTEGER);
  for (const delay of ['baseMs', 'capMs'] as const) {
    if (retry[delay] !== undefined) checkInteger(`retry.${delay} of ${what}`, retry[delay], 1, TIMEOUT_MAX_MS);
  }
}
