import { expect, test } from 'vitest';
import { inCheckout, whyNoPython } from '../../packages/examples/polyglot/demo/python.js';
import { createDatabase, describeEngines } from '../support/databases.js';
import { spawnNode, TERCET_COMMAND } from '../support/process.js';
import { describeUnless } from '../support/suites.js';
import { PYTHON_ENV, SLOW, succeed, usePython } from './support.js';

const SERVICE = inCheckout('python/tests/conformance_service.py');

/** That check sends what Python lacks, such as undefined. */
const ALL = ['--skip', 'values/javascript'];
const THOSE_OF_THE_DATABASE = ['try', 'barrier', 'race'].flatMap((group) => ['--only', group]);

describeUnless(whyNoPython(), 'the Python library', () => {
  const python = usePython();

  describeEngines('conforms', (engine) => {
    test('by the runner', SLOW, async () => {
      const args = ['conformance', ...(engine === 'sqlite' ? ALL : THOSE_OF_THE_DATABASE), '--', python.path, SERVICE];
      const env = { ...PYTHON_ENV, TERCET_TEST_DATABASE: (await createDatabase(engine)).url };
      expect(await succeed(spawnNode(TERCET_COMMAND, args, { env }))).toMatch(/^[1-9]\d+ passed, 0 failed/m);
    });
  });
});
