import type { Outcome, Work } from '../../model/rpc/index.js';
import { systemClock } from '../../kit/system.js';
import type { HandlerSetting } from '../../service/actions/handler.js';
import type { TryCall } from '../../service/hooks.js';
import type { Examiner } from '../coordinator/rig.js';
import { crashPoints } from './crash-point.js';
import type { Crash, Observation } from './steps.js';

const CRASHED = 'The checker crashed this handler.';

/** One step in progress. */
interface Watch {
  readonly transactionId: string;
  readonly crash: Crash | undefined;
  readonly seen: Observation;
  /** The branches that have had their crash. */
  readonly crashed: Set<string>;
}

/** Watches the handlers of one step at a time, and cuts them short as its crash would. */
export class Saboteur implements Examiner {
  readonly abandoned = new Set<string>();
  readonly #timeoutMs: number;
  #watch: Watch | undefined;
  #hasCrashed = false;

  constructor(handlerTimeoutMs: number) {
    this.#timeoutMs = handlerTimeoutMs;
  }

  /** The observation fills in as the step runs. */
  watch(transactionId: string, crash: Crash | undefined): Observation {
    const seen = { handlerRan: false, external: false, leftSomething: false, crashPoints: 0, hung: false };
    this.#watch = { transactionId, crash, seen, crashed: new Set() };
    this.#hasCrashed = false;
    return seen;
  }

  /** Whether there has been a crash since this was last asked. */
  takeCrash(): boolean {
    const hasCrashed = this.#hasCrashed;
    this.#hasCrashed = false;
    return hasCrashed;
  }

  noteTry({ transactionId, action }: TryCall): void {
    if (transactionId === this.#watch?.transactionId) this.#watch.seen.action ??= action;
  }

  hasAbandoned(transactionId: string): boolean {
    return this.abandoned.has(transactionId);
  }

  diedIn({ transactionId }: Work, outcome: Outcome): boolean {
    if (transactionId !== this.#watch?.transactionId || outcome.kind !== 'failed') return false;
    if (outcome.message === CRASHED) return true;
    this.#watch.seen.error ??= outcome.message;
    // It comes back at once and is dropped, so that no retry disturbs what follows.
    this.abandoned.add(transactionId);
    return true;
  }

  aroundHandler({ branch, local, decision }: HandlerSetting<unknown>, body: () => unknown): unknown {
    const watch = this.#watch;
    if (branch.transactionId !== watch?.transactionId) return body();
    const { seen, crash, crashed } = watch;
    seen.handlerRan = true;
    if (!local) seen.external = seen.leftSomething = true;
    let cancelTimer = (): void => {};
    const run = new Promise((resolve, reject) => {
      const diesAt = (point: Crash): boolean => {
        if (point !== crash || crashed.has(branch.position)) return false;
        crashed.add(branch.position);
        this.#hasCrashed = true;
        reject(new Error(CRASHED));
        return true;
      };
      if (diesAt('start')) return;
      cancelTimer = systemClock.after(this.#timeoutMs, () => {
        seen.hung = true;
        reject(new Error(`The handler had not ended after ${this.#timeoutMs} ms.`));
      });
      // After a crash it never resolves, so that no more of the handler runs.
      const atPoint = (): Promise<void> =>
        new Promise((goOn) => {
          if (!diesAt(++seen.crashPoints)) goOn();
        });
      Promise.resolve(crashPoints.run(atPoint, body)).then((result) => {
        if (diesAt('end')) return;
        seen.leftSomething = true;
        seen.readValue ||= decision?.wasRead;
        resolve(result);
      }, reject);
    });
    return run.finally(() => cancelTimer());
  }
}
