// Each catcher also runs without the bug, so that a failure that was there anyway is not taken for a catch.
import { join } from 'node:path';
import type { Bug } from './bugs.js';
import type { Copy, Exit } from './copy.js';
import { MESSAGE_BUGS } from './message-bugs.js';
import { SEARCHES } from './searches.js';
import { WORKFLOW_BUGS } from './workflow-bugs.js';

const SEEDS = ['--seeds', '10000'];
const MESSAGE_SEEDS = ['--seeds', '40000', '--messages'];
const WORKFLOW_SEEDS = ['--seeds', '40000', '--workflows'];
const CHAOS_FLAGS = ['--store', 'sqlite', '--seed', '1', '--duration', '15', '--settle', '30'];
const HEAP_LIMIT = '--max-old-space-size=3000';
const QUOTED_OUTPUT_CHARS = 2_000;

export type Verdict =
  | { readonly kind: 'caught'; readonly by: string; readonly violated: string }
  | { readonly kind: 'survived' }
  | { readonly kind: 'inconclusive'; readonly why: string };

export class Catchers {
  readonly #copy: Copy;
  /** By flags. */
  readonly #searchControls = new Map<string, Exit>();
  #chaosControl: Exit | undefined;

  constructor(copy: Copy) {
    this.#copy = copy;
  }

  async simulation(bug: Bug): Promise<Verdict> {
    const simulate = (...flags: string[]): Promise<Exit> =>
      this.#copy.node(['--import', 'tsx', 'test/simulation/main.ts', ...flags]);
    const seeds = MESSAGE_BUGS.includes(bug) ? MESSAGE_SEEDS : WORKFLOW_BUGS.includes(bug) ? WORKFLOW_SEEDS : SEEDS;
    const run = await this.#copy.with(bug, () => simulate(...seeds));
    const [, violated, seed] = /^VIOLATED (.*)\nSeed (\d+) failed/m.exec(run.output) ?? [];
    if (run.code !== 1 || violated === undefined || seed === undefined) return notCaught(run);
    // A crash of the patched code would show only that the patch is wrong.
    if (violated.startsWith('no failure without a cause')) return inconclusive('It broke no guarantee', run);
    const control = await simulate('--seed', seed);
    if (control.code !== 0) return inconclusive('The seed fails without the bug too', control);
    return { kind: 'caught', by: `simulation, seed ${seed}`, violated: violated.replace(/\b[0-9a-f]{36}\b/g, 'T') };
  }

  async search(bug: Bug): Promise<Verdict> {
    const { world, faults, ticks } = SEARCHES[bug.name]!;
    const flags = `${world} --faults ${faults} --ticks ${ticks}`;
    const explore = (): Promise<Exit> =>
      this.#copy.node([HEAP_LIMIT, '--import', 'tsx', 'test/explore/main.ts', ...flags.split(' ')]);
    const run = await this.#copy.with(bug, explore);
    const [, violated] = /^VIOLATED (.*)/m.exec(run.output) ?? [];
    if (run.code !== 1 || violated === undefined) return notCaught(run);
    const control = this.#searchControls.get(flags) ?? (await explore());
    this.#searchControls.set(flags, control);
    if (control.code !== 0) return inconclusive('The search fails without the bug too', control);
    return { kind: 'caught', by: `search, ${world}`, violated };
  }

  async chaos(bug: Bug): Promise<Verdict> {
    this.#chaosControl ??= await this.#runChaos();
    if (this.#chaosControl.code !== 0) return inconclusive('The run fails without the bug', this.#chaosControl);
    const run = await this.#copy.with(bug, () => this.#runChaos());
    // A busy machine can cause a standstill by itself.
    const violated = [...run.output.matchAll(/^VIOLATION: (?!standstill)(.*)/gm)].map(([, line]) => line);
    if (run.code !== 1 || violated.length === 0) return notCaught(run);
    return { kind: 'caught', by: 'chaos', violated: violated.join('; ') };
  }

  async #runChaos(): Promise<Exit> {
    const build = await this.#copy.node(['node_modules/typescript/bin/tsc', '-p', 'tsconfig.build.json', '--noCheck']);
    if (build.code !== 0) return { code: null, output: build.output };
    return this.#copy.node(['--import', 'tsx', 'test/chaos/main.ts', ...CHAOS_FLAGS], {
      TSX_TSCONFIG_PATH: join(this.#copy.root, 'scripts/tsconfig.dist.json'),
    });
  }
}

function notCaught(run: Exit): Verdict {
  return run.code === 0 ? { kind: 'survived' } : inconclusive('The run failed, with no invariant violated', run);
}

function inconclusive(problem: string, { output }: Exit): Verdict {
  return { kind: 'inconclusive', why: `${problem}:\n${output.slice(-QUOTED_OUTPUT_CHARS)}` };
}
