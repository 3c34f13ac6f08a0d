// One execution of a workflow's function. It is told of its run's history one event at a time, and runs until it can go no
// further after each. So any instance, at any time, sees the same calls made in the same order.
import { shorten } from '../../kit/checks.js';
import { messageOf, PermanentError, TercetError } from '../../kit/errors.js';
import {
  PAYLOAD_MAX_BYTES,
  WORKFLOW_CALLS_MAX,
  WORKFLOW_STEPS_AT_ONCE,
  WORKFLOW_WAITS_AT_ONCE,
} from '../../model/limits.js';
import { bulkOfCall, type Call, type CallEnding, type HistoryEvent, type Turn } from '../../model/rpc/index.js';
import { checkCall, runsHandler } from '../../model/transaction/plan.js';
import type { LoggedReason } from '../../model/transaction/reason.js';
import { decodeValue, encodeValue } from '../sagas/values.js';
import type { Service } from '../service.js';
import { type Asked, describe, differenceBetween } from './call.js';
import { Rejections } from './rejections.js';

const AWAITS_OTHERS =
  'awaits something other than its flow, which a replay could not repeat. Put a query or a request in a step, and wait with flow.sleep().';

/** What a wait whose time is up resolves to. */
export const TIME_IS_UP = Symbol('time is up');

interface OpenCall extends Asked {
  pointOfNoReturn: boolean;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

type Exit =
  { readonly kind: 'returned'; readonly value: unknown } | { readonly kind: 'threw'; readonly error: unknown };

export class Replay<Tx> {
  readonly transactionId: string;
  /** How many events it has been told of. */
  seen = 0;
  /** How many calls it has made. */
  made = 0;
  /** How many calls its history has, of which it may not have heard yet. */
  logged = 0;
  /** The ids of the holds that it has made, and neither confirmed nor cancelled. */
  readonly undecidedHolds = new Set<string>();
  readonly #service: Service<Tx>;
  readonly #name: string;
  /** By number, oldest first. */
  readonly #open = new Map<number, OpenCall>();
  readonly #rejections: Rejections;
  /** A step's error that the function lets through cancels the run in that step's name. */
  readonly #reasons = new WeakMap<object, LoggedReason>();
  #recorded = 0;
  #openSteps = 0;
  #openPointOfNoReturn: OpenCall | undefined;
  #isPastNoReturn = false;
  #isRunning = false;
  #strayed = false;
  #exit: Exit | undefined;

  constructor(service: Service<Tx>, name: string, transactionId: string) {
    this.#service = service;
    this.#name = name;
    this.#rejections = new Rejections(service.context);
    this.transactionId = transactionId;
  }

