import { expect, test } from 'vitest';
import { BUGS } from './bugs.js';
import { patchedFiles } from './patch.js';

test.each(BUGS)('the patch of $name still applies', (bug) => {
  expect(patchedFiles(bug, '.').size).toBeGreaterThan(0);
});

test.each(['text that is not there', '"'])('a patch of %j is refused', (from) => {
  const patches = [{ file: 'package.json', from, to: '' }];
  expect(() => patchedFiles({ name: 'stale', catcher: 'simulation', patches }, '.')).toThrow('no longer applies');
});
