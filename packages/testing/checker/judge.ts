import { messageOf } from '../../kit/errors.js';
import type { CheckFailure } from './failure.js';
import { Playback, type Stage } from './playback.js';
import { differences, type Snapshot, snapshotOf } from './snapshot.js';
import { idealOf, type Played, type Standing, type Step, valueOf, type Values } from './steps.js';
import type { CheckOptions } from './types.js';

/** A sequence, and where it led. */
export interface Visited extends Played {
  readonly found: Snapshot;
}

export interface Violation {
  readonly kind: CheckFailure['kind'];
  readonly at: Visited;
  /** The run whose state it should have had. */
  readonly expected?: Visited;
  readonly error?: string | undefined;
}

export interface Verdict {
  readonly visited: Visited;
  readonly violation?: Violation | undefined;
}

/** Runs a sequence from the start, and says whether its last step went wrong. */
export class Judge<Args extends unknown[], State> {
  readonly #options: CheckOptions<Args, State>;
  /** The runs with no crash and no cancel, by their steps. */
  readonly #ideals = new Map<string, Visited>();

  constructor(options: CheckOptions<Args, State>) {
    this.#options = options;
  }

  /** `before` is what the steps but the last led to when they were first run. */
  async visit(stage: Stage<Args>, steps: readonly Step[], before?: Visited): Promise<Verdict> {
    const verdict = await this.#play(stage, steps, before);
    const { visited, violation } = verdict;
    if (violation && violation.kind !== 'invariant-broken') return verdict;
    if ([...visited.standings.values()].includes('doomed')) return { visited };
    const ideal = idealOf(visited);
    const key = JSON.stringify(ideal);
    if (!this.#ideals.has(key)) {
      this.#ideals.set(key, key === JSON.stringify(steps) ? visited : (await this.#play(stage, ideal)).visited);
    }
    const expected = this.#ideals.get(key) as Visited;
    if (differences(expected.found, visited.found).length === 0) return verdict;
    const last = steps.at(-1);
    const wasRerun = last?.crash !== undefined && (last.kind !== 'try' || last.redelivered);
    return { visited, violation: { kind: wasRerun ? 'rerun-has-effect' : 'try-not-undone', at: visited, expected } };
  }

  async #play(stage: Stage<Args>, steps: readonly Step[], before?: Visited): Promise<Verdict> {
    const playback = new Playback(stage);
    const look = async (): Promise<[Visited, State]> => {
      const state = await this.#options.state();
      const found = snapshotOf(state, (text) => playback.relabel(text));
      return [
        { steps: playback.steps, observations: playback.observations, standings: playback.standings, found },
        state,
      ];
    };
    await this.#options.reset();
    try {
      for (const step of steps.slice(0, -1)) await playback.perform(step);
      if (before) {
        const [at] = await look();
        if (!isRepeat(at, before)) return { visited: at, violation: { kind: 'not-repeatable', at, expected: before } };
      }
      for (const step of steps.slice(-1)) await playback.perform(step);
      const [at, state] = await look();
      return { visited: at, violation: failureIn(at) ?? (await this.#breach(at, state, stage.values)) };
    } finally {
      await playback.abandon();
    }
  }

  async #breach(at: Visited, state: State, values: Values): Promise<Violation | undefined> {
    const { invariant, samples } = this.#options;
    const tries = (standing: Standing): (Step & { kind: 'try' })[] =>
      at.steps.flatMap((step) =>
        step.kind === 'try' && at.standings.get(step.transaction) === standing ? [step] : [],
      );
    const that = (standing: Standing): Args[] => tries(standing).map(({ sample }) => samples[sample] as Args);
    const confirms = tries('confirmed').map(({ transaction }) =>
      at.steps.findLast((step) => step.transaction === transaction),
    );
    const given = this.#options.values && { values: confirms.map((step) => valueOf(step, at.steps, values)) };
    try {
      const holds = await invariant?.(state, { pending: that('pending'), confirmed: that('confirmed'), ...given });
      return holds === false ? { kind: 'invariant-broken', at } : undefined;
    } catch (error) {
      return { kind: 'invariant-broken', at, error: messageOf(error) };
    }
  }
}

function isRepeat(again: Visited, first: Visited): boolean {
  const standings = ({ standings }: Visited): string => [...standings.values()].join();
  return standings(again) === standings(first) && differences(first.found, again.found).length === 0;
}

function failureIn(at: Visited): Violation | undefined {
  const [step, seen] = [at.steps.at(-1), at.observations.at(-1)];
  if (seen?.hung) return { kind: 'handler-hangs', at, error: seen.error };
  if (seen?.error === undefined || (step?.kind !== 'confirm' && step?.kind !== 'cancel')) return undefined;
  return { kind: `${step.kind}-fails`, at, error: seen.error };
}
