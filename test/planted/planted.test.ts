import { expect, test } from 'vitest';
import { WORLDS } from '../explore/worlds.js';
import { BUGS } from './bugs.js';
import { patchedFiles } from './patch.js';
import { SEARCHES } from './searches.js';

test.each(BUGS)('the patch of $name still applies', (bug) => {
  expect(patchedFiles(bug, '.').size).toBeGreaterThan(0);
});

test('the search is given only bugs and worlds that exist', () => {
  expect(BUGS.map(({ name }) => name)).toEqual(expect.arrayContaining(Object.keys(SEARCHES)));
  expect(WORLDS.map(({ name }) => name)).toEqual(
    expect.arrayContaining(Object.values(SEARCHES).map(({ world }) => world)),
  );
});

test.each(['text that is not there', '"'])('a patch of %j is refused', (from) => {
  const patches = [{ file: 'package.json', from, to: '' }];
  expect(() => patchedFiles({ name: 'stale', catcher: 'simulation', patches }, '.')).toThrow('no longer applies');
});
