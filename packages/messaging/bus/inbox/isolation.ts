import { type Clock, settlesWithin } from '../../../kit/environment.js';
import { Turns } from '../../../kit/turns.js';

/** A run that has lasted this long no longer keeps others out of a `brief` isolation, or waiting for one. */
const BRIEF_MS = 1_000;

interface Run {
  readonly sinceMs: number;
  readonly done: Promise<unknown>;
}

/** Keeps other subscribers from running beside a message that may kill its process. They go between one suspect and the next. */
export class SubscriberIsolation {
  readonly #suspects = new Turns();
  readonly #runs = new Set<Run>();
  /** Set while a suspect has its turn. */
  #keptOut: (() => void)[] | undefined;

  constructor(private readonly clock: Clock) {}

  beside<T>(work: () => Promise<T>): Promise<T> {
    const keptOut = this.#keptOut;
    return keptOut ? new Promise((resolve) => keptOut.push(() => resolve(this.#start(work)))) : this.#start(work);
  }

  /** Most suspects are innocent, and some hang. So a first isolation is `brief`, and only a second death makes it `whole`. */
  async alone<T>(extent: 'brief' | 'whole', work: () => Promise<T>): Promise<T> {
    const outlast = ({ sinceMs, done }: Run): Promise<unknown> =>
      extent === 'whole'
        ? Promise.allSettled([done])
        : settlesWithin(this.clock, Math.max(sinceMs + BRIEF_MS - this.clock.monotonicMs(), 0), done);
    const run = await this.#suspects.take(async () => {
      const keptOut: (() => void)[] = (this.#keptOut = []);
      await Promise.all([...this.#runs].map(outlast));
      const own = { sinceMs: this.clock.monotonicMs(), done: this.#start(work) };
      await outlast(own);
      this.#keptOut = undefined;
      for (const start of keptOut) start();
      return own;
    });
    return await run.done;
  }

  #start<T>(work: () => Promise<T>): Promise<T> {
    const done = work().finally(() => this.#runs.delete(run));
    const run: Run = { sinceMs: this.clock.monotonicMs(), done };
    this.#runs.add(run);
    return done;
  }
}
