import type { Clock } from '../../kit/environment.js';
import { type Pass, Place } from './place.js';
import { type Parking, Recaller } from './recaller.js';
import { dueMsOf, nextRoomMs, type Report, roomAt, type Terms, type Usage, withPlaces, withReport } from './rule.js';

/** Work that can start within this time is fetched ahead and kept at hand, so that no place stands empty meanwhile. */
const SOON_MS = 200;
const AT_HAND_MAX = 16;
const AT_HAND_MAX_MS = 500;
/** One renewal can then be missed without the lease running out. */
const RENEWALS_PER_LEASE = 4;

/** Work that has no place is to be stored under `line`, and to come back by itself after `delayMs` if not recalled. */
export interface Parked {
  readonly line: string;
  readonly delayMs: number;
}

export interface Arrival {
  /** It was parked and has been called back, so it goes before newcomers. */
  readonly recalled: boolean;
  /** It goes before all others. */
  readonly urgent?: boolean;
  /** It can never be given up, so a `limitBy` that fails on it must not keep it from running. */
  readonly mustRun?: boolean;
  readonly timeoutMs: number;
}

interface Waiter extends Arrival {
  readonly sinceMs: number;
  resolve(verdict: Pass | Parked): void;
  reject(error: unknown): void;
}

export interface LinePorts {
  readonly clock: Clock;
  readonly instance: string;
  readonly terms: Terms;
  readonly parking: Parking;
  /** Asks for a turn with the table. */
  due(line: Line): void;
  /** How long work stays parked if nobody recalls it. */
  parkingMs(roomInMs: number, recalled: boolean): number;
}

/** A line's turn with the table: what it proposes to store, and what follows once that is durable. */
export interface Proposal {
  readonly usage: Usage;
  readonly dueMs: number | undefined;
  commit(): void;
}

/** What this instance has of one line: its places, and the work that has asked for one. */
export class Line {
  readonly id: string;
  readonly #ports: LinePorts;
  readonly #recaller: Recaller;
  readonly #places = new Set<Place>();
  #waiters: Waiter[] = [];
  /** These two are yet to be reported. */
  readonly #startsMs: number[] = [];
  #parks = 0;
  /** Whether the latest run was short enough that the next may be expected to end soon. */
  #isBrisk = false;
  #timer: { readonly atMs: number; cancel(): void } | undefined;

  constructor(id: string, ports: LinePorts) {
    this.id = id;
    this.#ports = ports;
    this.#recaller = new Recaller(id, ports.parking, ports.clock, (delayMs) => this.#lookWithin(delayMs));
  }

  get isIdle(): boolean {
    return !this.#timer && !this.#recaller.isAsking && this.#places.size + this.#waiters.length === 0;
  }

  enter(arrival: Arrival): Promise<Pass | Parked> {
    if (arrival.recalled) this.#recaller.arrived();
    this.#ports.due(this);
    return new Promise((resolve, reject) => {
      this.#waiters.push({ ...arrival, sinceMs: this.#ports.clock.monotonicMs(), resolve, reject });
    });
  }

  /** Call it before the row and the database's time are read, and give those to what it returns. */
  propose(): (stored: Usage, nowMs: number) => Proposal {
    const { clock, instance, terms } = this.#ports;
    const askedMs = clock.monotonicMs();
    const parks = this.#parks;
    const report = this.#report(askedMs);
    return (stored, nowMs) => {
      const reported = withReport(stored, report, terms, nowMs);
      const granted = this.#eligible(reported).slice(0, roomAt(reported, terms, nowMs));
      const added = { places: granted.length, unstarted: granted.length };
      const usage = withPlaces(reported, instance, added, nowMs + terms.leaseMs);
      const commit = (): void => {
        this.#startsMs.splice(0, report.startsAgoMs.length);
        this.#parks -= parks;
        this.#grant(granted, askedMs + terms.leaseMs);
        this.#carryOn(usage, nowMs);
      };
      return { usage, dueMs: dueMsOf(usage, terms, nowMs), commit };
    };
  }

