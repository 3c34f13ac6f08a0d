import { setTimeout as sleep } from 'node:timers/promises';
import { spawnNode, type TestProcess } from '../support/process.js';

const START_TIMEOUT_MS = 90_000;
const START_RETRY_MS = 1_000;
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
      this.#process = spawnNode(this.script, this.args, { env: this.env, nodeArgs: NODE_ARGS });
      try {
        await this.#process.waitForLine(/^listening$|"msg":"listening"/, START_TIMEOUT_MS);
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

  #refuseIfCrashed(): void {
    if (this.crash) throw this.crash;
  }
}
