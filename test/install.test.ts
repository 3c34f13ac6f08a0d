import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { beforeAll, describe, expect, test } from 'vitest';
import { examplesIn, ROOT } from './docs/pages.js';
import { temporaryDirectory } from './support/cleanup.js';
import { TestProcess } from './support/process.js';

const INSTALL_TIMEOUT_MS = 900_000;
const SOURCES = [
  'package.json',
  'package-lock.json',
  'tsconfig.json',
  'tsconfig.build.json',
  '.gitignore',
  'packages',
  'proto',
];

const scratch = temporaryDirectory('install');
const prebuilds = join(scratch, 'prebuilds');
// As in a user's shell, without what npm sets for the script that it is running.
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(?!config_(registry|cache|nodedir))/.test(name)),
  ),
  npm_config_better_sqlite3_local_prebuilds: prebuilds,
  NODE_ENV: undefined,
};

async function run(cwd: string, program: string, ...args: string[]) {
  try {
    return (await promisify(execFile)(program, args, { cwd, env })).stdout;
  } catch (error: any) {
    throw new Error(`${error.message}\n${error.stdout}`);
  }
}

// Offers the checkout's SQLite addon as a prebuilt one, which saves compiling it three more times.
beforeAll(async () => {
  const driver = join(ROOT, 'node_modules/better-sqlite3');
  const { version } = JSON.parse(readFileSync(join(driver, 'package.json'), 'utf8'));
  const name = `better-sqlite3-v${version}-node-v${process.versions.modules}-${process.platform}-${process.arch}.tar.gz`;
  mkdirSync(prebuilds);
  await run(driver, 'tar', '-czf', join(prebuilds, name), 'build/Release/better_sqlite3.node');
});

async function tarball() {
  const output = await run(ROOT, 'npm', 'pack', '--silent', '--pack-destination', scratch);
  return join(scratch, output.trim().split('\n').at(-1)!);
}

async function gitUrl() {
  const repository = join(scratch, 'repository');
  for (const path of SOURCES) cpSync(join(ROOT, path), join(repository, path), { recursive: true });
  await run(repository, 'git', 'init', '--quiet');
  await run(repository, 'git', 'add', '--all');
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
  await run(repository, 'git', ...author, 'commit', '--quiet', '--message', 'Sources');
  return `git+${pathToFileURL(repository).href}`;
}

describe.each([
  { from: 'npm pack', source: tarball },
  { from: 'a git URL', source: gitUrl },
])('installed from $from', ({ source }) => {
  const project = join(scratch, source.name);

  beforeAll(async () => {
    mkdirSync(project);
    writeFileSync(join(project, 'package.json'), '{ "private": true }');
    await run(project, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', await source());
  }, INSTALL_TIMEOUT_MS);

  test("the README's example compiles strictly, and runs under import and require", { timeout: 240_000 }, async () => {
    const [example = ''] = examplesIn('README.md');
    for (const name of ['transfer.mts', 'transfer.cts']) writeFileSync(join(project, name), example);
    const types = ['--typeRoots', join(ROOT, 'node_modules/@types'), '--types', 'node'];
    const options = ['--strict', '--target', 'es2022', '--module', 'nodenext', ...types];
    await run(
      project,
      process.execPath,
      join(ROOT, 'node_modules/typescript/bin/tsc'),
      ...options,
      'transfer.mts',
      'transfer.cts',
    );
    expect(readFileSync(join(project, 'transfer.cjs'), 'utf8')).toContain('require("tercet")');

    for (const name of ['transfer.mjs', 'transfer.cjs']) {
      const output = (await run(project, process.execPath, name)).replace(/\s+/g, ' ');
      expect(output).toBe(
        "no account C [ { id: 'A', balance: 700, frozen: 0 }, { id: 'B', balance: 300, frozen: 0 } ] ",
      );
    }
  });

  test('npx tercet serve starts', async () => {
    const args = ['--no', 'tercet', 'serve', '--listen', '127.0.0.1:0', '--admin', 'off'];
    const server = new TestProcess('npx', args, { cwd: project, env });
    try {
      expect(JSON.parse(await server.waitForLine('"listening"')).address).toMatch(/^127\.0\.0\.1:\d+$/);
    } finally {
      await server.kill();
    }
  });

  test('importing tercet loads no coordinator code and no database driver', async () => {
    const script = `
      const session = new (require('node:inspector').Session)();
      session.connect();
      session.on('Debugger.scriptParsed', ({ params }) => console.log(params.url));
      session.post('Debugger.enable');
      import('tercet');`;
    const loaded = (await run(project, process.execPath, '-e', script)).split('\n');
    expect(loaded).toContainEqual(expect.stringContaining('tercet/dist/runtime/tercet.js'));
    const unwanted = /dist\/coordinator\/|node_modules\/(knex|mysql2|pg|better-sqlite3|pino|commander)\//;
    expect(loaded.filter((url) => unwanted.test(url))).toEqual([]);
  });
});
