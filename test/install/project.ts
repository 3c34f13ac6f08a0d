// A user's project, in a directory from which nothing of the checkout's can be imported.
import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../docs/pages.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { TestProcess } from '../support/process.js';

/** An install from git also installs the development dependencies, and builds. */
export const SLOW_MS = 900_000;

export interface Manifest {
  version: string;
  files: string[];
  scripts: Record<string, string>;
  exports: Record<string, unknown>;
  peerDependencies: Record<string, string>;
}

export const scratch = temporaryDirectory('install');
const prebuilds = join(scratch, 'prebuilds');

const setByNpm = Object.keys(process.env).filter((name) => /^npm_(?!config_(registry|cache|nodedir))/.test(name));
const env = {
  // As in a user's shell.
  ...Object.fromEntries([...setByNpm, 'NODE_ENV', 'NODE_PATH'].map((name) => [name, undefined])),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  npm_config_better_sqlite3_local_prebuilds: prebuilds,
  // Any file will do: Prisma's install script then downloads no engine, and nothing here runs one.
  PRISMA_SCHEMA_ENGINE_BINARY: join(ROOT, 'LICENSE'),
};

export function readManifest(directory: string): Manifest {
  return JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8')) as Manifest;
}

/** Offers the checkout's SQLite addon as a prebuilt one, which saves compiling it for each install. */
export async function offerPrebuiltSqlite(): Promise<void> {
  const driver = join(ROOT, 'node_modules/better-sqlite3');
  const platform = `node-v${process.versions.modules}-${process.platform}-${process.arch}`;
  const name = `better-sqlite3-v${readManifest(driver).version}-${platform}.tar.gz`;
  await new Project('prebuilds').run('tar', '-czf', name, '-C', driver, 'build/Release/better_sqlite3.node');
}

/** Packs the checkout as it is built, and gives the tarball's path. */
export async function pack(): Promise<string> {
  const [source, manifest] = [new Project('source'), readManifest(ROOT)];
  // In the checkout, `prepare` would write to dist while other tests run from it, and npm 10 runs that script even under
  // --ignore-scripts. So a copy without it is packed. The install from git covers it.
  source.copyFrom(ROOT, ['.git', 'node_modules', 'python']);
  source.write('package.json', { ...manifest, scripts: { ...manifest.scripts, prepare: undefined } });
  await source.run('npm', 'pack', '--silent');
  return source.path(`tercet-${manifest.version}.tgz`);
}

export class Project {
  readonly directory: string;

  constructor(name: string) {
    this.directory = join(scratch, name);
    mkdirSync(this.directory, { recursive: true });
  }

  path(path: string): string {
    return join(this.directory, path);
  }

  read(path: string): string {
    return readFileSync(this.path(path), 'utf8');
  }

  write(path: string, content: string | object): void {
    writeFileSync(this.path(path), typeof content === 'string' ? content : JSON.stringify(content));
  }

  /** Copies a directory's content over this one's, without the entries at its top that are named in `except`. */
  copyFrom(source: string, except: string[] = []): void {
    const skipped = except.map((name) => join(source, name));
    cpSync(source, this.directory, {
      recursive: true,
      verbatimSymlinks: true,
      filter: (path) => !skipped.includes(path),
    });
  }

  /** The name of every package under node_modules, however deep. */
  installedPackages(): string[] {
    return readdirSync(this.directory, { recursive: true, encoding: 'utf8' }).flatMap(
      (path) => /node_modules\/((?:@[^/]+\/)?[^/]+)\/package\.json$/.exec(path)?.[1] ?? [],
    );
  }

  start(program: string, ...args: string[]): TestProcess {
    return new TestProcess(program, args, { cwd: this.directory, env });
  }

  /** Resolves to its stdout if it succeeds. */
  async run(program: string, ...args: string[]): Promise<string> {
    const child = this.start(program, ...args);
    const { code, signal } = await child.waitForExit(SLOW_MS);
    if (code !== 0) throw child.failure(`${args.join(' ')} ended with ${signal ?? code}`);
    return child.stdout;
  }

  node(...args: string[]): Promise<string> {
    return this.run(process.execPath, ...args);
  }
}
