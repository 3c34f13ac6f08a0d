import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Bug } from './bugs.js';
import { patchedFiles } from './patch.js';

export const CHECKOUT = join(import.meta.dirname, '../..');

const COPIED = ['packages', 'proto', 'scripts', 'test', 'package.json', 'tsconfig.json', 'tsconfig.build.json'];
const RUN_MAX_MS = 10 * 60_000;

export interface Exit {
  readonly code: number | null;
  readonly output: string;
}

/** A temporary copy of the checkout, so that no planted code ever touches the product. It goes when this process does. */
export class Copy {
  readonly root = mkdtempSync(join(tmpdir(), 'tercet-planted-'));
  #child: ChildProcess | undefined;

  constructor() {
    process.once('exit', () => {
      this.#child?.kill();
      rmSync(this.root, { recursive: true, force: true });
    });
    for (const path of COPIED) cpSync(join(CHECKOUT, path), join(this.root, path), { recursive: true });
    symlinkSync(join(CHECKOUT, 'node_modules'), join(this.root, 'node_modules'));
  }

  async with<T>(bug: Bug, work: () => Promise<T>): Promise<T> {
    const originals = new Map<string, string>();
    try {
      for (const [file, text] of patchedFiles(bug, this.root)) {
        const path = join(this.root, file);
        originals.set(path, readFileSync(path, 'utf8'));
        writeFileSync(path, text);
      }
      return await work();
    } finally {
      for (const [path, text] of originals) writeFileSync(path, text);
    }
  }

  async node(args: readonly string[], env?: NodeJS.ProcessEnv): Promise<Exit> {
    const child = (this.#child = spawn(process.execPath, args, {
      cwd: this.root,
      env: { ...process.env, ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
      timeout: RUN_MAX_MS,
    }));
    let output = '';
    for (const stream of [child.stdout, child.stderr])
      stream.setEncoding('utf8').on('data', (text) => (output += text));
    await once(child, 'close');
    return { code: child.exitCode, output };
  }
}
