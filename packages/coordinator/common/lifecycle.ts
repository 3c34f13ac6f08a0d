import { Activity } from '../../kit/activity.js';
import { messageOf, TercetError } from '../../kit/errors.js';

/** A coordinator only moves forward through these. One that is stopped before it runs skips the two in the middle. */
type Stage = 'new' | 'running' | 'draining' | 'stopped';

/** Whether a coordinator takes work, why not, and what a drain has to wait for. */
export class EngineLifecycle {
  /** The requests and the work that are in progress. */
  readonly activity = new Activity();
  /** The log's identity, once the log is open. */
  logId = '';
  readonly #readyListeners = new Set<() => void>();
  readonly #outageListeners: ((outage: TercetError) => void)[] = [];
  #stage: Stage = 'new';
  #outage: TercetError | undefined;
  #writeFault: string | undefined;

  get stage(): Stage {
    return this.#stage;
  }

  get ready(): boolean {
    return this.takesStreams && this.#writeFault === undefined;
  }

  /** Even while the log takes no writes: services can then still read from it, and theirs show when it does again. */
  get takesStreams(): boolean {
    return this.#stage === 'running' && !this.#outage;
  }

  /** Why the log takes no writes, while it does not. */
  get writeFault(): string | undefined {
    return this.#writeFault;
  }

  noteWrites(fault: string | undefined): void {
    this.#change(() => (this.#writeFault = fault));
  }

  whyNotReady(): TercetError {
    if (this.#stage === 'new') return new TercetError('UNAVAILABLE', 'The coordinator has not been started.');
    return this.#outage ?? new TercetError('UNAVAILABLE', 'The coordinator is shutting down.');
  }

  /** Runs `work` if the coordinator is running, and holds a drain back meanwhile. */
  async whileRunning<T>(work: () => Promise<T>): Promise<T> {
    if (this.#stage !== 'running') throw this.whyNotReady();
    return this.activity.during(work);
  }

  enter(stage: Stage): void {
    this.#change(() => (this.#stage = stage));
  }

  logReached(): void {
    this.#change(() => (this.#outage = undefined));
  }

  logLost(error: unknown): void {
    const outage = new TercetError('UNAVAILABLE', `The coordinator cannot use its log: ${messageOf(error)}`);
    this.#change(() => (this.#outage = outage));
    for (const listener of this.#outageListeners) listener(outage);
  }

  /** Returns what removes the listener. */
  onReadyChange(listener: () => void): () => void {
    this.#readyListeners.add(listener);
    return () => this.#readyListeners.delete(listener);
  }

  onLogLost(listener: (outage: TercetError) => void): void {
    this.#outageListeners.push(listener);
  }

  #change(apply: () => void): void {
    const wasReady = this.ready;
    apply();
    if (this.ready !== wasReady) for (const listener of this.#readyListeners) listener();
  }
}
