import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Project, SLOW_MS } from './project.js';
import { expectOneTransfer } from './sample-apps.js';

/** Only source files are added: its build and its Jest configuration stay as the generator made them. */
export function testGeneratedProject(packageSpec: () => string): void {
  test("a project from Nest's generator builds, commits, and passes its tests", { timeout: SLOW_MS }, async () => {
    const flags = ['--skip-git', '--skip-install', '--strict', '--package-manager', 'npm'];
    await new Project('generated').run('npx', '--yes', '@nestjs/cli@11', 'new', 'app', ...flags);
    const project = new Project('generated/app');
    await project.run('npm', 'install', packageSpec());
    cpSync(join(import.meta.dirname, 'fixtures/generated'), project.path('src'), { recursive: true });
    cpSync(join(import.meta.dirname, 'fixtures/nestjs/main.ts'), project.path('src/main.ts'));

    await project.run('npm', 'run', 'build');
    await expectOneTransfer(project, 'dist/main.js');
    const results = JSON.parse(await project.run('npm', 'test', '--silent', '--', '--json', '--runInBand')) as object;
    expect(results).toMatchObject({ success: true, numPassedTests: 3 });
  });
}
