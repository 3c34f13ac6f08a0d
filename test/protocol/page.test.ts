import { barrierDdl } from 'tercet';
import { expect, test } from 'vitest';
import { CHECKS } from '../../packages/conformance/checks/index.js';
import { readPage } from '../docs/pages.js';

const page = readPage('docs/protocol.md');

test("the page's tables are those that the runtime creates", () => {
  expect(page).toContain(`\`\`\`sql\n${barrierDdl('postgres').join(';\n')};\n\`\`\``);
});

test('every check has a name of its own, and cites a section of the page', () => {
  const sections = [...page.matchAll(/^#+ (.*)$/gm)].map(([, title]) => title!.toLowerCase().replaceAll(' ', '-'));
  expect(CHECKS.filter(({ section }) => !sections.includes(section))).toEqual([]);
  expect(new Set(CHECKS.map(({ name }) => name)).size).toBe(CHECKS.length);
});
