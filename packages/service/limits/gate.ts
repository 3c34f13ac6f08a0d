/*
 * Keeps one handler's work within its limits. Steps, external actions and subscribers all pass through one of these.
 *
 * Work asks for a place. If none is free or about to be, the work is parked where it came from, in its line, and holds
 * nothing here. Whichever instance then sees room recalls the oldest of that line, so a backlog costs nothing while it
 * waits. The lines of an instance that has died are found in the table when they are overdue.
 */
import { createHash } from 'node:crypto';
import { BackgroundJob } from '../../kit/background-job.js';
import { shorten } from '../../kit/checks.js';
import type { Environment } from '../../kit/environment.js';
import { messageOf } from '../../kit/errors.js';
import { RETRY_LATER_MAX_MS, RetryLater } from '../../kit/retry-later.js';
import { newIdentity } from '../../model/ids.js';
import type { SqlDialect } from '../../sql/dialect.js';
import type { SqlRunner } from '../../sql/runner.js';
import { type Arrival, Line, type LinePorts, type Parked } from './line.js';
import { limitedValue, type Limits } from './options.js';
import { type Pass, passThatThrows } from './place.js';
import type { Parking } from './recaller.js';
import { UNUSED } from './rule.js';
import { DIGEST_CHARS, LimitTable } from './table.js';

/** The lines that share one transaction. */
const LINES_MAX = 100;

/** Parked work comes back by itself at last, in case its recall is lost: not before `afterMs`, and `apartMs` apart. */
const RETURNS = {
  recalled: { afterMs: 30_000, apartMs: 100, spreadMs: 60 * 60_000 },
  unaided: { afterMs: 100, apartMs: 10, spreadMs: 60_000 },
};

/** The service's database, as limits need it. */
export interface LimitStore {
  readonly service: string;
  readonly environment: Environment;
  readonly dialect: SqlDialect;
  /** The database's identity. */
  identity(): string;
  /** One short transaction, once the table is there. */
  run<T>(work: (sql: SqlRunner) => Promise<T>): Promise<T>;
}

export interface GateOptions<Args extends unknown[]> {
  /** Names the handler, in errors and in the table. */
  readonly name: string;
  readonly limits: Limits<Args>;
  readonly leaseMs: number;
  readonly parking: Parking;
}

export class Gate<Args extends unknown[]> {
  readonly #store: LimitStore;
  readonly #options: GateOptions<Args>;
  readonly #table: LimitTable;
  readonly #ports: LinePorts;
  readonly #job: BackgroundJob;
  readonly #lines = new Map<string, Line>();
  readonly #due = new Set<Line>();
  #hasStopped = false;
  /** The last line that has been looked at since the start, until all have. */
  #reviewedTo: string | undefined = '';
  /** These two are on the monotonic clock. */
  #nextSweepMs = 0;
  #lastReturnMs = 0;

