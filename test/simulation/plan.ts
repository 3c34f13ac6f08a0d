// What the application will try to do in one run: requests, each with a call tree.
import type { Chance } from './chance.js';
import { TOPICS, type Topics } from './holds.js';

export type ActionName = 'reserve' | 'reserveAlone' | 'external' | 'root';

/** A `caught` step's error is swallowed. A `parallel` one is awaited at the end of its body, a `forgotten` one never. */
export type Manner = 'awaited' | 'caught' | 'parallel' | 'forgotten';

export type Step = { readonly manner: Manner } & (
  | { readonly kind: 'try'; readonly action: ActionName; readonly account: number; readonly body: Body }
  | CallStep
  | { readonly kind: 'nested'; readonly body: Body }
  | { readonly kind: 'attempt'; readonly body: Body; readonly fallback: Step | undefined }
);

export interface CallStep {
  readonly kind: 'call';
  readonly service: number;
  readonly body: Body;
  /** What later deliveries do instead. */
  readonly disagreeing: Body | undefined;
  readonly sentTwice: boolean;
  /** `early` answers and then joins; `never` answers without a join. */
  readonly joins: 'first' | 'early' | 'never';
}

export interface Body {
  /** Its index in the plan's `bodies`, by which an action's arguments name it. */
  readonly id: number;
  readonly steps: readonly Step[];
  readonly thinkMs: number;
  /** `first` throws only the first time that it runs. */
  readonly throws: 'never' | 'first' | 'always';
}

export interface Request {
  readonly kind: 'transaction' | 'prepare' | 'root';
  readonly service: number;
  readonly startMs: number;
  readonly body: Body;
  readonly timeoutMs: number;
  readonly key?: string;
  readonly fingerprint?: number;
  readonly retryCancelled?: boolean;
  readonly wait?: 'decided' | 'settled';
  readonly onSettled?: Topics;
  readonly holdMs: number;
  /** Asked of a prepared transaction, each after its delay. */
  readonly decisions: readonly Decision[];
}

export type Decision = { readonly delayMs: number } & (
  | { readonly kind: 'confirm'; readonly value: number | undefined }
  | { readonly kind: 'cancel' }
  | { readonly kind: 'extend'; readonly holdMs: number }
);

export interface Plan {
  readonly requests: readonly Request[];
  readonly bodies: readonly Body[];
  /** Nothing in it fails by itself. */
  readonly benign: boolean;
}

/** A handler for one of these locks the other first, so two of them can deadlock. */
export const JOINT_ACCOUNTS = [6, 7];

export const TIMEOUT_MAX_MS = 3_000;

export function serviceName(service: number): string {
  return 'abc'.charAt(service);
}

export function someTopics(chance: Chance): Topics | undefined {
  const { confirmed, cancelled } = TOPICS;
  return chance.happens(0.2) ? chance.pick([TOPICS, TOPICS, { confirmed }, { cancelled }]) : undefined;
}

/** Half of the extensions come at about the end of the hold, and race with the expiry. */
function decisionFor(chance: Chance, holdMs: number): Decision {
  const kind = chance.pick(['confirm', 'confirm', 'confirm', 'cancel', 'extend', 'extend']);
  const delayMs = chance.scale(1, 600);
  if (kind === 'cancel') return { kind, delayMs };
  if (kind === 'confirm') return { kind, delayMs, value: chance.pick([undefined, 1, 2]) };
  const atTheEndMs = holdMs + chance.between(-10, 5);
  return { kind, delayMs: chance.pick([delayMs, atTheEndMs]), holdMs: Math.ceil(chance.scale(20, 2_000)) };
}

