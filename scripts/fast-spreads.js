// Node 20 gives each `{ ...old, added }` a hidden class of its own, which makes the copy slow and then every function
// that reads it. A copy that begins with `...undefined` means the same and shares its class. So the source keeps the
// plain form, and the build adds that.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { ROOT } from './command.js';
import { listTree } from './files.js';

const MAY_NEED_IT = /\{\s*\.\.\.(?!undefined\b)/;

/**
 * @param {string} code
 * @returns {string}
 */
function withFastSpreads(code) {
  const file = ts.createSourceFile('built.js', code, ts.ScriptTarget.Latest);
  const cuts = [0];
  /** @param {ts.Node} node */
  function visit(node) {
    const first = ts.isObjectLiteralExpression(node) ? node.properties[0] : undefined;
    if (first && ts.isSpreadAssignment(first) && first.expression.getText(file) !== 'undefined') {
      cuts.push(first.getStart(file));
    }
    ts.forEachChild(node, visit);
  }
  visit(file);
  return cuts.map((start, index) => code.slice(start, cuts[index + 1])).join('...undefined, ');
}

for (const path of listTree('dist').filter((name) => name.endsWith('.js') && !name.startsWith(join('dist', 'cjs')))) {
  const code = readFileSync(join(ROOT, path), 'utf8');
  const faster = MAY_NEED_IT.test(code) ? withFastSpreads(code) : code;
  if (faster !== code) writeFileSync(join(ROOT, path), faster);
}
