import type { Verdict, Violation, Visited } from './judge.js';
import { differences } from './snapshot.js';
import { type Bounds, crashCount, crashesOf, nextSteps, type Step } from './steps.js';

export interface SearchBounds extends Bounds {
  readonly crashes: number;
  readonly sequencesMax: number;
}

export interface Search {
  sequences: number;
  withCrashes: number;
  depth: number;
  complete: boolean;
  /** The samples whose try has succeeded. */
  readonly succeeded: Set<number>;
  stateChanged: boolean;
  valueWasRead?: boolean;
  /** The first sequence of all. */
  first?: Visited;
  violation?: Violation | undefined;
}

interface Candidate {
  readonly before: Visited;
  readonly step: Step;
}

type Visit = (steps: readonly Step[], before?: Visited) => Promise<Verdict>;

/** Breadth first, and within one length by the number of crashes, so that the first violation is the plainest. */
export async function search(visit: Visit, bounds: SearchBounds): Promise<Search> {
  const { visited: start, violation } = await visit([]);
  const counts = { sequences: 0, withCrashes: 0, depth: 0 };
  const result: Search = { ...counts, complete: false, succeeded: new Set(), stateChanged: false, violation };
  if (violation) return result;
  for (let level = [start]; ; result.depth++) {
    const byCrashes = Array.from({ length: bounds.crashes + 1 }, (): Candidate[] => []);
    for (const before of level) {
      byCrashes[crashCount(before.steps)]?.push(...nextSteps(before, bounds).map((step) => ({ before, step })));
    }
    if (byCrashes.every((candidates) => candidates.length === 0)) return { ...result, complete: true };
    level = [];
    for (const [crashes, candidates] of byCrashes.entries()) {
      for (const { before, step } of candidates) {
        if (result.sequences >= bounds.sequencesMax) return result;
        const { visited, violation } = await visit([...before.steps, step], before);
        result.sequences++;
        if (crashes > 0) result.withCrashes++;
        if (violation) return { ...result, violation };
        level.push(visited);
        result.first ??= visited;
        result.stateChanged ||= differences(start.found, visited.found).length > 0;
        const seen = visited.observations.at(-1);
        if (!seen || step.crash !== undefined) continue;
        result.valueWasRead ||= seen.readValue;
        if (step.kind === 'try' && seen.handlerRan && seen.error === undefined) result.succeeded.add(step.sample);
        byCrashes[crashes + 1]?.push(...crashesOf(step, seen).map((crashed) => ({ before, step: crashed })));
      }
    }
  }
}