export function makePlan(chance: Chance, services: number, calm: boolean): Plan {
  const benign = chance.happens(calm ? 0.6 : 0.25);
  const bodies: Body[] = [];
  const trouble = (probability: number): boolean => !benign && chance.happens(probability);
  let stepsLeft = 0;

  function body(size: number, depth: number, inTry: boolean, throwChance = 0.04): Body {
    const steps: Step[] = [];
    while (steps.length < size && stepsLeft > 0) steps.push(step(depth, inTry));
    const thinkMs = trouble(0.02) ? chance.scale(50, 4_000) : chance.happens(0.15) ? chance.scale(1, 20) : 0;
    return keep({ steps, thinkMs, throws: trouble(throwChance) ? chance.pick(['first', 'always']) : 'never' });
  }

  function keep(made: Omit<Body, 'id'>): Body {
    const kept = { ...made, id: bodies.length };
    bodies.push(kept);
    return kept;
  }

  function step(depth: number, inTry: boolean): Step {
    const manner = trouble(0.2) ? chance.pick(['caught', 'caught', 'caught', 'forgotten']) : safeManner();
    const kind =
      depth >= 3
        ? 'try'
        : chance.pick(['try', 'try', 'try', 'try', 'call', 'call', 'call', 'attempt', 'attempt', 'nested']);
    if (kind === 'nested') return { kind, manner, body: body(chance.integer(1, 2), depth + 1, inTry) };
    if (kind === 'attempt' && !inTry) {
      const attempted = body(chance.integer(1, 2), depth + 1, false, 0.5);
      return { kind, manner, body: attempted, fallback: chance.happens(0.7) ? step(3, false) : undefined };
    }
    if (kind === 'call') {
      const called = body(chance.integer(1, 2), depth + 1, false);
      const disagreeing = trouble(0.15) ? variantOf(called) : undefined;
      const joins = trouble(0.03) ? 'never' : chance.happens(0.12) ? 'early' : 'first';
      const sentTwice = chance.happens(disagreeing ? 0.8 : 0.15);
      return { kind, manner, service: chance.integer(0, services - 1), body: called, disagreeing, sentTwice, joins };
    }
    stepsLeft--;
    const action = chance.pick(['reserve', 'reserve', 'reserve', 'reserve', 'reserveAlone', 'external']);
    // A try that calls out holds its locks meanwhile, and may deadlock with itself.
    const inner = body(depth < 3 && trouble(0.2) ? 1 : 0, depth + 1, true, manner === 'caught' ? 0.4 : 0.04);
    return { kind: 'try', manner, action, account: chance.integer(0, 5), body: inner };
  }

  function safeManner(): Manner {
    return chance.happens(0.2) ? 'parallel' : 'awaited';
  }

  function variantOf(original: Body): Body {
    const { steps } = original;
    const change = chance.pick(['fewer', 'more', 'other']);
    if (change === 'fewer') return keep({ ...original, steps: steps.slice(0, -1) });
    return keep({ ...original, steps: [...(change === 'more' ? steps : steps.slice(0, -1)), step(3, false)] });
  }

  /** Small and all at once, so that their confirms are grouped and their locks collide. */
  function crowdMember(): Request {
    const account = chance.integer(0, 1) ? chance.pick(JOINT_ACCOUNTS) : chance.integer(0, 5);
    const reserve = { kind: 'try', manner: 'awaited', action: 'reserve', account, body: body(0, 1, true) } as const;
    const only = keep({ steps: [reserve], thinkMs: 0, throws: 'never' });
    return {
      kind: 'transaction',
      service: 0,
      startMs: 0,
      body: only,
      timeoutMs: TIMEOUT_MAX_MS,
      holdMs: 1,
      decisions: [],
    };
  }

  if (chance.happens(0.08)) return { requests: Array.from({ length: 7 }, crowdMember), bodies, benign };

  const requests: Request[] = [];
  const spreadMs = chance.pick([0, 0, 10, 200]);
  for (let count = chance.pick([1, 2, 2, 3]); count > 0; count--) {
    stepsLeft = chance.integer(1, 4);
    const kind = chance.pick<Request['kind']>([
      'transaction',
      'transaction',
      'transaction',
      'transaction',
      'prepare',
      benign ? 'transaction' : 'root',
    ]);
    const key = kind !== 'root' && chance.happens(0.35) ? `key-${count}` : undefined;
    const holdMs = Math.ceil(chance.scale(20, 2_000));
    const length = kind === 'prepare' ? chance.pick([0, 1, 1, 2, 2, 3]) : 0;
    const decisions = Array.from({ length }, () => decisionFor(chance, holdMs));
    const first: Request = {
      kind,
      service: chance.integer(0, services - 1),
      startMs: chance.between(0, spreadMs),
      body: body(chance.integer(1, 3), 0, kind === 'root', 0.12),
      timeoutMs: trouble(0.12) ? Math.ceil(chance.scale(5, 100)) : chance.integer(1_000, TIMEOUT_MAX_MS),
      key,
      fingerprint: key !== undefined && chance.happens(0.5) ? 1 : undefined,
      wait: chance.pick([undefined, undefined, 'decided', 'decided', 'settled']),
      onSettled: someTopics(chance),
      holdMs,
      decisions,
    };
    requests.push(first);
    for (let repeats = key === undefined ? 0 : chance.integer(1, 2); repeats > 0; repeats--) {
      requests.push({
        ...first,
        startMs: first.startMs + (chance.happens(0.4) ? 0 : chance.scale(1, 1_000)),
        fingerprint: trouble(0.15) ? 2 : first.fingerprint,
        retryCancelled: chance.happens(0.5),
        decisions: [],
      });
    }
  }
  return { requests, bodies, benign };
}
