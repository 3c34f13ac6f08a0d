import { type ChildProcess, spawn, type SpawnOptions } from 'node:child_process';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import { killOnExit, TYPESCRIPT_LOADER } from './cleanup.js';
import { allEnded, signalTree } from './process-tree.js';
import { until } from './wait.js';

/** Bounds the memory that a talkative child costs in a long run. The newest output is kept. */
const OUTPUT_MAX_CHARS = 8_000_000;
const QUOTED_OUTPUT_CHARS = 4_000;

/** The `tercet` command as it ships, which starts in a quarter of the time that its source takes. */
export const TERCET_COMMAND = new URL('../../dist/cli/main.js', import.meta.url);

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
}

/** `env` adds to this process's environment; an undefined value removes a variable. */
export type ProcessOptions = Pick<SpawnOptions, 'cwd' | 'env' | 'uid' | 'gid' | 'detached'>;

/** A child whose output is collected, and which is killed when this process ends. */
export class TestProcess {
  stdout = '';
  stderr = '';
  /** Both streams, in order of arrival. */
  output = '';
  readonly #name: string;
  readonly #child: ChildProcess;
  #exit: Exit | undefined;

  constructor(program: string, args: string[] = [], options: ProcessOptions = {}) {
    this.#name = basename(program);
    this.#child = spawn(program, args, { ...options, env: { ...process.env, ...options.env }, stdio: 'pipe' });
    killOnExit(this.#child);
    for (const stream of ['stdout', 'stderr'] as const) {
      this.#child[stream]?.setEncoding('utf8').on('data', (text: string) => this.#collect(stream, text));
    }
    this.#child.on('error', (error) => this.#collect('stderr', `${error.message}\n`));
    this.#child.on('close', (code, signal) => (this.#exit = { code, signal }));
  }

  get pid(): number {
    if (this.#child.pid === undefined) throw this.failure('could not be started');
    return this.#child.pid;
  }

  get running(): boolean {
    return this.#child.pid !== undefined && this.#child.exitCode === null && this.#child.signalCode === null;
  }

  /** The first whole line, past or future and on either stream, that contains or matches `pattern`. */
  waitForLine(pattern: string | RegExp, timeoutMs?: number): Promise<string> {
    const matches = (line: string) =>
      typeof pattern === 'string' ? line.includes(pattern) : line.search(pattern) >= 0;
    const wholeLines = (text: string) => text.split('\n').slice(0, this.#exit ? undefined : -1);
    const find = () => [this.stdout, this.stderr].flatMap(wholeLines).find(matches);
    return this.waitFor(find, `a line with ${String(pattern)}`, timeoutMs);
  }

  /** Like `until`, but fails as soon as the child has ended, and quotes its output. */
  async waitFor<T>(
    condition: () => T | false | undefined | Promise<T | false | undefined>,
    description: string,
    timeoutMs?: number,
  ): Promise<T> {
    const check = async () => {
      const exit = this.#exit;
      const value = await condition();
      if (!value && exit) throw new Error(`ended with ${exit.signal ?? exit.code} before ${description}`);
      return value;
    };
    try {
      return await until<T>(check, description, timeoutMs);
    } catch (error) {
      throw this.failure((error as Error).message, error);
    }
  }

  /** Resolves once the child has ended and all its output has arrived. */
  waitForExit(timeoutMs?: number): Promise<Exit> {
    return this.waitFor(() => this.#exit, 'it to exit', timeoutMs);
  }

  /** Signals the child alone. Does nothing once it has ended. */
  signal(signal: NodeJS.Signals): void {
    if (this.running) this.#child.kill(signal);
  }

  /** Freezes the child and its descendants. */
  pause(): void {
    if (this.running) signalTree(this.pid, 'SIGSTOP');
  }

  resume(): void {
    if (this.running) signalTree(this.pid, 'SIGCONT');
  }

  /** Sends SIGKILL to the child and its descendants, and waits until they are gone. */
  async kill(): Promise<void> {
    if (!this.running) return;
    const tree = signalTree(this.pid, 'SIGKILL');
    await until(() => !this.running && allEnded(tree), `${this.#name} to die`);
  }

  /** An error that quotes the end of the child's output. */
  failure(problem: string, cause?: unknown): Error {
    return new Error(`${this.#name}: ${problem}. Its output:\n${this.output.slice(-QUOTED_OUTPUT_CHARS)}`, { cause });
  }

  #collect(stream: 'stdout' | 'stderr', text: string): void {
    for (const log of [stream, 'output'] as const) {
      this[log] += text;
      if (this[log].length > OUTPUT_MAX_CHARS) this[log] = this[log].slice(-OUTPUT_MAX_CHARS / 2);
    }
  }
}

/** Runs a JavaScript or TypeScript file in a Node process of its own. */
export function spawnNode(
  script: string | URL,
  args: string[] = [],
  { nodeArgs = [], ...options }: ProcessOptions & { nodeArgs?: string[] } = {},
): TestProcess {
  const path = typeof script === 'string' ? script : fileURLToPath(script);
  const loader = /\.[cm]?ts$/.test(path) ? TYPESCRIPT_LOADER : [];
  return new TestProcess(process.execPath, [...loader, ...nodeArgs, path, ...args], options);
}
