// Judges extensions, decisions' values and the messages of onSettled. It shares no code with the product.
import type { World } from './world.js';

/** Each is named after the status that it announces. */
export const TOPICS = { confirmed: 'confirmed', cancelled: 'cancelled' } as const;
export type Topics = Partial<typeof TOPICS>;

/** What `onSettled` wrote to the outbox. */
export interface Publication {
  readonly topic: string;
  readonly body: { readonly transactionId: string; readonly status: string };
}

/** The parts of a transaction's or a saga's log record that these rules speak of. */
export interface LoggedHold {
  readonly id: string;
  readonly status: string;
  readonly saga?: object;
  readonly holdUntilMs?: number;
  readonly extendedMs?: number;
  readonly decidedMs?: number;
  readonly reason?: { readonly kind: string };
  readonly value?: { readonly payload: string };
  readonly onSettled?: Topics;
  readonly work: readonly { readonly branch: number; readonly done?: true }[];
}

interface Known {
  logged: LoggedHold;
  /** When its cancel became durable, in simulated time. */
  cancelledMs?: number;
  isPublished?: true;
}

export class HoldOracle {
  readonly #world: World;
  readonly #known = new Map<string, Known>();

  constructor(world: World) {
    this.#world = world;
  }

  logged(logged: LoggedHold): void {
    const { id, status, onSettled = {} } = logged;
    const known = this.#known.get(id) ?? { logged };
    const before = known.logged;
    this.#known.set(id, Object.assign(known, { logged }));
    if (status.startsWith('cancel')) known.cancelledMs ??= this.#world.scheduler.nowMs;
    this.#checkEnd(before, logged);
    if (before.status.startsWith('confirm') && valueOf(before) !== valueOf(logged))
      this.#world.violate('23 one value', `the value of ${id} changed after its decision`);
    if (Object.values<string>(onSettled).includes(status) && !known.isPublished)
      this.#world.violate('24 one notice, after the end', `${id} is ${status}, and has published nothing`);
  }

  /** `askedMs` is in simulated time, and `expiresMs` by the log's clock. */
  toldExtended(id: string, askedMs: number, expiresMs: number): void {
    const { logged, cancelledMs = Infinity } = this.#known.get(id) ?? {};
    if (cancelledMs < askedMs || !(expiresMs <= (logged?.holdUntilMs ?? -Infinity)))
      this.#world.violate('22 a hold ends when it was said to', `told of an extension that ${id} does not have`);
  }

  /** `stands` is false if the caller was told of a conflict. */
  toldValue(id: string, value: number | undefined, stands: boolean): void {
    const logged = this.#known.get(id)?.logged;
    if (!stands) this.#world.saw('rival value refused');
    if (!logged?.status.startsWith('confirm') || (valueOf(logged) === value) !== stands)
      this.#world.violate('23 one value', `a confirm of ${id} with ${value} was ${stands ? 'granted' : 'refused'}`);
  }

  confirmRan(id: string, decision: unknown): void {
    const logged = this.#known.get(id)?.logged;
    if (decision !== undefined) this.#world.saw('confirm given a value');
    if (decision !== (logged && valueOf(logged)))
      this.#world.violate('23 one value', `a confirm of ${id} was given ${String(decision)}, which was not decided`);
  }

  published({ topic, body: { transactionId: id, status } }: Publication): void {
    const world = this.#world;
    const known = this.#known.get(id);
    world.trace?.('outbox', `PUBLISHED ${topic} ${id}`);
    if (!known || !this.hasEnded(id, status) || topic !== status)
      return world.violate('24 one notice, after the end', `${id} published ${topic} before it was ${status}`);
    if (known.isPublished) world.violate('24 one notice, after the end', `${id} published twice`);
    known.isPublished = true;
    world.saw(
      `${known.logged.saga ? 'saga' : 'transaction'} published as ${status === 'confirmed' ? status : 'cancelled'}`,
    );
  }

  /** Whether it has reached this final status in all but its notice, whose work has no branch. */
  hasEnded(id: string, status: string): boolean {
    const logged = this.#known.get(id)?.logged;
    return (
      logged?.status.replace(/ing$/, 'ed') === status && logged.work.every(({ branch, done }) => done || branch < 0)
    );
  }

  #checkEnd(before: LoggedHold, { id, holdUntilMs, extendedMs = 0, decidedMs = 0, reason }: LoggedHold): void {
    const world = this.#world;
    const violate = (problem: string): void => world.violate('22 a hold ends when it was said to', `${id} ${problem}`);
    if (holdUntilMs === undefined || before.holdUntilMs === undefined) return;
    if (holdUntilMs < before.holdUntilMs) violate('had its hold shortened');
    if (holdUntilMs > before.holdUntilMs) {
      world.saw('hold extended');
      if (before.status !== 'prepared') violate(`was extended when it was ${before.status}`);
    }
    if (reason?.kind !== 'timeout' || before.reason) return;
    if (decidedMs < holdUntilMs) violate('expired before the end of its hold');
    if (extendedMs > 0) world.saw('extended hold expired');
  }
}

/** A payload is one byte and then JSON. */
function valueOf({ value }: LoggedHold): unknown {
  return value && JSON.parse(Buffer.from(value.payload, 'base64').subarray(1).toString());
}
