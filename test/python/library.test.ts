import { expect, test } from 'vitest';
import { whyNoPython } from '../../packages/examples/polyglot/demo/python.js';
import { readPage } from '../docs/pages.js';
import { tokenOf, writeTokens } from '../security/secured.js';
import { makeCertificate } from '../support/brokers/certificate.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { createDatabase, describeDialects } from '../support/databases.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { TestProcess } from '../support/process.js';
import { describeNeeding, describeUnless } from '../support/suites.js';
import { pytest, PYTHON_ENV, SLOW, startCoordinator, succeed, usePython } from './support.js';

const ALL_PASSED = /^\d+ passed in /m;

describeUnless(whyNoPython(), 'the Python library', () => {
  const python = usePython();

  test('passes the shared vectors, and refuses misuse', SLOW, async () => {
    expect(await pytest(python.path, ['formats', 'misuse', 'error_text'])).toMatch(ALL_PASSED);
  });

  describeDialects('its transactions', (engine) => {
    test('keep the guarantees', SLOW, async () => {
      const env = {
        TERCET_COORDINATOR: await startCoordinator(),
        TERCET_TEST_DATABASE: (await createDatabase(engine)).url,
      };
      const files = ['local_transactions', ...(engine === 'sqlite' ? ['scopes', 'resends', 'holds', 'refusals'] : [])];
      expect(await pytest(python.path, files, env)).toMatch(ALL_PASSED);
    });
  });

  describeNeeding(['openssl'], 'its credentials', () => {
    test('are a token and mutual TLS', SLOW, async () => {
      const { certFile, keyFile } = makeCertificate();
      const tokensFile = writeTokens({ bank: { service: 'bank' } });
      const security = { tokensFile, tlsCertFile: certFile, tlsKeyFile: keyFile, tlsClientCaFile: certFile };
      const env = {
        TERCET_COORDINATOR: await startCoordinator(security),
        TERCET_TEST_DEAD_ADDRESS: `${LOOPBACK}:${await freePort()}`,
        TERCET_TEST_TOKEN: tokenOf('bank'),
        TERCET_TEST_CERT: certFile,
        TERCET_TEST_KEY: keyFile,
      };
      expect(await pytest(python.path, ['credentials'], env)).toMatch(ALL_PASSED);
    });
  });

  test("runs its page's example", SLOW, async () => {
    const [, example = ''] = /^```python\n(.*?)^```$/ms.exec(readPage('docs/python.md')) ?? [];
    expect(example).toContain('127.0.0.1:7091');
    const program = example.replaceAll('127.0.0.1:7091', await startCoordinator());
    const child = new TestProcess(python.path, ['-c', program], { cwd: temporaryDirectory('python'), env: PYTHON_ENV });
    expect(await succeed(child)).toBe("12A is taken\n[('12A', 1), ('12B', 1)]\n");
  });
});
