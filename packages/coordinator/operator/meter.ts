import type { Overview, Quantiles, SystemPace } from '../../admin-api/contract.js';
import type { EngineEvent } from '../common/events.js';
import type { Pace } from '../store/operator/port.js';

const WINDOW_MS = 60_000;
/** Enough for a steady p99. Under heavy load they span less than the window. */
const SAMPLES_MAX = 4_096;
const RATE_WINDOW_S = 10;
/** Enough for another coordinator to work out a p99 from. */
const POINTS_MAX = 200;

type Counted = keyof Pace['perSecond'];

/** The latest durations. */
class Samples {
  readonly #atMs = new Float64Array(SAMPLES_MAX).fill(-Infinity);
  readonly #durationsMs = new Float64Array(SAMPLES_MAX);
  #next = 0;

  add(atMs: number, durationMs: number): void {
    this.#atMs[this.#next] = atMs;
    this.#durationsMs[this.#next] = Math.max(durationMs, 0);
    this.#next = (this.#next + 1) % SAMPLES_MAX;
  }

  /** Shortest first. */
  since(fromMs: number): Float64Array {
    return this.#durationsMs.filter((_, index) => (this.#atMs[index] ?? -Infinity) >= fromMs).sort();
  }
}

function quantileOf(sorted: Float64Array, quantile: number): number {
  return sorted[Math.ceil(quantile * sorted.length) - 1] ?? 0;
}

function quantiles(samples: number, at: (quantile: number) => number): Quantiles {
  return { samples, p50Ms: at(0.5), p95Ms: at(0.95), p99Ms: at(0.99) };
}

export function addPaces(paces: readonly Pace[]): SystemPace {
  const sumOf = (read: (pace: Pace) => number): number => paces.reduce((sum, pace) => sum + read(pace), 0);
  const rateOf = (name: Counted): number => sumOf(({ perSecond }) => perSecond[name]);
  const samples = sumOf(({ settled }) => settled.weight);
  const points = paces
    .flatMap(({ settled: { weight, pointsMs } }) => pointsMs.map((ms) => ({ ms, weight: weight / pointsMs.length })))
    .sort((a, b) => a.ms - b.ms);
  function at(quantile: number): number {
    let left = quantile * samples;
    return (points.find(({ weight }) => (left -= weight) < 1e-9) ?? points.at(-1))?.ms ?? 0;
  }
  const perSecond = { started: rateOf('started'), confirmed: rateOf('confirmed'), cancelled: rateOf('cancelled') };
  return { coordinators: paces.length, perSecond, settled: quantiles(samples, at) };
}

/** What this coordinator has done since it started, for the console's charts. */
export class Meter {
  readonly #counters = { started: 0, confirmed: 0, cancelled: 0, phaseTwoFailures: 0, messagesSent: 0 };
  readonly #decided = new Samples();
  readonly #settled = new Samples();
  /** By the second of the log's clock, for the last minute. */
  readonly #bySecond = new Map<number, Record<Counted, number>>();
  #connections = 0;

  note(event: EngineEvent): void {
    const { type } = event;
    if (type === 'started') this.#count('started', event.atMs);
    else if (type === 'decided') this.#decided.add(event.atMs, event.atMs - event.createdMs);
    else if (type === 'finished') {
      this.#count(event.decision === 'confirm' ? 'confirmed' : 'cancelled', event.atMs);
      this.#settled.add(event.atMs, event.atMs - event.createdMs);
    } else if (type === 'outcome' && event.outcome === 'failed') this.#counters.phaseTwoFailures++;
    else if (type === 'messageSent') this.#counters.messagesSent++;
    else if (type === 'streamOpened') this.#connections++;
    else if (type === 'streamClosed') this.#connections--;
  }

  read(nowMs: number): Pick<Overview['coordinator'], 'connections' | 'counters' | 'latency'> {
    const [decided, settled] = [this.#decided, this.#settled].map((samples) => {
      const sorted = samples.since(nowMs - WINDOW_MS);
      return quantiles(sorted.length, (quantile) => quantileOf(sorted, quantile));
    }) as [Quantiles, Quantiles];
    const latency = { windowMs: WINDOW_MS, decided, settled };
    return { connections: this.#connections, counters: { ...this.#counters }, latency };
  }

  /** Its rates are of whole seconds, so the present one is left out. */
  pace(nowMs: number): Pace {
    const now = Math.floor(nowMs / 1_000);
    const perSecond = { started: 0, confirmed: 0, cancelled: 0 };
    let weight = 0;
    for (const [second, counts] of this.#bySecond) {
      if (second * 1_000 < nowMs - WINDOW_MS) this.#bySecond.delete(second);
      else weight += counts.confirmed + counts.cancelled;
      if (second >= now || second < now - RATE_WINDOW_S) continue;
      for (const name of Object.keys(perSecond) as Counted[]) perSecond[name] += counts[name] / RATE_WINDOW_S;
    }
    const sorted = this.#settled.since(nowMs - WINDOW_MS);
    const length = Math.min(sorted.length, POINTS_MAX);
    const pointsMs = Array.from({ length }, (_, index) => quantileOf(sorted, (index + 0.5) / length));
    return { perSecond, settled: { weight, pointsMs } };
  }

  #count(name: Counted, atMs: number): void {
    this.#counters[name]++;
    const second = Math.floor(atMs / 1_000);
    const counts = this.#bySecond.get(second) ?? { started: 0, confirmed: 0, cancelled: 0 };
    counts[name]++;
    this.#bySecond.set(second, counts);
  }
}
