import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../docs/pages.js';

/** The manual's table: for each thing, the versions that it says are tested. */
export const TESTED_VERSIONS = new Map(
  [
    ...(/## Tested versions[^]*/.exec(readFileSync(join(ROOT, 'docs/installing.md'), 'utf8'))?.[0] ?? '').matchAll(
      /^\| `?([^|`]+)`? \| (\d[^|]*) \|/gm,
    ),
  ].map(([, name = '', versions = '']) => [name, versions.split(', ')]),
);
