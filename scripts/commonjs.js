// Writes dist/cjs, for loaders that cannot require an ES module, such as Jest's. Node itself never loads it.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, posix, sep } from 'node:path';
import { build, transform } from 'esbuild';
import { ROOT } from './command.js';
import { listTree, readJson } from './files.js';

const OUTPUT = 'dist/cjs';
const NOT_IMPORTED = /^dist\/(cjs|cli|conformance|console|examples)\//;
/** It comes only as an ES module. */
const INLINED = 'p-retry';

/** @param {string} path */
const copyOf = (path) => path.replace('dist', OUTPUT);

/**
 * @param {string} from a file
 * @param {string} to
 */
const specifier = (from, to) => JSON.stringify(posix.relative(posix.dirname(from), to));

/**
 * @param {string} path
 * @param {string} text
 */
function write(path, text) {
  mkdirSync(dirname(join(ROOT, path)), { recursive: true });
  writeFileSync(join(ROOT, path), text);
}

/** @param {string} path */
async function convert(path) {
  const copy = copyOf(path);
  // That of the original, so that the paths which are built on it hold.
  const url = `require('node:url').pathToFileURL(require('node:path').join(__dirname, ${specifier(copy, path)})).href`;
  const source = readFileSync(join(ROOT, path), 'utf8')
    .replaceAll('import.meta.url', url)
    .replace(`from '${INLINED}'`, `from ${specifier(copy, `${OUTPUT}/${INLINED}.js`)}`);
  const { code } = await transform(source, { format: 'cjs', platform: 'node', supported: { 'dynamic-import': false } });
  write(copy, code);
}

rmSync(join(ROOT, OUTPUT), { recursive: true, force: true });
write(`${OUTPUT}/package.json`, '{ "type": "commonjs" }\n');
const paths = listTree('dist').map((path) => path.replaceAll(sep, '/'));
await Promise.all(paths.filter((path) => path.endsWith('.js') && !NOT_IMPORTED.test(path)).map(convert));

const licences = [INLINED, 'is-network-error'].map((name) =>
  readFileSync(join(ROOT, 'node_modules', name, 'license'), 'utf8'),
);
await build({
  absWorkingDir: ROOT,
  entryPoints: [INLINED],
  outfile: `${OUTPUT}/${INLINED}.js`,
  bundle: true,
  platform: 'node',
  banner: { js: `/*\n${licences.join('\n')}*/` },
});

// One set of types, so that a project may mix both kinds of module. Only the compiler's objection to that is put aside.
const { exports } = /** @type {{ exports: Record<string, { types?: string }> }} */ (readJson('package.json'));
for (const types of Object.values(exports).flatMap((entry) => entry.types ?? [])) {
  write(copyOf(types), `// @ts-ignore\nexport * from ${specifier(copyOf(types), types.replace('.d.ts', '.js'))};\n`);
}
