import { setTimeout as sleep } from 'node:timers/promises';
import { spawnNode, type TestProcess } from '../support/process.js';

const START_TIMEOUT_MS = 90_000;
const START_RETRY_MS = 1_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const LISTENING = /^listening$|"msg":"listening"/;
/** A young process starts with a tiny nursery, and would spend much of its short life collecting it. */
const NODE_ARGS = ['--min-semi-space-size=16', '--single-threaded-gc'];

/** A process that prints "listening" when it is ready, and is started again after each kill. */
export class Supervised {
  /** Ready, and neither killed nor stopped. */
  up = false;
  #process: TestProcess | undefined;
  #retired = false;

  constructor(
    readonly name: string,
    private readonly script: string,
    private readonly args: string[],
    private readonly env: NodeJS.ProcessEnv,
  ) {}

  /** Set if it has ended by itself after starting, which no fault excuses. */
  get crash(): Error | undefined {
    return this.up && !this.#process?.running ? this.#process?.failure(`${this.name} crashed`) : undefined;
  }

  get output(): string {
    return this.#process?.output ?? '';
  }

  /** A start rightly fails while another fault keeps the database or the coordinators away, so it is repeated. */
  async start(): Promise<void> {
    const endMs = Date.now() + START_TIMEOUT_MS;
    while (!this.#retired) {
      try {
        await this.#spawn().waitForLine(LISTENING, START_TIMEOUT_MS);
        this.up = true;
        return;
      } catch (error) {
        if (Date.now() > endMs) throw error;
        await sleep(START_RETRY_MS);
      }
    }
  }

  async kill(): Promise<void> {
    this.#refuseIfCrashed();
    this.up = false;
    this.#process?.signal('SIGKILL');
    await this.#process?.waitForExit();
  }

  /** In place of `start`. Resolves once it has died by SIGKILL or failed to start, and its output is whole. */
  async liveUntilItKillsItself(env: NodeJS.ProcessEnv): Promise<void> {
    const process = this.#spawn(env);
    if ((await process.waitForExit(LONGEST_TIMER_MS)).signal === 'SIGKILL') return;
    if (/^listening$/m.test(process.stdout)) throw process.failure(`${this.name} crashed`);
    await sleep(START_RETRY_MS);
  }

  async stopFor(durationMs: number): Promise<void> {
    this.#refuseIfCrashed();
    this.up = false;
    this.#process?.signal('SIGSTOP');
    await sleep(durationMs);
    this.#process?.signal('SIGCONT');
    this.up = true;
  }

  async retire(): Promise<void> {
    this.#retired = true;
    this.up = false;
    await this.kill();
  }

  #spawn(env?: NodeJS.ProcessEnv): TestProcess {
    return (this.#process = spawnNode(this.script, this.args, { env: { ...this.env, ...env }, nodeArgs: NODE_ARGS }));
  }

  #refuseIfCrashed(): void {
    if (this.crash) throw this.crash;
  }
}
