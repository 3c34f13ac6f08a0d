import { search } from './search.js';
import { WorldSpace } from './space.js';
import { storyOf } from './story.js';
import type { Size, World } from './worlds.js';

export interface Exploration {
  readonly states: number;
  readonly steps: number;
  readonly depth: number;
  readonly faultsSeen: ReadonlySet<string>;
  /** The requests, by `op`, that have had a provisional answer. */
  readonly answeredEarly: ReadonlySet<string>;
  /** The shortest that there is. */
  readonly counterexample?: { readonly violation: string; readonly story: string };
}

/** With `audit`, it also checks that the search took no two different states of a program for one. */
export async function explore(world: World, size: Size, audit = false): Promise<Exploration> {
  const space = await WorldSpace.of(world, size);
  const { counterexample, ...figures } = await search(space);
  const { log, coordinators, tasks } = space.parts;
  if (audit) for (const machine of [log, coordinators, tasks]) await machine.audit();
  return {
    ...figures,
    faultsSeen: space.faultsSeen,
    answeredEarly: space.parts.answeredEarly,
    counterexample: counterexample && {
      violation: counterexample.violation,
      story: storyOf(space.start, counterexample.path),
    },
  };
}
