// An earlier release, built from this repository's history.
import { execFile } from 'node:child_process';
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { temporaryDirectory } from './cleanup.js';

const ROOT = join(import.meta.dirname, '../..');

export interface Release {
  /** The path of its `tercet` command. */
  readonly command: string;
  readonly library: Pick<typeof import('tercet'), 'Tercet'>;
}

/** It has no console, and uses this checkout's dependencies. */
export async function buildRelease(commit: string): Promise<Release> {
  const run = promisify(execFile);
  const cwd = temporaryDirectory('release');
  const archive = join(cwd, 'sources.tar');
  await run('git', ['archive', '--output', archive, commit], { cwd: ROOT }).catch((cause: unknown) => {
    throw new Error(`This test needs the commit ${commit}. In a shallow clone, run git fetch --unshallow.`, { cause });
  });
  await run('tar', ['-xf', archive], { cwd });
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  await run(
    process.execPath,
    ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.build.json', '--noCheck', '--declaration', 'false'],
    { cwd },
  );
  const manifest = readFileSync(join(cwd, 'package.json'), 'utf8');
  const { bin, main } = JSON.parse(manifest) as { bin: { tercet: string }; main: string };
  return {
    command: join(cwd, bin.tercet),
    library: (await import(pathToFileURL(join(cwd, main)).href)) as Release['library'],
  };
}
