import { join } from 'node:path';
import { LOOPBACK } from '../test/support/ports.js';
import { spawnNode, type TestProcess } from '../test/support/process.js';
import { commandOf, THIS_CHECKOUT } from './built.js';
import type { Address } from './http.js';

/** The processes of one contender, by role. */
export class Processes {
  readonly #children = new Map<string, TestProcess>();

  /** @param name goes into errors and the files of profiles */
  constructor(
    private readonly name: string,
    private readonly profileDirectory: string | undefined,
    readonly checkout: string = THIS_CHECKOUT,
  ) {}

  get pids(): Record<string, number> {
    return Object.fromEntries([...this.#children].map(([role, child]) => [role, child.pid]));
  }

  startCoordinator(logUrl: string, variables: Record<string, string> = {}, role = 'coordinator'): Promise<string> {
    const directory = this.profileDirectory;
    const profiling = ['--cpu-prof', `--cpu-prof-dir=${directory}`, `--cpu-prof-name=${this.#profile(role)}`];
    const child = spawnNode(commandOf(this.checkout), ['serve', '--listen', `${LOOPBACK}:0`], {
      env: { TERCET_STORE: logUrl, TERCET_ADMIN: 'off', ...variables },
      nodeArgs: directory === undefined ? [] : profiling,
    });
    return this.#listening(role, child);
  }

  async adminAddress(): Promise<string> {
    const line = await this.#children.get('coordinator')?.waitForLine('"msg":"listening"');
    return (JSON.parse(line ?? '') as { admin: string }).admin;
  }

  /** The settings go in a variable, which keeps passwords out of `ps`. */
  start(role: string, program: URL, settings: object): Promise<Address> {
    const profileFile = this.profileDirectory && join(this.profileDirectory, this.#profile(role));
    const env = { BENCH_SETTINGS: JSON.stringify({ ...settings, profileFile }) };
    return this.#listening(role, spawnNode(program, [], { env }));
  }

  /** Takes over a process that was started elsewhere. */
  adopt(role: string, child: TestProcess): void {
    this.#children.set(role, child);
  }

  signal(role: string, signal: NodeJS.Signals): void {
    this.#children.get(role)?.signal(signal);
  }

  /** Adds what they have said to an error. */
  explain(error: unknown): Error {
    const outputs = [...this.#children].map(([role, child]) => `--- ${role}\n${child.output.slice(-1500)}`);
    return new Error([`${this.name}: ${String(error)}`, ...outputs].join('\n'), { cause: error });
  }

  async close(): Promise<void> {
    for (const child of [...this.#children.values()].reverse()) {
      child.signal('SIGCONT');
      // A profile is written on the way out.
      child.signal(this.profileDirectory === undefined ? 'SIGKILL' : 'SIGTERM');
      await child.waitForExit();
    }
  }

  async #listening<T>(role: string, child: TestProcess): Promise<T> {
    this.adopt(role, child);
    return (JSON.parse(await child.waitForLine('"msg":"listening"')) as { address: T }).address;
  }

  #profile(role: string): string {
    return `${this.name}-${role}.cpuprofile`;
  }
}
