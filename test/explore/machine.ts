/*
 * Turns running code into a state machine. A search must go back to a state, and a program's closures and promises
 * cannot be copied. But the program is deterministic, so a state is kept as the inputs that lead to it, and is reached
 * again by giving them to a new program. Each step is run once, and is then looked up.
 */
import { inspect } from 'node:util';
import { type Unique, unique } from './values.js';

/** Leaves room for the time in a step's key. */
export const TICKS_MAX = 16;

/** A few levels of a search, and some hundreds of megabytes. */
const RESTING_MAX = 4_000;

export interface Program<Input, Output, View> {
  /** Runs until it can do no more without another input. `tick` is the time by the log's clock. */
  take(input: Unique<Input>, tick: number): Promise<readonly Unique<Output>[]>;
  /** What the search may know of it. Two programs with equal views are taken to be in the same state. */
  view(): View;
}

interface Arrival<Input, Output, View> {
  readonly from: Stage<Input, Output, View>;
  readonly input: Unique<Input>;
  readonly tick: number;
}

export interface Transition<Input, Output, View> extends Arrival<Input, Output, View> {
  readonly to: Stage<Input, Output, View>;
  readonly outputs: readonly Unique<Output>[];
}

/** One state of one program. */
export interface Stage<Input, Output, View> {
  readonly number: number;
  readonly view: View;
  readonly transitions: Map<number, Transition<Input, Output, View>>;
  /** The last step of the shortest known way here, and that way's length. */
  arrival: Transition<Input, Output, View> | undefined;
  distance: number;
}

export class Machine<Input, Output, View extends object> {
  readonly start: Stage<Input, Output, View>;
  readonly #newProgram: () => Program<Input, Output, View>;
  readonly #stages = new Map<number, Stage<Input, Output, View>>();
  /** Programs that stand where they last stepped to, oldest first. Each saves the next step from there a replay. */
  readonly #resting = new Map<Stage<Input, Output, View>, Program<Input, Output, View>>();

  constructor(newProgram: () => Program<Input, Output, View>) {
    this.#newProgram = newProgram;
    this.start = this.#stageOf(newProgram());
    this.start.distance = 0;
  }

  /** How many states of the program have been seen. */
  get size(): number {
    return this.#stages.size;
  }

  step(
    from: Stage<Input, Output, View>,
    input: Unique<Input>,
    tick = 0,
  ): Transition<Input, Output, View> | Promise<Transition<Input, Output, View>> {
    return from.transitions.get(input.number * TICKS_MAX + tick) ?? this.#learn({ from, input, tick });
  }

  /** Checks that views hide nothing: whichever step led to a stage, each step from it must go the same way. */
  async audit(): Promise<void> {
    for (const stage of [...this.#stages.values()]) {
      for (const first of stage.transitions.values()) {
        for (const second of first.to.transitions.values()) await this.#replay([...wayTo(stage), first, second]);
      }
    }
  }

  async #learn(arrival: Arrival<Input, Output, View>): Promise<Transition<Input, Output, View>> {
    const { from, input, tick } = arrival;
    const program = this.#resting.get(from) ?? (await this.#replay(wayTo(from)));
    this.#resting.delete(from);
    const outputs = await program.take(input, tick);
    const to = this.#stageOf(program);
    this.#rest(to, program);
    const transition = { from, input, tick, to, outputs };
    from.transitions.set(input.number * TICKS_MAX + tick, transition);
    if (from.distance + 1 < to.distance) Object.assign(to, { arrival: transition, distance: from.distance + 1 });
    return transition;
  }

  #rest(stage: Stage<Input, Output, View>, program: Program<Input, Output, View>): void {
    this.#resting.set(stage, program);
    if (this.#resting.size <= RESTING_MAX) return;
    for (const oldest of [...this.#resting.keys()].slice(0, RESTING_MAX / 4)) this.#resting.delete(oldest);
  }

  async #replay(way: readonly Transition<Input, Output, View>[]): Promise<Program<Input, Output, View>> {
    const program = this.#newProgram();
    let outputs: readonly Unique<Output>[] = [];
    for (const { input, tick } of way) outputs = await program.take(input, tick);
    const last = way.at(-1);
    if (!last) return program;
    const to = this.#stageOf(program);
    if (to === last.to && numbersOf(outputs) === numbersOf(last.outputs)) return program;
    throw hiddenState(way, { outputs, ...to.view }, { outputs: last.outputs, ...last.to.view });
  }

  #stageOf(program: Program<Input, Output, View>): Stage<Input, Output, View> {
    const view = unique(program.view());
    const { number } = view;
    let stage = this.#stages.get(number);
    if (!stage) {
      stage = { number, view, transitions: new Map(), arrival: undefined, distance: Infinity };
      this.#stages.set(number, stage);
    }
    return stage;
  }
}

function wayTo<Input, Output, View>({ arrival }: Stage<Input, Output, View>): Transition<Input, Output, View>[] {
  return arrival ? [...wayTo(arrival.from), arrival] : [];
}

/** Outputs go to different parts, so their order makes no difference. */
function numbersOf(outputs: readonly { readonly number: number }[]): string {
  return outputs
    .map(({ number }) => number)
    .sort()
    .join();
}

function hiddenState(way: readonly { input: object; tick: number }[], one: object, other: object): Error {
  const shown = (value: unknown): string => inspect(value, { depth: 5, breakLength: Infinity, compact: true });
  const others = new Map(Object.entries(other));
  const differences = Object.entries(one)
    .filter(([field, value]) => field !== 'number' && shown(value) !== shown(others.get(field)))
    .map(([field, value]) => `${field} is ${shown(value)}\n  and not ${shown(others.get(field))}`);
  const lines = [
    'Two programs with one view behave differently. Add what tells them apart to the view. After these inputs:',
    ...way.map(({ input, tick }) => `at tick ${tick}: ${shown(input)}`),
    ...differences,
  ];
  return new Error(lines.join('\n'));
}
