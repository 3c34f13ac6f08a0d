import type { Environment } from './environment.js';
import { messageOf } from './errors.js';
import { type Backoff, backoffMs } from './retry.js';

const ERROR_BACKOFF: Backoff = { baseMs: 100, capMs: 1_000 };

/** Runs one bounded pass after another. An error is logged and counted, and the loop goes on. */
export class BackgroundJob {
  readonly #name: string;
  readonly #environment: Environment;
  readonly #pass: () => Promise<number>;
  readonly #onFailure: (() => void) | undefined;
  #started = false;
  #isPunctual = false;
  #running: Promise<void> | undefined;
  #timer: { atMs: number; delayMs: number; cancel: () => void } | undefined;
  /** The earliest time asked for while a pass was running. */
  #wantedAtMs = Infinity;
  #failuresInARow = 0;

  /** @param pass resolves to the time to wait before the next one */
  constructor(name: string, environment: Environment, pass: () => Promise<number>, onFailure?: () => void) {
    this.#name = name;
    this.#environment = environment;
    this.#pass = pass;
    this.#onFailure = onFailure;
  }

  /** The test kit's clock stops exactly at each pass of a punctual job, and may be late for any other. */
  start(delayMs: number, timing?: 'punctual'): void {
    this.#started = true;
    this.#isPunctual = timing === 'punctual';
    this.runWithin(delayMs);
  }

  /** Brings the next pass forward, if it would come later than this. */
  runWithin(delayMs: number): void {
    if (!this.#started) return;
    const { clock } = this.#environment;
    const atMs = clock.monotonicMs() + delayMs;
    if (this.#running) {
      this.#wantedAtMs = Math.min(this.#wantedAtMs, atMs);
    } else if (!this.#timer || atMs < this.#timer.atMs || (delayMs === 0 && this.#timer.delayMs > 0)) {
      // Even a timer that is due gives way to no delay: the test kit fires none while work waits for this pass.
      this.#timer?.cancel();
      this.#timer = { atMs, delayMs, cancel: clock.after(delayMs, () => this.#run(), this.#isPunctual) };
    }
  }

  /** Resolves once a pass that is running has ended. */
  async stop(): Promise<void> {
    this.#started = false;
    this.#timer?.cancel();
    this.#timer = undefined;
    await this.#running;
  }

  #run(): void {
    this.#timer = undefined;
    this.#wantedAtMs = Infinity;
    this.#running = this.#runPass().then((delayMs) => {
      this.#running = undefined;
      const wantedInMs = Math.max(this.#wantedAtMs - this.#environment.clock.monotonicMs(), 0);
      this.runWithin(this.#failuresInARow > 0 ? delayMs : Math.min(delayMs, wantedInMs));
    });
  }

  async #runPass(): Promise<number> {
    try {
      // The pass starts only once it is marked as running, so that it can ask for another.
      const delayMs = await Promise.resolve().then(this.#pass);
      this.#failuresInARow = 0;
      return delayMs;
    } catch (error) {
      this.#onFailure?.();
      const failures = ++this.#failuresInARow;
      // Powers of two, so that a long outage does not flood the log.
      if (Number.isInteger(Math.log2(failures))) {
        const fields = { job: this.#name, failures, error: messageOf(error) };
        this.#environment.logger.error(fields, 'a background job failed and will run again');
      }
      return backoffMs(ERROR_BACKOFF, failures, this.#environment.random);
    }
  }
}