  constructor(store: LimitStore, options: GateOptions<Args>) {
    const { service, environment, dialect } = store;
    const { name, limits, leaseMs, parking } = options;
    this.#store = store;
    this.#options = options;
    this.#table = new LimitTable(digestOf(service, name), dialect, environment.random);
    this.#job = new BackgroundJob(`keep the limits of ${name}`, environment, () => this.#pass());
    this.#ports = {
      clock: environment.clock,
      instance: newIdentity(environment.random),
      terms: { concurrency: limits.concurrency, rate: limits.rate, leaseMs },
      parking,
      due: (line) => this.#markDue(line),
      parkingMs: (roomInMs, recalled) => this.#parkingMs(roomInMs, recalled),
    };
  }

  start(): void {
    this.#hasStopped = false;
    this.#job.start(0);
  }

  /** Gives back the places that have ended. The rest come back with their lease. */
  async stop(): Promise<void> {
    this.#hasStopped = true;
    const turnAway = (): void => this.#lines.forEach((line) => line.turnAway(new RetryLater({ afterMs: 0 })));
    turnAway();
    await this.#job.stop();
    await this.#settleDue().catch(() => {});
    turnAway();
  }

  /** Answers as soon as the table has been asked, or a moment later. It rejects if the table cannot be reached. */
  enter(args: () => Args, arrival: Arrival): Promise<Pass | Parked> {
    const { name, limits } = this.#options;
    const { service, environment } = this.#store;
    if (this.#hasStopped) return Promise.reject(new RetryLater({ afterMs: 0 }));
    let value: string | undefined;
    try {
      value = limitedValue(name, limits, args);
    } catch (error) {
      if (!arrival.mustRun) return Promise.resolve(passThatThrows(() => error));
      const fields = { handler: name, error: shorten(messageOf(error)) };
      environment.logger.warn(fields, 'limitBy failed, so this work shares its limits with all that has no value');
    }
    return this.#line(digestOf(this.#store.identity(), service, name, String(value))).enter(arrival);
  }

  #line(id: string): Line {
    let line = this.#lines.get(id);
    if (!line) this.#lines.set(id, (line = new Line(id, this.#ports)));
    return line;
  }

  #markDue(line: Line): void {
    this.#due.add(line);
    this.#job.runWithin(0);
  }

  async #pass(): Promise<number> {
    const { clock } = this.#ports;
    await this.#settleDue();
    await this.#reviewMore();
    if (clock.monotonicMs() >= this.#nextSweepMs) {
      const overdue = await this.#store.run((sql) => this.#table.findOverdue(sql, LINES_MAX));
      const unknown = overdue.filter((id) => !this.#lines.has(id));
      for (const id of overdue) this.#due.add(this.#line(id));
      const isBehind = overdue.length === LINES_MAX && unknown.length > 0;
      this.#nextSweepMs = clock.monotonicMs() + (isBehind ? 0 : this.#options.leaseMs);
    }
    return this.#due.size > 0 ? 0 : Math.max(this.#nextSweepMs - clock.monotonicMs(), 0);
  }

  /** A row's due time was set under the limits of whichever release wrote it, and this one's may have room sooner. */
  async #reviewMore(): Promise<void> {
    const after = this.#reviewedTo;
    if (after === undefined) return;
    const ids = await this.#store.run((sql) => this.#table.listAfter(sql, after, LINES_MAX));
    for (const id of ids) this.#due.add(this.#line(id));
    this.#reviewedTo = ids[LINES_MAX - 1];
  }

  async #settleDue(): Promise<void> {
    // In one order, so that instances do not deadlock.
    const lines = [...this.#due].slice(0, LINES_MAX).sort((a, b) => (a.id < b.id ? -1 : 1));
    if (lines.length === 0) return;
    for (const line of lines) this.#due.delete(line);
    try {
      for (const commit of await this.#store.run((sql) => this.#settle(sql, lines))) commit();
    } catch (error) {
      for (const line of lines) this.#due.add(line);
      for (const line of this.#due) line.turnAway(error);
      throw error;
    }
    for (const line of lines) if (line.isIdle && !this.#due.has(line)) this.#lines.delete(line.id);
    if (this.#lines.size === 0) this.#lastReturnMs = 0;
  }

  /** Resolves to what is to be done once the transaction has committed. */
  async #settle(sql: SqlRunner, lines: readonly Line[]): Promise<(() => void)[]> {
    const turns = lines.map((line) => ({ line, decide: line.propose() }));
    const ids = lines.map(({ id }) => id);
    const { nowMs, stored } = await this.#table.read(sql, ids);
    const commits: (() => void)[] = [];
    for (const { line, decide } of turns) {
      const before = stored.get(line.id);
      const proposal = decide(before?.usage ?? UNUSED, nowMs);
      const isSame = before && before.dueMs >= nowMs && JSON.stringify(before.usage) === JSON.stringify(proposal.usage);
      const holds = isSame || (await this.#table.write(sql, line.id, before, proposal));
      commits.push(holds ? () => proposal.commit() : () => this.#markDue(line));
    }
    return commits;
  }

  /** Newcomers return in the order of their parking, after work that was recalled too soon. */
  #parkingMs(roomInMs: number, recalled: boolean): number {
    const { afterMs, apartMs, spreadMs } = RETURNS[this.#options.parking.canRecall() ? 'recalled' : 'unaided'];
    const nowMs = this.#ports.clock.monotonicMs();
    const earliestMs = nowMs + roomInMs + afterMs;
    if (!recalled)
      this.#lastReturnMs = Math.min(Math.max(this.#lastReturnMs, earliestMs) + apartMs, earliestMs + spreadMs);
    return Math.min(Math.ceil((recalled ? earliestMs : this.#lastReturnMs) - nowMs), RETRY_LATER_MAX_MS);
  }
}

/** A value of `limitBy` may be long or private, so only this leaves the process. */
function digestOf(...parts: string[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('base64url').slice(0, DIGEST_CHARS);
}
