// A saga's plan, as its initiator sends it. A service checks it to fail early, the coordinator to be safe.
import { checkInteger, invalid, quote } from '../../kit/checks.js';
import { checkName, checkService } from '../checks.js';
import { TercetError } from '../../kit/errors.js';
import { HANDLER_NAME_MAX_CHARS, HOLD_MAX_MS, SAGA_STEPS_MAX, SIGNAL_SENDERS_MAX, TIMEOUT_MAX_MS } from '../limits.js';

/** How a saga's step, or a subscriber, is retried when it throws. A crash or a lost connection uses up no attempt. */
export interface RetryPolicy {
  /** How many times it may throw before the saga is cancelled, or the message is dead. 1 is no retry. */
  readonly attempts: number;
  /** The wait after the first throw. It doubles with each one, up to `capMs`. Both default to the coordinator's, or the bus's. */
  readonly baseMs?: number;
  readonly capMs?: number;
}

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
}

export interface PlannedStep extends Step {
  readonly service: string;
  /** The name under which instances of `service` offer its handlers. */
  readonly handler: string;
  /** Absent if any database of the service will do. */
  readonly database?: string;
}

export function checkPlan(saga: string, steps: readonly PlannedStep[]): void {
  checkName("A saga's name", saga);
  const refuse = (problem: string): TercetError => new TercetError('INVALID_ARGUMENT', `Saga ${saga} ${problem}`);
  if (steps.length === 0) throw refuse('has no steps. Give it at least one.');
  checkInteger(`The number of steps in saga ${saga}`, steps.length, 1, SAGA_STEPS_MAX);
  const names = new Set<string>();
  let passed: string | undefined;
  steps.forEach((step, index) => {
    checkStep(step);
    const { name, pointOfNoReturn, withPrevious } = step;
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

function checkStep({ name, service, handler, signal, timeoutMs, signalFrom, retry }: PlannedStep): void {
  checkName("A step's name", name);
  checkService(service);
  if (!signal) checkName(`The handler of step ${name}`, handler, HANDLER_NAME_MAX_CHARS);
  if (timeoutMs !== undefined) {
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