  async begin(fn: () => unknown): Promise<void> {
    const workflow = { name: this.#name, transactionId: this.transactionId, rejections: this.#rejections };
    const { context } = this.#service;
    const run = async (): Promise<void> => {
      try {
        this.#exit = { kind: 'returned', value: await fn() };
      } catch (error) {
        this.#exit = { kind: 'threw', error };
      }
    };
    // A query would be repeated at every replay, and on SQLite it ends too soon to be noticed as a wait.
    const refuseQuery = (): never => {
      this.#strayed = true;
      throw this.#strayError();
    };
    await this.#runUntilBlocked(() => context.run({ workflow }, () => context.strays.forbidding(refuseQuery, run)));
  }

  /** @throws `PermanentError` if the code has not done what the history says. The replay is then of no more use. */
  async hear({ asked, ended }: HistoryEvent): Promise<void> {
    if (asked) this.#check(asked);
    if (ended) await this.#end(ended);
    this.seen++;
  }

  /** Makes a call. It resolves to the call's result, or to `TIME_IS_UP`. */
  ask(asked: Asked): Promise<unknown> {
    if (!this.#isRunning) return this.#refuseStray(asked);
    const { step } = asked;
    checkCall(step);
    this.#checkRoom(asked);
    return new Promise((resolve, reject) => {
      const call = { ...asked, pointOfNoReturn: step.pointOfNoReturn ?? false, resolve, reject };
      this.#open.set(++this.made, call);
      if (!runsHandler(step)) return;
      this.#openSteps++;
      if (call.pointOfNoReturn) this.#openPointOfNoReturn = call;
    });
  }

  /** The `fn` of a transaction that has not ended. */
  bodyOf(call: number): (() => unknown) | undefined {
    return this.#open.get(call)?.body;
  }

  /** What to tell the coordinator, once it has heard the whole history. */
  turn(): Turn {
    const { seen } = this;
    // An error that the function never looked at must not let the run end well.
    const unhandled = this.#exit?.kind === 'returned' && this.#rejections.unhandled;
    const exit: Exit | undefined = unhandled ? { kind: 'threw', ...unhandled } : this.#exit;
    if (!this.#strayed) {
      if (exit?.kind === 'threw') return { seen, calls: [], thrown: this.#reasonFor(exit.error) };
      if (exit && this.#openSteps === 0) return { seen, calls: [], ...this.#ending(exit.value) };
      if ([...this.#open.values()].some(({ step }) => step.role !== 'undo')) return { seen, calls: this.#newCalls() };
    }
    const error = this.#strayError();
    // With nothing done there is nothing to resume, and its caller is better told.
    if (this.#recorded > 0) throw error;
    return { seen, calls: [], thrown: this.#reasonFor(error) };
  }

  #strayError(): PermanentError {
    return new PermanentError(`Workflow ${this.#name} ${AWAITS_OTHERS}`);
  }

  /** A tick that a microtask asks for comes after all the others, and before any timer or I/O. */
  async #runUntilBlocked(wake: () => unknown): Promise<void> {
    this.#isRunning = true;
    const stopWatching = this.#rejections.watch();
    wake();
    await Promise.resolve();
    await new Promise((resolve) => process.nextTick(() => resolve(stopWatching())));
    this.#isRunning = false;
  }

  #check(recorded: Call): void {
    const call = this.#open.get(++this.#recorded);
    const difference = call
      ? differenceBetween(this.#service, call, recorded)
      : `its history has ${describe(recorded.step)}, but the code ${this.#insteadOfAsking()}`;
    if (!call || difference !== undefined) {
      throw new PermanentError(
        `Workflow ${this.#name} has changed: at call ${this.#recorded} ${difference}. Nothing was done, and the run goes on once the code matches.`,
      );
    }
    call.pointOfNoReturn = recorded.step.pointOfNoReturn ?? false;
    if (call.step.role === 'undo') this.#open.delete(this.#recorded);
  }

  #insteadOfAsking(): string {
    if (this.#exit) return this.#exit.kind === 'threw' ? `throws: ${messageOf(this.#exit.error)}` : 'returns';
    return this.#open.size > 0 ? 'still waits for an earlier call' : AWAITS_OTHERS.slice(0, AWAITS_OTHERS.indexOf(','));
  }

  async #end({ call: number, result, failure }: CallEnding): Promise<void> {
    const call = this.#open.get(number);
    if (!call) return;
    // Decoded first: a missing key or class is this instance's trouble, and the function must not hear of it.
    const value = result ? decodeValue(this.#service.payloads, result) : TIME_IS_UP;
    this.#open.delete(number);
    if (runsHandler(call.step)) this.#openSteps--;
    if (call === this.#openPointOfNoReturn) this.#openPointOfNoReturn = undefined;
    if (!failure) {
      this.#isPastNoReturn ||= call.pointOfNoReturn;
      return this.#runUntilBlocked(() => call.resolve(value));
    }
    const error = this.#errorFor(failure);
    await this.#runUntilBlocked(() => call.reject(error));
  }

  #errorFor(failure: LoggedReason): unknown {
    const { refusals } = this.#service;
    const { transactionId } = this;
    const reason = refusals.open(failure, transactionId);
    const error = refusals.rebuild(new TercetError('CALL_FAILED', failure.message, { transactionId, reason }));
    this.#reasons.set(error as object, failure);
    return error;
  }

  #reasonFor(error: unknown): LoggedReason {
    const { name: service, refusals } = this.#service;
    const message = shorten(messageOf(error));
    return this.#reasons.get(error as object) ?? { kind: 'error', service, message, ...refusals.describe(error) };
  }

  #ending(value: unknown): Pick<Turn, 'result' | 'thrown'> {
    const { payloads, results, environment } = this.#service;
    const [hold] = this.undecidedHolds;
    if (hold !== undefined) {
      const message = `Workflow ${this.#name} returned, and has neither confirmed nor cancelled its hold ${hold}. Do one or the other.`;
      return { thrown: this.#reasonFor(new Error(message)) };
    }
    const dropped = [...this.#open].flatMap(([number, { step }]) => (number > this.#recorded ? [describe(step)] : []));
    if (dropped.length > 0) {
      const fields = { transactionId: this.transactionId, workflow: this.#name, call: dropped[0] };
      environment.logger.warn(
        fields,
        'a workflow returned without waiting for a call, so what follows that never runs: await it',
      );
    }
    try {
      return {
        result: results.store(value, (plain) => encodeValue(payloads, plain, `the result of workflow ${this.#name}`))
          .bytes,
      };
    } catch (error) {
      return { thrown: this.#reasonFor(error) };
    }
  }

  /** It stops only behind a step or a record, whose end brings another turn for the rest. */
  #newCalls(): Call[] {
    const calls: Call[] = [];
    let steps = 0;
    let bytes = 0;
    let isTurnOwed = false;
    for (const [number, asked] of this.#open) {
      const { step } = asked;
      if (runsHandler(step) && ++steps > WORKFLOW_STEPS_AT_ONCE) break;
      if (number <= this.#recorded) continue;
      if (isTurnOwed && bytes > PAYLOAD_MAX_BYTES && step.role !== 'undo') break;
      const call = { step, input: this.#inputOf(asked) };
      calls.push(call);
      bytes += bulkOfCall(call);
      isTurnOwed ||= runsHandler(step) || step.role === 'record';
    }
    return calls;
  }

  #inputOf({ step, input, body }: Asked): Uint8Array {
    const { payloads } = this.#service;
    if (step.role === 'record') return encodeValue(payloads, body?.(), describe(step));
    return input.length === 0 ? input : payloads.seal(input, `the input of ${describe(step)}`);
  }

  #checkRoom({ step }: Asked): void {
    const refuse = (code: 'LIMIT_EXCEEDED' | 'INVALID_ARGUMENT', problem: string): never => {
      throw new TercetError(code, `Workflow ${this.#name} ${problem}`, { transactionId: this.transactionId });
    };
    // A decision on a hold and its undo are made together or not at all.
    if (step.role === 'undo') return;
    if (this.made + (step.settles ? 2 : 1) > WORKFLOW_CALLS_MAX) {
      refuse('LIMIT_EXCEEDED', `may make ${WORKFLOW_CALLS_MAX} calls in one run. Split the work among several runs.`);
    }
    if (!runsHandler(step)) {
      if (this.#open.size - this.#openSteps < WORKFLOW_WAITS_AT_ONCE) return;
      refuse(
        'LIMIT_EXCEEDED',
        `may have ${WORKFLOW_WAITS_AT_ONCE} waits at once. Wait for some before the next begin.`,
      );
    }
    const alone = this.#openPointOfNoReturn?.step ?? (step.pointOfNoReturn && this.#openSteps > 0 ? step : undefined);
    // If it succeeded and its neighbour failed, the run could go neither way.
    if (alone && !this.#isPastNoReturn) {
      refuse('INVALID_ARGUMENT', `runs its point of no return, ${alone.name}, beside another step. Let it run alone.`);
    }
  }

  /** The call never ends, since a throw would come at a moment that no replay could repeat. */
  #refuseStray({ step }: Asked): Promise<never> {
    const { transactionId } = this;
    const { context, environment } = this.#service;
    if (context.frame.workflow?.transactionId !== transactionId) {
      const message = `The flow of workflow ${this.#name} was used outside its function, as in the fn of flow.transaction(). Call it from the function itself.`;
      throw new TercetError('INVALID_ARGUMENT', message, { transactionId });
    }
    this.#strayed = true;
    environment.logger.error(
      { transactionId, workflow: this.#name, call: describe(step) },
      `a workflow ${AWAITS_OTHERS}`,
    );
    return new Promise(() => {});
  }
}
