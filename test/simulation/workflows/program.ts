// A random workflow, as a tree that `interpreter.ts` runs, and what the outside world does to it.
import type { Chance } from '../chance.js';
import type { World } from '../world.js';

export interface StepNode {
  readonly kind: 'step';
  /** `other` is another service's. */
  readonly handler: 'own' | 'other' | 'external';
  /** How many of its first runs throw. */
  readonly throws: number;
  readonly attempts: number;
  readonly isCaught: boolean;
  readonly thinkMs: number;
  readonly pointOfNoReturn: boolean;
}

export interface SignalNode {
  readonly kind: 'signal';
  readonly timeoutMs: number;
  /** From the run's start. A stranger may not send it. */
  readonly sends: readonly { readonly afterMs: number; readonly sender: 'office' | 'stranger' }[];
  readonly ifItCame: Body;
}

export interface TransactionNode {
  readonly kind: 'transaction';
  /** With `holdMs` it is a hold, which is decided after a sleep. */
  readonly holdMs: number | undefined;
  readonly ending: 'compensate' | 'pointOfNoReturn' | 'release';
  readonly fails: boolean;
}

export type Node =
  | StepNode
  | SignalNode
  | TransactionNode
  | { readonly kind: 'sleep'; readonly ms: number }
  | { readonly kind: 'record' }
  | { readonly kind: 'loop'; readonly times: number; readonly body: Body }
  | { readonly kind: 'parallel'; readonly branches: readonly Body[] }
  | { readonly kind: 'throw' };

export type Body = readonly Node[];

export interface Program {
  readonly name: string;
  readonly body: Body;
  readonly manner: 'call' | 'commit' | 'roll back';
  readonly startMs: number;
  readonly timeoutMs: number | undefined;
  readonly cancelAfterMs: number | undefined;
  /** Nothing in it fails for good by itself. */
  readonly benign: boolean;
}

export function makeProgram({ chance, calm }: World, name: string): Program {
  const benign = chance.happens(calm ? 0.5 : 0.2);
  const trouble = (probability: number): boolean => !benign && chance.happens(probability);
  const body = [...makeBody(chance, benign, 0)];
  if (chance.happens(0.12)) body.push({ kind: 'loop', times: 18, body: [{ ...makeStep(chance, true), thinkMs: 0 }] });
  if (chance.happens(0.3)) {
    const noReturn = chance.happens(0.5)
      ? { ...makeStep(chance, benign), isCaught: false, pointOfNoReturn: true }
      : ({ ...makeTransaction(chance, true), ending: 'pointOfNoReturn' } as const);
    // A throw after it would be stuck for good.
    body.push(noReturn, ...makeBody(chance, true, 1));
  } else if (trouble(0.5)) {
    // By chance alone, too few transactions are undone for each point of that to be crashed.
    const undone = { kind: 'transaction', holdMs: undefined, ending: 'compensate', fails: false } as const;
    if (chance.happens(0.6)) body.unshift(undone, undone);
    body.push({ kind: 'throw' });
  }
  return {
    name,
    body,
    manner: chance.pick(['call', 'call', 'commit', 'commit', 'commit', 'roll back']),
    startMs: chance.pick([0, 0, 10, 300]),
    timeoutMs: trouble(0.2) ? Math.ceil(chance.scale(10, 3_000)) : undefined,
    cancelAfterMs: trouble(0.35) ? chance.scale(3, 1_500) : undefined,
    benign,
  };
}

function makeBody(chance: Chance, benign: boolean, depth: number): Body {
  return Array.from({ length: chance.integer(1, depth === 0 ? 4 : 2) }, (): Node => {
    const inner = (): Body => makeBody(chance, benign, depth + 1);
    const nested = depth < 2 ? (['loop', 'parallel', 'parallel', 'signal'] as const) : [];
    switch (chance.pick(['step', 'step', 'step', 'step', 'sleep', 'record', 'transaction', ...nested])) {
      case 'step':
        return makeStep(chance, benign);
      case 'sleep':
        return { kind: 'sleep', ms: Math.ceil(chance.scale(1, 1_000)) };
      case 'record':
        return { kind: 'record' };
      case 'transaction':
        return makeTransaction(chance, benign);
      case 'loop':
        return { kind: 'loop', times: 2, body: inner() };
      case 'parallel':
        return { kind: 'parallel', branches: [inner(), inner()] };
      case 'signal': {
        const send = () => ({
          afterMs: chance.scale(0.5, 1_000),
          sender: chance.pick(['office', 'office', 'stranger']),
        });
        const sends = Array.from({ length: chance.integer(0, 3) }, send);
        return { kind: 'signal', timeoutMs: Math.ceil(chance.scale(20, 2_000)), sends, ifItCame: inner() };
      }
    }
  });
}

function makeStep(chance: Chance, benign: boolean): StepNode {
  const fails = !benign && chance.happens(0.25);
  // One that throws only once would succeed, if a late copy of its run were let in.
  const throws = fails ? chance.pick([1, Infinity]) : chance.pick([0, 0, 0, 1]);
  return {
    kind: 'step',
    handler: chance.pick(['own', 'own', 'other', 'external']),
    throws,
    attempts: fails ? chance.pick([1, 2]) : throws + 1,
    isCaught: chance.happens(0.7),
    thinkMs: chance.happens(0.3) ? chance.scale(1, 300) : 0,
    pointOfNoReturn: false,
  };
}

function makeTransaction(chance: Chance, benign: boolean): TransactionNode {
  // One that is left behind outlasts the run, and so is seen.
  const holdMs = chance.happens(0.4) ? 3_600_000 : undefined;
  const ending = holdMs && chance.happens(0.4) ? 'release' : 'compensate';
  return { kind: 'transaction', holdMs, ending, fails: !benign && chance.happens(0.15) };
}

/** Every node with each label under which it can be reached. A label is its path, with the round of each loop. */
export function* nodesOf(body: Body, path: string): Generator<[string, Node]> {
  for (const [index, node] of body.entries()) {
    const label = `${path}.${index}`;
    yield [label, node];
    for (const [place, inner] of bodiesIn(node).entries()) yield* nodesOf(inner, `${label}-${place}`);
  }
}

export function bodiesIn(node: Node): readonly Body[] {
  if (node.kind === 'loop') return Array.from({ length: node.times }, () => node.body);
  if (node.kind === 'parallel') return node.branches;
  return node.kind === 'signal' ? [node.ifItCame] : [];
}
