import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
const FIXTURES = 'test/decorators/fixtures';
const COMPILE_TIMEOUT_MS = 240_000;
const TSC_REPORTED_ERRORS = 2;

const node = (...args: string[]) => promisify(execFile)(process.execPath, args, { cwd: ROOT });
const fixture = (name: string) => readFile(join(ROOT, FIXTURES, name), 'utf8');

describe.each([
  ['standard decorators', {}],
  ['experimentalDecorators', { experimentalDecorators: true, emitDecoratorMetadata: true }],
])('%s', (_mode, modeOptions) => {
  let directory: string;
  let errors: string[];

  beforeAll(async () => {
    directory = await mkdtemp(join(tmpdir(), 'tercet-decorators-'));
    await symlink(join(ROOT, 'node_modules'), join(directory, 'node_modules'), 'junction');
    await writeFile(join(directory, 'package.json'), '{"type":"module"}');
    const compilerOptions = { noEmit: false, declaration: true, rootDir: ROOT, outDir: directory, ...modeOptions };
    const config = {
      extends: join(ROOT, 'tsconfig.json'),
      compilerOptions,
      include: [join(ROOT, FIXTURES)],
      exclude: [],
    };
    await writeFile(join(directory, 'tsconfig.json'), JSON.stringify(config));
    const compiled = await node('node_modules/typescript/bin/tsc', '-p', directory).catch((error) => error);
    expect(compiled.code, compiled.stderr).toBe(TSC_REPORTED_ERRORS);
    errors = compiled.stdout.trim().split(/\n(?=\S)/);
  }, COMPILE_TIMEOUT_MS);

  afterAll(() => rm(directory, { recursive: true, force: true }));

  test('right decorators compile', () => {
    expect(errors.filter((error) => !error.startsWith(`${FIXTURES}/wrong.ts`))).toEqual([]);
  });

  test('each wrong decorator fails to compile, and says why', async () => {
    const expected: Record<string, unknown> = {};
    for (const [index, line] of (await fixture('wrong.ts')).split('\n').entries()) {
      const words = / \/\/ error: (.+)/.exec(line)?.[1];
      if (words) expected[index + 1] = expect.stringContaining(words);
    }
    const actual: Record<string, string> = {};
    for (const error of errors) {
      const line = /wrong\.ts\((\d+)/.exec(error)?.[1];
      if (line) actual[line] = (actual[line] ?? '') + error;
    }
    expect(actual).toEqual(expected);
  });

  test('the compiled scenarios pass', async () => {
    const names = [...(await fixture('scenarios.ts')).matchAll(/^ {2}async '(.+)'\(\)/gm)].map((match) => match[1]);
    const { stdout } = await node(join(directory, FIXTURES, 'scenarios.js'));
    expect(stdout.trim().split('\n')).toEqual(names);
  });
});
