import type { Bug } from './bugs.js';

export function simulated(name: string, file: string, from: string, to: string): Bug {
  return { name, catcher: 'simulation', patches: [{ file, from, to }] };
}
