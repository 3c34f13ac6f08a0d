// Breadth-first search of a state space, which knows nothing of Tercet.
import { Graph, KeyNumbers, Trail } from './graph.js';

/** The graph is outside the heap, so the heap's limit would not stop it. This many take about a gigabyte. */
const STATES_MAX = 16_000_000;

interface Budgeted {
  readonly faultsLeft: number;
}

export interface Step<State, Move> {
  readonly move: Move;
  readonly to: State;
  /** It is sure to happen if it stays possible. Only such steps count as a way to finish. */
  readonly isSure: boolean;
  /** What is wrong with the step itself, or with where it leads. */
  readonly violation: string | undefined;
}

export interface Space<State extends Budgeted, Move> {
  readonly start: State;
  /** Equal for states that differ only in the faults that they have left. */
  keyOf(state: State): readonly number[];
  /** The same steps, in the same order, each time that it is asked. */
  stepsFrom(state: State): Promise<Step<State, Move>[]>;
  /** What has yet to happen, if anything. */
  unfinished(state: State): string | undefined;
}

export interface Search<State, Move> {
  readonly states: number;
  readonly steps: number;
  /** The most steps that any state is from the start. */
  readonly depth: number;
  readonly counterexample?: { readonly violation: string; readonly path: readonly Step<State, Move>[] };
}

interface Visit<State> {
  readonly state: State;
  /** The state's, which its other visits share. */
  readonly number: number;
  readonly visit: number;
}

/**
 * Visits every state, and stops at the first violation. With none, it checks that every state can still finish. Only the
 * states of two levels are held whole.
 */
export async function search<State extends Budgeted, Move>(space: Space<State, Move>): Promise<Search<State, Move>> {
  const numbers = new KeyNumbers();
  const graph = new Graph();
  const trail = new Trail();
  let next: Visit<State>[] = [];
  let steps = 0;
  let depth = -1;

  function reach(state: State, parent: number, ordinal: number): number {
    const number = numbers.numberOf(space.keyOf(state));
    const isNew = number === graph.size;
    // With no more faults left than at an earlier visit, it can do nothing that it could not do then.
    if (!isNew && graph.faultsLeft.at(number) >= state.faultsLeft) return number;
    const visit = trail.add(parent, ordinal);
    if (isNew) graph.addState(visit, state.faultsLeft, space.unfinished(state) === undefined);
    else graph.faultsLeft.set(number, state.faultsLeft);
    next.push({ state, number, visit });
    return number;
  }

  reach(space.start, -1, 0);
  while (next.length > 0) {
    const level = next;
    next = [];
    depth++;
    for (const { state, number, visit } of level) {
      if (graph.size > STATES_MAX) throw new Error(`It has over ${STATES_MAX} states. Search a smaller size.`);
      for (const [ordinal, { to, isSure, violation }] of (await space.stepsFrom(state)).entries()) {
        steps++;
        if (violation !== undefined) {
          const path = await follow(space, [...trail.ordinalsTo(visit), ordinal]);
          return { states: graph.size, steps, depth, counterexample: { violation, path } };
        }
        const target = reach(to, visit, ordinal);
        if (isSure) graph.addSureStep(number, target);
      }
    }
  }

  const deadEnd = graph.firstDeadEnd();
  if (deadEnd === undefined) return { states: graph.size, steps, depth };
  const path = await follow(space, trail.ordinalsTo(graph.firstVisits.at(deadEnd)));
  const violation = `every state can finish: from here none can, and ${space.unfinished(path.at(-1)?.to ?? space.start)}`;
  return { states: graph.size, steps, depth, counterexample: { violation, path } };
}

async function follow<State extends Budgeted, Move>(
  space: Space<State, Move>,
  ordinals: readonly number[],
): Promise<Step<State, Move>[]> {
  const path: Step<State, Move>[] = [];
  for (const ordinal of ordinals) path.push((await space.stepsFrom(path.at(-1)?.to ?? space.start))[ordinal]!);
  return path;
}