  /** The table cannot be reached, or the instance is stopping. */
  turnAway(error: unknown): void {
    this.#cancelTimer();
    for (const waiter of this.#waiters.splice(0)) waiter.reject(error);
  }

  #report(nowMs: number): Report {
    return {
      instance: this.#ports.instance,
      places: this.#places.size,
      unstarted: [...this.#places].filter(({ hasStarted }) => !hasStarted).length,
      // The database's clock drops fractions, so a time that has one is put a millisecond later.
      startsAgoMs: this.#startsMs.map((startMs) => Math.floor(nowMs - startMs) - Math.sign((nowMs - startMs) % 1)),
      hasParked: this.#parks > 0,
      emptiedMs: this.#recaller.emptiedMs,
    };
  }

  /** In the order in which they get places. */
  #eligible({ parkedMs }: Usage): Waiter[] {
    const isOpen = parkedMs === undefined || this.#recaller.admitsNewcomers;
    const rank = ({ urgent, recalled }: Waiter): number => (urgent ? 0 : recalled ? 1 : 2);
    return this.#waiters.filter((waiter) => isOpen || rank(waiter) < 2).sort((a, b) => rank(a) - rank(b));
  }

  #grant(granted: readonly Waiter[], leaseEndsMs: number): void {
    const { clock, terms } = this.#ports;
    const grantedMs = clock.monotonicMs();
    // One that has lapsed may have been given to another instance meanwhile.
    for (const place of this.#places) if (grantedMs < place.leaseEndsMs) place.leaseEndsMs = leaseEndsMs;
    this.#waiters = this.#waiters.filter((waiter) => !granted.includes(waiter));
    for (const waiter of granted) {
      if (!waiter.recalled) this.#recaller.overtaken();
      const place: Place = new Place(leaseEndsMs, {
        clock,
        startsOnce: terms.rate !== undefined,
        timeoutMs: waiter.timeoutMs,
        started: () => {
          this.#startsMs.push(clock.monotonicMs());
          this.#lookToReportStarts();
        },
        ended: () => {
          this.#places.delete(place);
          this.#isBrisk = clock.monotonicMs() - grantedMs < SOON_MS;
          this.#ports.due(this);
        },
      });
      this.#places.add(place);
      waiter.resolve(place);
    }
  }

  /** Parks what cannot start soon, recalls what can, and sets the time of the next turn. */
  #carryOn(usage: Usage, nowMs: number): void {
    const { clock, terms } = this.#ports;
    this.#cancelTimer();
    const room = roomAt(usage, terms, nowMs);
    const roomInMs = nextRoomMs(usage, terms, nowMs) - nowMs;
    // The test kit's clock stands still until all work is answered, so there none is kept at hand.
    const soon = clock.realTime ? 0 : roomAt(usage, terms, nowMs + SOON_MS, this.#isBrisk ? this.#places.size : 0);
    const wanted = Math.max(room, Math.min(soon, room + AT_HAND_MAX));
    const isFresh = ({ sinceMs }: Waiter): boolean => room > 0 || clock.monotonicMs() - sinceMs < AT_HAND_MAX_MS;
    const kept = this.#eligible(usage).filter(isFresh).slice(0, wanted);
    for (const waiter of this.#waiters) if (!kept.includes(waiter)) this.#park(waiter, roomInMs);
    this.#waiters = kept;

    if (this.#places.size > 0) this.#lookWithin(terms.leaseMs / RENEWALS_PER_LEASE);
    if (this.#startsMs.length > 0) this.#lookToReportStarts();
    if (kept.length > 0) this.#lookWithin(Math.min(roomInMs, SOON_MS));
    if (usage.parkedMs === undefined) return;
    if (roomInMs > 0) this.#lookWithin(roomInMs > SOON_MS ? roomInMs - SOON_MS / 2 : roomInMs);
    this.#recaller.fill(wanted - kept.length, usage.parkedMs, nowMs);
  }

  #park(waiter: Waiter, roomInMs: number): void {
    if (this.#ports.parking.canRecall()) {
      this.#parks++;
      this.#ports.due(this);
    }
    waiter.resolve({ line: this.id, delayMs: this.#ports.parkingMs(roomInMs, waiter.recalled) });
  }

  /** A start is reported with its age, so it can wait for company, but not until it has left the window. */
  #lookToReportStarts(): void {
    this.#lookWithin((this.#ports.terms.rate?.perMs ?? this.#ports.terms.leaseMs) / RENEWALS_PER_LEASE);
  }

  #lookWithin(delayMs: number): void {
    const { clock } = this.#ports;
    const atMs = clock.monotonicMs() + delayMs;
    if (this.#timer && this.#timer.atMs <= atMs) return;
    this.#cancelTimer();
    const look = (): void => {
      this.#timer = undefined;
      this.#ports.due(this);
    };
    this.#timer = { atMs, cancel: clock.after(delayMs, look, true) };
  }

  #cancelTimer(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
  }
}
