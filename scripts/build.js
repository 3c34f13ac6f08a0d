import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, run } from './command.js';
import { exists, readJson } from './files.js';

/**
 * An incremental build trusts its record: it neither restores a deleted output nor removes that of a deleted source.
 * @returns {boolean}
 */
function distMatchesBuildRecord() {
  const record = /** @type {{ fileNames?: string[] } | undefined} */ (readJson('dist/build.tsbuildinfo'));
  if (!record?.fileNames) return false;
  return record.fileNames.every((fileName) => {
    const module = /^\.\.\/packages\/(.+)(?<!\.d)\.ts$/.exec(fileName)?.[1];
    return !module || [`packages/${module}.ts`, `dist/${module}.js`, `dist/${module}.d.ts`].every(exists);
  });
}

/**
 * @param {{ checkTypes: boolean }} options Checking takes the types of every optional library.
 * @returns {Promise<void>}
 */
export async function build({ checkTypes }) {
  const flags = checkTypes ? [] : ['--noCheck', '--noResolve', '--declaration', 'false'];
  if (!distMatchesBuildRecord()) rmSync(join(ROOT, 'dist'), { recursive: true, force: true });
  await Promise.all(
    ['tsconfig.build.json', 'packages/examples/shop/tsconfig.build.json'].map((project) =>
      run(process.execPath, ['node_modules/typescript/bin/tsc', '-p', project, ...flags], { setUp: true }),
    ),
  );
  await run(process.execPath, ['scripts/fast-spreads.js'], { setUp: true });
  if (checkTypes) await run(process.execPath, ['scripts/commonjs.js'], { setUp: true });
  await run(process.execPath, ['packages/console/build.js'], { setUp: true });
}
