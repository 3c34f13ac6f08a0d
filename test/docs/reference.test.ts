import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { proseOf } from '../../scripts/reference/declaration.js';
import { REFERENCE_DIRECTORY, renderPages } from '../../scripts/reference/pages.js';
import { readSurface, statementOf } from '../../scripts/reference/surface.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { readPage, ROOT } from './pages.js';

const surface = readSurface(ROOT);

test('the committed reference matches the public API', async () => {
  const advice = 'The public API or its TSDoc has changed. If that is meant, run "npm run api" and commit the result';
  const pages = await renderPages(surface);
  expect(readdirSync(join(ROOT, REFERENCE_DIRECTORY)).sort(), advice).toEqual([...pages.keys()].sort());
  for (const [name, text] of pages) expect.soft(text, advice).toBe(readPage(`${REFERENCE_DIRECTORY}/${name}`));
});

test('every export has TSDoc', () => {
  const bare = surface.flatMap(({ specifier, exported }) =>
    exported
      .filter(({ declarations }) => !declarations.some((node) => proseOf(statementOf(node))))
      .map(({ name }) => `${name} of ${specifier}`),
  );
  expect(bare).toEqual([]);
});

test('a page has the types that an export leads to, however far, and nothing else', async () => {
  const root = temporaryDirectory('reference');
  mkdirSync(join(root, 'dist'));
  const files = {
    'package.json': JSON.stringify({ name: 'shop', exports: { '.': { types: './dist/index.d.ts' } } }),
    'dist/index.d.ts': `
      import type { Knex } from 'knex';
      import type { Order as Purchase } from './order.js';
      export declare class Till {
        private drawer;
        /**
         * Sells it.
         * @example
         * @Logged() class Mine {}
         * @throws if it is sold out.
         */
        sell(order: Purchase, db: Knex): void;
      }`,
    'dist/order.d.ts': `export interface Order { price: import('./money.js').Money } export interface Unused {}`,
    'dist/money.d.ts': `declare const UNITS: ['EUR']; export type Money = [number, (typeof UNITS)[number]];`,
  };
  for (const [path, text] of Object.entries(files)) writeFileSync(join(root, path), text);

  const page = (await renderPages(readSurface(root))).get('shop.md')!;
  expect(page.match(/^#.*/gm)).toEqual([
    ...['# `shop`', '## class Till', '### Till.sell'],
    ...['# Not exported', '## type Money', '## interface Order', '## const UNITS'],
  ]);
  expect(page).toContain('Uses [`Purchase`](#interface-order), `Knex` of `knex`.');
  expect(page).toContain('Sells it.\n\n```typescript\n@Logged() class Mine {}\n```\n\n**Throws** if it is sold out.');
});
