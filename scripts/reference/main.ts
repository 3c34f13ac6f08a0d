import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { REFERENCE_DIRECTORY, renderPages } from './pages.js';
import { readSurface } from './surface.js';

const root = join(import.meta.dirname, '../..');
const directory = join(root, REFERENCE_DIRECTORY);
const pages = await renderPages(readSurface(root));

rmSync(directory, { recursive: true, force: true });
mkdirSync(directory);
for (const [name, text] of pages) writeFileSync(join(directory, name), text);
console.log(`Wrote ${pages.size} pages to ${REFERENCE_DIRECTORY}.`);
