// Writes the console's static files to dist/console, or to the directory `console` inside the first argument.
// Modules are compiled one by one: a project build would emit again the parts of core whose types they import.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';

const SOURCE = import.meta.dirname;
const output = join(process.argv[2] ?? join(SOURCE, '../../dist'), 'console');
const compilerOptions = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.ES2022, verbatimModuleSyntax: true };

/** @param {string} directory */
const filesIn = (directory) =>
  readdirSync(directory, { recursive: true, encoding: 'utf8' }).filter((path) =>
    statSync(join(directory, path)).isFile(),
  );

/** @type {Map<string, string>} */
const built = new Map();
for (const path of filesIn(SOURCE)) {
  const text = readFileSync(join(SOURCE, path === 'wording.ts' ? '../admin-api' : '', path), 'utf8');
  if (/\.(html|css|svg)$/.test(path)) built.set(path, text);
  else if (path.endsWith('.ts')) {
    built.set(path.replace(/ts$/, 'js'), ts.transpileModule(text, { compilerOptions }).outputText);
  }
}

for (const [path, text] of built) {
  const target = join(output, path);
  // A server may be reading it.
  if (existsSync(target) && readFileSync(target, 'utf8') === text) continue;
  mkdirSync(dirname(target), { recursive: true });
  writeFileSync(target, text);
}
for (const path of filesIn(output)) if (!built.has(path)) rmSync(join(output, path));
