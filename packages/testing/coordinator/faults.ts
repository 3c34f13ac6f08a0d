import { checkInteger, invalid, quote } from '../../kit/checks.js';
import { checkName } from '../../model/checks.js';
import { TercetError } from '../../kit/errors.js';
import type { Hello } from '../../model/rpc/index.js';
import { NOTICE_ACTION } from '../../model/transaction/model.js';
import { withoutVersion } from '../../model/versioned-names.js';
import { checkOptionNames } from '../../service/options.js';
import { deferred } from '../deferred.js';

/** The handler that a fault strikes. */
export interface FaultTarget {
  /**
   * The name of an action, which for `@Tcc` is by default the try method's, or of a saga's step. `'onSettled'`, with the
   * phase `confirm` or `cancel`, is the publishing of that option's message.
   */
  action: string;
  /** `run` and `compensate` are a step's. */
  phase: 'try' | 'confirm' | 'cancel' | 'run' | 'compensate';
  /** By default, any service that has the action. */
  service?: string;
}

/** A fault that has been set. */
export interface Fault {
  /** How often it has struck. */
  readonly hits: number;
  /** Ends it, and lets go on what it holds. */
  release(): void;
}

/** A fault that keeps handlers waiting. */
export interface Hold extends Fault {
  /** Resolves once it holds something. */
  readonly reached: Promise<void>;
}

export type Effect =
  | { readonly kind: 'fail'; readonly error: Error }
  | { readonly kind: 'crash' }
  | { readonly kind: 'loseReply' }
  | { readonly kind: 'hold'; readonly released: Promise<void> };

interface Rule {
  readonly target: FaultTarget;
  readonly effect: Effect;
  strike(): void;
  release(): void;
}

const STEP_PHASES: readonly unknown[] = ['run', 'compensate'];
const PHASES: readonly unknown[] = ['try', 'confirm', 'cancel', ...STEP_PHASES];

/** The faults that are set, in the order in which they strike. */
export class Faults {
  readonly #rules = new Set<Rule>();
  readonly #offered: { service: string; name: string; isStep: boolean }[] = [];

  noteOffer({ service, actions, steps = [], hasOutbox }: Hello): void {
    const add = (name: string, isStep: boolean): void => {
      const isKnown = this.#offered.some(
        (old) => old.service === service && old.name === name && old.isStep === isStep,
      );
      if (!isKnown) this.#offered.push({ service, name, isStep });
    };
    for (const name of actions) add(name, false);
    for (const name of steps) add(name, true);
    if (hasOutbox) add(NOTICE_ACTION, false);
  }

  add(target: FaultTarget, effect: Effect, times: number, onRelease = (): void => {}): Hold {
    this.#check(target);
    if (times !== Infinity) checkInteger('times', times, 1, Number.MAX_SAFE_INTEGER);
    const reached = deferred();
    const release = (): void => {
      this.#rules.delete(rule);
      onRelease();
    };
    const fault = { hits: 0, release, reached: reached.promise };
    const strike = (): void => {
      if (++fault.hits >= times) release();
      reached.resolve();
    };
    const rule = { target: { ...target }, effect, strike, release };
    this.#rules.add(rule);
    return fault;
  }

  /** Counts a hit on the first fault of this kind that matches, if any does. */
  strike<Kind extends Effect['kind']>(kind: Kind, at: Required<FaultTarget>): (Effect & { kind: Kind }) | undefined {
    for (const rule of this.#rules) {
      const { action, phase, service = at.service } = rule.target;
      if (rule.effect.kind !== kind || phase !== at.phase || service !== at.service) continue;
      if (!isNamed(action, at.action, STEP_PHASES.includes(phase))) continue;
      rule.strike();
      return rule.effect as Effect & { kind: Kind };
    }
    return undefined;
  }

  releaseAll(): void {
    for (const rule of this.#rules) rule.release();
  }

  /** A fault that can never strike would make its test prove nothing. */
  #check(target: FaultTarget): void {
    checkOptionNames("A fault's target", target, ['action', 'phase', 'service']);
    const { action, phase, service } = target;
    checkName("A fault's action", action);
    if (!PHASES.includes(phase)) throw invalid("A fault's phase", phase, `one of ${PHASES.join(', ')}`);
    const isStep = STEP_PHASES.includes(phase);
    const known = this.#offered.filter((each) => each.isStep === isStep && each.service === (service ?? each.service));
    if (known.some(({ name }) => isNamed(action, name, isStep))) return;
    const who = service === undefined ? 'No service' : `No service named ${quote(service)}`;
    const others = known.length > 0 ? `There are ${known.map(({ name }) => quote(name)).join(', ')}. ` : '';
    const message = `${who} has offered ${isStep ? 'a step' : 'an action'} ${quote(action)}. ${others}Set faults after tercet.start(), with try, confirm or cancel for an action and run or compensate for a step.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
}

/** A saga's own step is offered as `saga/step`. A bare name stands for every version. */
function isNamed(given: string, offered: string, isStep: boolean): boolean {
  return [offered, withoutVersion(offered)].some((name) => name === given || (isStep && name.endsWith(`/${given}`)));
}
