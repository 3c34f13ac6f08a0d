import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { chownSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { removeTemporaryDirectory, serverDirectory } from '../cleanup.js';
import { LOOPBACK } from '../ports.js';
import { type ProcessOptions, TestProcess } from '../process.js';
import { createDatabaseAt, queryOnce } from './connect.js';
import { requireProgram } from './programs.js';
import type { DatabaseServer, Engine, ServerOptions, TestDatabase } from './types.js';

export const ADMIN_USER = 'tercet';
/** Random, because anyone on the machine can reach a loopback port. */
export const ADMIN_PASSWORD = randomBytes(12).toString('hex');
export const CONNECTIONS_MAX = 600;
export const BUFFER_POOL_DEFAULT_MB = 128;
/** Covers crash recovery, or a copy of the data, on a busy machine. */
export const START_TIMEOUT_MS = 120_000;

export const IS_ROOT = process.getuid?.() === 0;

/** The directory, account and process of one server. A subclass says how to start it. */
export abstract class ServerProcess implements DatabaseServer {
  readonly url: string;
  protected readonly directory: string;
  protected readonly dataDirectory: string;
  /** A command that runs the server elsewhere, such as nsenter. */
  protected enter: readonly string[] = [];
  readonly #account: { uid: number; gid: number } | undefined;
  #process: TestProcess | undefined;

  constructor(
    readonly engine: Exclude<Engine, 'sqlite'>,
    readonly port: number,
    files: ServerOptions['files'] = {},
  ) {
    const scheme = engine === 'postgres' ? 'postgres' : 'mysql';
    this.url = `${scheme}://${ADMIN_USER}:${ADMIN_PASSWORD}@${LOOPBACK}:${port}/${scheme}`;
    this.directory = serverDirectory(engine);
    this.dataDirectory = join(this.directory, 'data');
    // PostgreSQL and Galera's state transfer do not work as root. MySQL does, and may be installed in root's home.
    this.#account = IS_ROOT && engine !== 'mysql' ? unprivilegedAccount() : undefined;
    this.#handOver(this.directory);
    for (const [name, content] of Object.entries(files)) this.writeFile(name, content);
  }

  protected abstract start(): Promise<void>;

  get running(): boolean {
    return this.#process?.running ?? false;
  }

  createDatabase(): Promise<TestDatabase> {
    return createDatabaseAt(this.engine, this.url);
  }

  async kill(): Promise<void> {
    await this.#process?.kill();
  }

  async restart(): Promise<void> {
    await this.kill();
    await this.start();
  }

  pause(): void {
    this.#process?.pause();
  }

  resume(): void {
    this.#process?.resume();
  }

  async stop(): Promise<void> {
    await this.kill();
    removeTemporaryDirectory(this.directory);
  }

  /** Starts the server and waits until it answers a query. */
  protected async launch(program: string, args: string[]): Promise<void> {
    this.#process = this.#spawn(program, args);
    let refusal: unknown;
    const answers = () => queryOnce(this.url, 'SELECT 1').catch((error: unknown) => void (refusal = error));
    await this.waitFor(answers, 'it to accept connections').catch((error: Error) => {
      throw new Error(`${error.message}\nThe last attempt to connect gave: ${String(refusal)}`);
    });
  }

  /** Fails as soon as the server has ended, quoting its log. */
  protected waitFor<T>(condition: () => Promise<T | false | undefined>, description: string): Promise<T> {
    if (!this.#process) throw new Error(`The ${this.engine} server has not been started`);
    return this.#process.waitFor(condition, description, START_TIMEOUT_MS);
  }

  protected async runTool(program: string, args: string[]): Promise<void> {
    const tool = this.#spawn(program, args);
    try {
      const { code, signal } = await tool.waitForExit(START_TIMEOUT_MS);
      if (code !== 0) throw tool.failure(`ended with ${signal ?? code}`);
    } finally {
      await tool.kill();
    }
  }

  protected makeDataDirectory(): void {
    mkdirSync(this.dataDirectory);
    this.#handOver(this.dataDirectory);
  }

  /** Writes a file that only the server can read, and returns its path. */
  protected writeFile(name: string, content: string): string {
    const path = join(this.directory, name);
    writeFileSync(path, content, { mode: 0o600 });
    this.#handOver(path);
    return path;
  }

  #spawn(program: string, args: string[]): TestProcess {
    const env = { LC_ALL: 'C', HOME: this.directory, TMPDIR: this.directory };
    // Detached, so that on Ctrl-C the server lasts while its clients shut down.
    const options: ProcessOptions = { cwd: this.directory, env, detached: true };
    const [enter, ...flags] = this.enter;
    if (!enter) return new TestProcess(requireProgram(program), args, { ...this.#account, ...options });
    const account = this.#account ? [`--setuid=${this.#account.uid}`, `--setgid=${this.#account.gid}`] : [];
    return new TestProcess(enter, [...flags, ...account, requireProgram(program), ...args], options);
  }

  #handOver(path: string): void {
    if (this.#account) chownSync(path, this.#account.uid, this.#account.gid);
  }
}

export async function stopAll(servers: readonly DatabaseServer[]): Promise<void> {
  // Removing one server's data blocks the event loop, for long enough to time out the wait for another to die.
  await Promise.all(servers.filter(({ engine }) => engine !== 'sqlite').map((server) => server.kill()));
  await Promise.all(servers.map((server) => server.stop()));
}

/** Runs the steps that bring servers up, and leaves nothing behind if they fail. */
export async function stopOnFailure(servers: readonly DatabaseServer[], setUp: () => Promise<void>): Promise<void> {
  try {
    await setUp();
  } catch (error) {
    await stopAll(servers);
    throw error;
  }
}

function unprivilegedAccount(): { uid: number; gid: number } {
  const id = (flag: string) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}
