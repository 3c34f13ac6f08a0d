import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

const WAIT_MAX_MS = 30_000;
const POLL_MS = 20;
const OUTPUT_MAX_CHARS = 100_000;

/** A Node process that ends when the demo does. */
export class Child {
  output = '';
  readonly #process: ChildProcess;
  readonly #exited: Promise<unknown>;

  /** @param heldOpen stays open for as long as the child lives */
  constructor(
    readonly name: string,
    script: URL,
    args: string[],
    env: Record<string, string>,
    heldOpen: Writable,
  ) {
    const inherited = Object.entries(process.env).filter(([variable]) => !variable.startsWith('TERCET_'));
    this.#process = fork(script, args, {
      env: { ...Object.fromEntries(inherited), ...env },
      execArgv: ['--import', new URL('lifeline.js', import.meta.url).href],
      stdio: ['ignore', 'pipe', 'pipe', 'ipc', heldOpen],
    });
    this.#exited = once(this.#process, 'exit');
    for (const stream of [this.#process.stdout, this.#process.stderr]) {
      stream?.setEncoding('utf8').on('data', (text) => (this.output = (this.output + text).slice(-OUTPUT_MAX_CHARS)));
    }
  }

  waitForOutput(pattern: RegExp): Promise<RegExpExecArray> {
    return until(`${this.name} to print ${pattern}`, () => {
      if (this.#process.exitCode !== null) throw new Error(`${this.name} exited with ${this.#process.exitCode}.`);
      return pattern.exec(this.output);
    });
  }

  /** Resolves once the child has acknowledged the message. */
  async tell(message: string): Promise<void> {
    this.#process.send(message);
    await once(this.#process, 'message', { signal: AbortSignal.timeout(WAIT_MAX_MS) });
  }

  async kill(): Promise<void> {
    this.#process.kill('SIGKILL');
    await this.#exited;
  }
}

export async function until<T>(what: string, condition: () => T | Promise<T>): Promise<NonNullable<T>> {
  for (const endMs = Date.now() + WAIT_MAX_MS; Date.now() < endMs; await sleep(POLL_MS)) {
    const value = await condition();
    if (value) return value;
  }
  throw new Error(`Gave up waiting for ${what}.`);
}

/** Keeps a free port from other programs until `release`, which is called just before it is needed. */
export async function reservePort(): Promise<{ port: number; release: () => void }> {
  const server = createServer((socket) => socket.destroy());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: (server.address() as AddressInfo).port, release: () => void server.close() };
}
