// Runs the checkout's commands from a fresh clone: it installs and builds first, so it may import only Node's own modules.
import { join, relative, resolve } from 'node:path';
import { build } from './build.js';
import { fail, ROOT, run } from './command.js';
import { exists, listTree } from './files.js';
import { installIfIncomplete } from './install.js';

/** @typedef {{ nodeArgs: string[], env?: NodeJS.ProcessEnv }} Invocation */

const USE_BUILT_PACKAGE = { TSX_TSCONFIG_PATH: join(ROOT, 'scripts/tsconfig.dist.json') };

/**
 * @param {string[]} args
 * @returns {Invocation}
 */
function example([name, ...args]) {
  const names = listTree('packages/examples').flatMap(
    (path) => /^packages\/examples\/([^/]+)\/main\.ts$/.exec(path)?.[1] ?? [],
  );
  if (name === undefined || !names.includes(name)) {
    const problem = name === undefined ? 'Name an example' : `There is no example ${JSON.stringify(name)}`;
    fail(`${problem}. Run one of:\n${names.map((known) => `  npm run example -- ${known}`).join('\n')}`);
  }
  return { nodeArgs: [`dist/examples/${name}/main.js`, ...args] };
}

/**
 * @param {string[]} args file filters, then any options for vitest
 * @returns {Invocation}
 */
function test(args) {
  const files = ['packages', 'test'].flatMap(listTree).filter((path) => path.endsWith('.test.ts'));
  for (const filter of args) {
    if (filter.startsWith('-')) break;
    // vitest objects only when all the filters together match nothing, so a mistyped one could pass unseen.
    const fragment = relative(ROOT, resolve(ROOT, filter.replace(/:\d+$/, ''))).toLowerCase();
    if (!files.some((path) => path.toLowerCase().includes(fragment))) {
      fail(`No test file matches ${JSON.stringify(filter)}. The test files are:\n  ${files.sort().join('\n  ')}`);
    }
  }
  return { nodeArgs: ['node_modules/vitest/vitest.mjs', 'run', ...args] };
}

/**
 * @param {string} main
 * @param {NodeJS.ProcessEnv} [env]
 * @returns {(args: string[]) => Invocation}
 */
function typeScriptProgram(main, env) {
  return (args) => (exists(main) ? { nodeArgs: ['--import', 'tsx', main, ...args], env } : fail(`${main} is missing.`));
}

const commands = new Map([
  ['example', example],
  ['test', test],
  ['api', typeScriptProgram('scripts/reference/main.ts')],
  ['bench', typeScriptProgram('benchmarks/main.ts', USE_BUILT_PACKAGE)],
  ['simulate', typeScriptProgram('test/simulation/main.ts')],
  ['planted', typeScriptProgram('test/planted/main.ts')],
  ['chaos', typeScriptProgram('test/chaos/main.ts', USE_BUILT_PACKAGE)],
]);

const [name = '', ...args] = process.argv.slice(2);
const command = commands.get(name) ?? fail(`Usage: node scripts/run.js ${[...commands.keys()].join('|')} [arguments]`);
const { nodeArgs, env } = command(args);
await installIfIncomplete();
await build();
await run(process.execPath, nodeArgs, { env });
