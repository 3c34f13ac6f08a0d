// Runs the checkout's commands from a fresh clone: it installs and builds first, so it may import only Node's own modules.
import { join, relative, resolve } from 'node:path';
import { build } from './build.js';
import { fail, ROOT, run } from './command.js';
import { exists, listTree } from './files.js';
import { installEverything, installForDemo, isEverythingInstalled } from './install.js';

/** @typedef {{ nodeArgs?: string[], env?: NodeJS.ProcessEnv, isDemo?: boolean }} Invocation */

const USE_BUILT_PACKAGE = { TSX_TSCONFIG_PATH: join(ROOT, 'scripts/tsconfig.dist.json') };
/** A search that is too large must fail, and not take the machine's memory. */
const EXPLORE_HEAP = ['--max-old-space-size=3000', '--max-semi-space-size=64'];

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
  return { nodeArgs: [`dist/examples/${name}/main.js`, ...args], isDemo: name === 'bank' };
}

/**
 * @param {'quick' | 'full' | 'long'} tier
 * @param {string[]} args file filters, then any options for vitest
 * @returns {Invocation}
 */
function test(tier, args) {
  const files = ['packages', 'test'].flatMap(listTree).filter((path) => path.endsWith('.test.ts'));
  for (const filter of args) {
    if (filter.startsWith('-')) break;
    // vitest objects only when all the filters together match nothing, so a mistyped one could pass unseen.
    const fragment = relative(ROOT, resolve(ROOT, filter.replace(/:\d+$/, ''))).toLowerCase();
    if (!files.some((path) => path.toLowerCase().includes(fragment))) {
      fail(`No test file matches ${JSON.stringify(filter)}. The test files are:\n  ${files.sort().join('\n  ')}`);
    }
  }
  return { nodeArgs: ['node_modules/vitest/vitest.mjs', 'run', ...args], env: { TERCET_TEST_TIER: tier } };
}

/**
 * @param {string} main
 * @param {NodeJS.ProcessEnv} [env]
 * @returns {(args: string[]) => Invocation}
 */
function typeScriptProgram(main, env) {
  return (args) => (exists(main) ? { nodeArgs: ['--import', 'tsx', main, ...args], env } : fail(`${main} is missing.`));
}

/** @type {Record<string, (args: string[]) => Invocation>} */
const commands = {
  install: () => ({}),
  example,
  test: (args) => test('full', args),
  'test:quick': (args) => test('quick', args),
  'test:long': (args) => test('long', args),
  freeze: typeScriptProgram('test/released/freeze.ts'),
  api: typeScriptProgram('scripts/reference/main.ts'),
  bench: typeScriptProgram('benchmarks/main.ts', USE_BUILT_PACKAGE),
  simulate: typeScriptProgram('test/simulation/main.ts'),
  explore: (args) => ({ nodeArgs: [...EXPLORE_HEAP, '--import', 'tsx', 'test/explore/main.ts', ...args] }),
  planted: typeScriptProgram('test/planted/main.ts'),
  chaos: typeScriptProgram('test/chaos/main.ts', USE_BUILT_PACKAGE),
};

const [name = '', ...args] = process.argv.slice(2);
const command = commands[name] ?? fail(`Usage: node scripts/run.js ${Object.keys(commands).join('|')} [arguments]`);
const { nodeArgs, env, isDemo } = command(args);
await (isDemo ? installForDemo() : installEverything());
if (nodeArgs) {
  await build({ checkTypes: isEverythingInstalled() });
  await run(process.execPath, nodeArgs, { env });
}
