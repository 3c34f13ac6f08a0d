import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import tseslint from 'typescript-eslint';

const PACKAGES = [
  'core',
  'protocol',
  'runtime',
  'coordinator',
  'messaging',
  'brokers',
  'integrations',
  'testing',
  'conformance',
  'examples',
];

/**
 * Keeps the source of one package from importing others. Tests may wire any of them together.
 * @param {string} name
 * @param {{ regex: string, message: string }[]} patterns
 * @returns {import('eslint').Linter.Config}
 */
function restrictImports(name, patterns) {
  return {
    files: [`packages/${name}/**/*.ts`],
    ignores: ['**/*.test.ts'],
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  };
}

/** @param {string[]} names */
const relativePathInto = (names) => `^(\\.\\./)+(packages/)?(${names.join('|')})/`;
/** @param {string} name */
const packagesOtherThan = (name) => PACKAGES.filter((other) => other !== name);

export default defineConfig(
  globalIgnores(['dist', 'packages/protocol/generated', 'test/**/fixtures']),
  js.configs.recommended,
  tseslint.configs.recommendedTypeChecked,
  {
    languageOptions: {
      parserOptions: {
        project: ['.', './scripts', './packages/console', './packages/examples/shop', './test/nestjs'].map(
          (folder) => `${folder}/tsconfig.json`,
        ),
        tsconfigRootDir: import.meta.dirname,
      },
    },
    rules: {
      // The compiler checks names, in JavaScript files too.
      'no-undef': 'off',
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['**/*.test.ts'],
    rules: {
      '@typescript-eslint/no-explicit-any': 'off',
      '@typescript-eslint/no-unsafe-argument': 'off',
      '@typescript-eslint/no-unsafe-assignment': 'off',
      '@typescript-eslint/no-unsafe-call': 'off',
      '@typescript-eslint/no-unsafe-member-access': 'off',
      '@typescript-eslint/no-unsafe-return': 'off',
      '@typescript-eslint/require-await': 'off',
      '@typescript-eslint/unbound-method': 'off',
    },
  },
  {
    files: ['test/**/*.ts', '**/*.test.ts'],
    rules: {
      'no-restricted-properties': [
        'error',
        ...['runIf', 'skipIf'].map((property) => ({
          property,
          message: 'A skipped test fails CI. Declare it only where it applies, or use describeUnless.',
        })),
      ],
    },
  },
  {
    files: ['packages/console/**/*.ts'],
    rules: {
      '@typescript-eslint/no-import-type-side-effects': 'error',
      '@typescript-eslint/no-restricted-imports': [
        'error',
        {
          patterns: [
            {
              regex: `${relativePathInto(PACKAGES)}|^[^.]`,
              allowTypeImports: true,
              message: "A browser can load only the console's own modules.",
            },
          ],
        },
      ],
      'no-restricted-properties': [
        'error',
        ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) => ({
          property,
          message: "Users' text stays text: make elements with h().",
        })),
      ],
    },
  },
  restrictImports('core', [
    { regex: `${relativePathInto(packagesOtherThan('core'))}|^tercet(/|$)`, message: 'core imports no other package.' },
  ]),
  restrictImports('brokers', [
    {
      regex: `${relativePathInto(packagesOtherThan('brokers').filter((name) => name !== 'core'))}|^tercet(/|$)`,
      message: 'Services and coordinators both use the brokers, so these import only core.',
    },
  ]),
  restrictImports('messaging', [
    { regex: `${relativePathInto(['coordinator'])}|^tercet/coordinator$`, message: 'messaging runs in services.' },
  ]),
  restrictImports('runtime', [
    {
      regex: `${relativePathInto(['coordinator'])}|^tercet/coordinator$`,
      message: 'runtime and coordinator never import each other: share it through core or protocol.',
    },
  ]),
  restrictImports('coordinator', [
    {
      regex: `${relativePathInto(['runtime', 'messaging'])}|^tercet$`,
      message: 'runtime and coordinator never import each other: share it through core or protocol.',
    },
  ]),
  restrictImports('conformance', [
    {
      regex: `${relativePathInto(['runtime', 'messaging'])}|^tercet$`,
      message: 'The runner judges participants, so it shares no code with ours.',
    },
  ]),
  restrictImports('integrations', [
    { regex: `${relativePathInto(['coordinator'])}|^tercet/coordinator$`, message: 'integrations run in services.' },
  ]),
  restrictImports('examples', [
    {
      regex: relativePathInto([...packagesOtherThan('examples'), 'test', 'benchmarks', 'dist']),
      message: "Examples use only what a user can: import from 'tercet' or 'tercet/...'.",
    },
  ]),
);
