import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

test('copies that the built code makes of like objects share a hidden class', () => {
  const program = `
    const { closed } = await import(${JSON.stringify(new URL('../dist/model/transaction/work.js', import.meta.url))});
    const copies = Array.from({ length: 100 }, (_, branch) => closed({ branch, phase: 'confirm' }));
    console.log(%HaveSameMap(copies[98], copies[99]), JSON.stringify(copies[99]));`;
  const output = execFileSync(process.execPath, ['--allow-natives-syntax', '--input-type=module', '--eval', program]);
  expect(String(output)).toBe('true {"branch":99,"phase":"confirm","done":true}\n');
});
