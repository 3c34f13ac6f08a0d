import { existsSync, statfsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { defaultExclude, defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';
import { TIER } from './test/support/tiers.js';
import tsconfig from './tsconfig.json' with { type: 'json' };

const TIMEOUT_MS = 60_000;

const IN_MEMORY = '/dev/shm';
/** About twice what a whole run keeps there. */
const IN_MEMORY_MIN_BYTES = 8 * 2 ** 30;

// Tests kill processes, never the machine, so waiting for a disk would prove nothing. The servers still sync.
const room = existsSync(IN_MEMORY) ? statfsSync(IN_MEMORY) : undefined;
if (room && room.bavail * room.bsize >= IN_MEMORY_MIN_BYTES) process.env.TERCET_TEST_DATA ??= IN_MEMORY;

const sourceAliases = Object.entries(tsconfig.compilerOptions.paths).flatMap(([name, paths]) =>
  paths.map((path) => ({ find: new RegExp(`^${name}$`), replacement: fileURLToPath(new URL(path, import.meta.url)) })),
);

const LONGEST_FILES = /\/test\/(chaos|cluster|conformance|docs|examples|install|python|simulation)\b/;

/** Vitest starts with the largest files, which leaves a short file of long tests to run alone at the end. */
class LongestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId }: TestSpecification): number => (LONGEST_FILES.test(moduleId) ? 0 : 1);
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig({
  resolve: { alias: sourceAliases },
  // Node cannot run standard decorators, and esbuild lowers them only for a target that lacks them.
  esbuild: { target: 'es2022' },
  test: {
    include: TIER.include,
    exclude: [...defaultExclude, 'test/**/fixtures/**', ...TIER.exclude],
    globalSetup: 'test/support/global-setup.ts',
    reporters: ['default', './test/support/skip-reporter.ts'],
    // More than the two cores that it is sized for, since most suites spend their time waiting.
    maxWorkers: 3,
    isolate: !TIER.sharesModules,
    sequence: { sequencer: LongestFirst },
    testTimeout: TIMEOUT_MS,
    hookTimeout: TIMEOUT_MS,
    teardownTimeout: TIMEOUT_MS,
  },
});
