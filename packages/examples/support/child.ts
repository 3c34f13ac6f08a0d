import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

/** Outlasts Kafka's wait for a member that was killed in an earlier run. */
const WAIT_MAX_MS = 45_000;
const POLL_MS = 20;
const OUTPUT_MAX_CHARS = 100_000;

export interface Call {
  id: number;
  method: string;
  args: unknown[];
}

export interface Reply {
  id: number;
  result?: unknown;
  error?: string;
}

/** A Node process that ends when the demo does. */
export class Child {
  output = '';
  readonly #process: ChildProcess;
  readonly #exited: Promise<unknown>;
  readonly #replies = new Map<number, Reply>();
  #calls = 0;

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
      serialization: 'advanced',
    });
    this.#process.on('message', (reply: Reply) => this.#replies.set(reply.id, reply));
    this.#exited = once(this.#process, 'exit');
    for (const stream of [this.#process.stdout, this.#process.stderr]) {
      stream?.setEncoding('utf8').on('data', (text) => (this.output = (this.output + text).slice(-OUTPUT_MAX_CHARS)));
    }
  }

  waitForOutput(pattern: RegExp): Promise<RegExpExecArray> {
    return this.#waitFor(`print ${pattern}`, () => pattern.exec(this.output));
  }

  /** Calls a function that the child gave to `answerCalls`. Rejects with its error, or if the child dies. */
  async call(method: string, ...args: unknown[]): Promise<unknown> {
    const id = ++this.#calls;
    // A send fails only if the child is gone, which the wait reports.
    this.#process.send({ id, method, args } satisfies Call, () => {});
    const { result, error } = await this.#waitFor(`answer ${method}`, () => this.#replies.get(id));
    this.#replies.delete(id);
    if (error !== undefined) throw new Error(error);
    return result;
  }

  async kill(): Promise<void> {
    this.#process.kill('SIGKILL');
    await this.#exited;
  }

  #waitFor<T>(deed: string, condition: () => T): Promise<NonNullable<T>> {
    return until(`${this.name} to ${deed}`, () => {
      const [value, exit] = [condition(), this.#process.exitCode ?? this.#process.signalCode];
      if (!value && exit !== null) throw new Error(`${this.name} exited with ${exit}.`);
      return value;
    });
  }
}

/** The child's side of `call`. It stands in for the service's HTTP API. */
export function answerCalls(methods: object): void {
  const answer = async ({ id, method, args }: Call): Promise<Reply> => {
    try {
      return { id, result: await (Reflect.get(methods, method) as (...args: unknown[]) => unknown)(...args) };
    } catch (error) {
      return { id, error: (error as Error).message };
    }
  };
  process.on('message', (call: Call) => void answer(call).then((reply) => process.send?.(reply)));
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
