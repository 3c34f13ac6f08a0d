import { setTimeout as sleep } from 'node:timers/promises';
import type { Instance } from '../cluster.js';
import { countOf, using } from '../database.js';
import { CRASH_POINTS } from './checker.js';

/** With no new point hit for this long, the run stops waiting for the rest, and fails. */
const PATIENCE_MS = 120_000;
/** Between deaths, once every point has been hit: a start is costly. */
const REST_MS = 4_000;
const READ_RETRY_MS = 500;

export interface Doomed {
  instance: Instance;
  /** Its bank's database, on the node that it uses. */
  url: string;
}

/** Starts processes again and again, each time to kill itself at another point. */
export class Doom {
  readonly hits = new Map(CRASH_POINTS.map((point) => [point, 0]));
  readonly #pending = [...CRASH_POINTS];
  readonly #stopping = new AbortController();
  readonly #loops: Promise<void>[];
  #newHitMs = Date.now();
  #failure: Error | undefined;

  constructor(private readonly doomed: Doomed[]) {
    this.#loops = doomed.map((one) => this.#haunt(one).catch((error: Error) => void (this.#failure ??= error)));
  }

  wantsMore(): boolean {
    if (this.#failure) throw this.#failure;
    return !this.#allHit() && Date.now() - this.#newHitMs < PATIENCE_MS;
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all([...this.doomed.map(({ instance }) => instance.process.retire()), ...this.#loops]);
    if (this.#failure) throw this.#failure;
  }

  async #haunt({ instance: { process }, url }: Doomed): Promise<void> {
    const { signal } = this.#stopping;
    while (!signal.aborted) {
      const point = this.#pending.shift()!;
      await process.liveUntilItKillsItself({ DIE_AT: point });
      if (await this.#diedAt(point, process.output, url)) {
        if (this.hits.get(point) === 0) this.#newHitMs = Date.now();
        this.hits.set(point, this.hits.get(point)! + 1);
        this.#pending.push(point);
      } else {
        this.#pending.unshift(point);
      }
      if (this.#allHit()) await sleep(REST_MS, undefined, { signal }).catch(() => {});
    }
  }

  /** The rows must bear it out: they hold the dead process's entry only if it died after the commit. */
  async #diedAt(point: string, output: string, url: string): Promise<boolean> {
    const [, transfer, pid] = /^dying in (\S+) as (\d+)$/m.exec(output) ?? [];
    const [step, phase, when] = point.split(' ');
    while (transfer && !this.#stopping.signal.aborted) {
      const entries = await using(url, (db) => countOf(db('entry').where({ transfer, step, phase, pid }))).catch(() =>
        sleep(READ_RETRY_MS),
      );
      if (entries !== undefined) return entries === (when === 'after' ? 1 : 0);
    }
    return false;
  }

  #allHit(): boolean {
    return [...this.hits.values()].every((count) => count > 0);
  }
}
