import type { SystemPace } from '../../admin-api/contract.js';
import { messageOf } from '../../kit/errors.js';
import { newIdentity } from '../../model/ids.js';
import type { EngineContext } from '../common/context.js';
import type { EngineEvent } from '../common/events.js';
import { ObservedJob } from '../common/jobs.js';
import type { ServiceStore } from '../store/operator/port.js';
import { addPaces, type Meter } from './meter.js';

/** In recovery scans: between beats while there is something to tell, and while there is not. */
const SCANS_PER_BEAT = 4;
const SCANS_PER_IDLE_BEAT = 20;
const BEAT_MIN_MS = 250;
/** A coordinator that died counts no more once it has missed this many. */
const BEATS_MISSED_MAX = 3;
/** One failure may be a connection that had gone stale. */
const FAILED_WRITES_UNTIL_DOWN = 2;

/**
 * A small row that each coordinator keeps writing. It tells the others its rates, and shows whether the log takes writes,
 * which no read can: a full disk and a read-only server answer them all.
 */
export class Pulse {
  readonly #id: string;
  readonly #store: ServiceStore;
  readonly #meter: Meter;
  readonly #context: EngineContext;
  readonly #job: ObservedJob;
  #beatMs = -Infinity;
  #wasBusy = false;
  #beatFault: string | undefined;
  /** Of transactions' writes in a row. A disk that is nearly full may still take the pulse. */
  #failures: { count: number; fault: string; atMs: number } | undefined;

  constructor(store: ServiceStore, meter: Meter, context: EngineContext) {
    this.#id = newIdentity(context.environment.random);
    this.#store = store;
    this.#meter = meter;
    this.#context = context;
    this.#job = new ObservedJob('check that the log takes writes', context, () => this.#pass());
    // The scans tell of an outage, and of its end.
    context.lifecycle.onLogLost(() => (this.#failures = undefined));
  }

  start(): void {
    this.#beatMs = this.#monotonicMs;
    this.#job.start(this.#every(SCANS_PER_BEAT));
  }

  stop(): Promise<void> {
    return this.#job.stop();
  }

  note(event: EngineEvent): void {
    if (event.type !== 'batch') return;
    if (event.outage !== undefined) {
      this.#failures = { count: (this.#failures?.count ?? 0) + 1, fault: event.outage, atMs: this.#monotonicMs };
      this.#job.runWithin(0);
    } else if (!event.failed && (this.#failures || this.#beatFault !== undefined)) {
      this.#failures = this.#beatFault = undefined;
      this.#judge();
    }
  }

  /** Of every coordinator on the log. */
  async system(): Promise<SystemPace> {
    const nowMs = this.#context.nowMs();
    return addPaces([this.#meter.pace(nowMs), ...(await this.#store.paces(this.#id, nowMs))]);
  }

  async #pass(): Promise<number> {
    const nowMs = this.#context.nowMs();
    const [beatMs, idleMs] = [this.#every(SCANS_PER_BEAT), this.#every(SCANS_PER_IDLE_BEAT)];
    const pace = this.#meter.pace(nowMs);
    const isBusy = pace.settled.weight > 0 || Object.values(pace.perSecond).some((rate) => rate > 0);
    if (this.#failures && this.#monotonicMs - this.#failures.atMs >= idleMs) this.#failures = undefined;
    const isInDoubt = this.#failures !== undefined || this.#beatFault !== undefined;
    if (isBusy || this.#wasBusy || isInDoubt || this.#monotonicMs - this.#beatMs >= idleMs) {
      const beat = (): Promise<void> =>
        this.#store.beat(this.#id, isBusy ? pace : undefined, nowMs + BEATS_MISSED_MAX * beatMs);
      this.#beatFault = await beat()
        .catch(beat)
        .then(() => undefined, messageOf);
      [this.#beatMs, this.#wasBusy] = [this.#monotonicMs, isBusy];
    }
    this.#judge();
    return this.#beatFault === undefined ? beatMs : this.#every(1);
  }

  #judge(): void {
    const { lifecycle, environment } = this.#context;
    const failing = (this.#failures?.count ?? 0) >= FAILED_WRITES_UNTIL_DOWN ? this.#failures?.fault : undefined;
    const fault = this.#beatFault ?? failing;
    if (fault !== undefined && lifecycle.writeFault === undefined) {
      environment.logger.error({ error: fault }, 'the log takes no writes');
    }
    lifecycle.noteWrites(fault);
  }

  #every(scans: number): number {
    return Math.max(scans * this.#context.settings.recoveryIntervalMs, BEAT_MIN_MS);
  }

  get #monotonicMs(): number {
    return this.#context.environment.clock.monotonicMs();
  }
}
