import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { temporaryDirectory } from '../support/cleanup.js';

export const ROOT = join(import.meta.dirname, '../..');

const PROGRAMS = ['transfers/bank', 'sagas/bank', 'messages/producer', 'messages/relay', 'messages/consumer'] as const;
const SHARED = ['service', 'http', 'transfers/answer', 'messages/bus', 'messages/order'];

export type Program = (typeof PROGRAMS)[number];

/** Compiled once, because a service restarts often and a TypeScript loader would slow each start. Gives the folder. */
export function compilePrograms(): string {
  const directory = temporaryDirectory('chaos');
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(ROOT, join(directory, 'node_modules/tercet'));
  symlinkSync(join(ROOT, 'node_modules/knex'), join(directory, 'node_modules/knex'));
  writeFileSync(join(directory, 'package.json'), '{ "type": "module" }');
  for (const name of [...PROGRAMS, ...SHARED]) {
    const source = readFileSync(join(import.meta.dirname, `${name}.ts`), 'utf8');
    const compiled = ts.transpile(source, { module: ts.ModuleKind.ES2022, target: ts.ScriptTarget.ES2022 });
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, `${name}.js`), compiled);
  }
  return directory;
}
