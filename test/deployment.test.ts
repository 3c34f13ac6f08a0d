// There is no cluster to apply the manifests to, so each is acted out: its files, its command and its probes.
import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { get } from 'node:https';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { serve as serveCommand } from './operations/commands.js';
import { tokenOf, writeTokens } from './security/secured.js';
import { makeCertificate } from './support/brokers/certificate.js';
import { temporaryDirectory } from './support/cleanup.js';
import { createDatabase, describeEngines } from './support/databases.js';
import { LOOPBACK } from './support/ports.js';
import { spawnNode, TERCET_COMMAND } from './support/process.js';
import { describeNeeding } from './support/suites.js';

function manifest(name: string) {
  const text = readFileSync(new URL(`../deploy/kubernetes/${name}.yaml`, import.meta.url), 'utf8');
  return Object.fromEntries(
    parseAllDocuments(text).map((document) => [document.get('kind') as string, document.toJS()]),
  );
}

/** As in a pod, but on free loopback ports. */
async function serve(args: string[], env: Record<string, string> = {}) {
  const addresses = ['--listen', `${LOOPBACK}:0`, '--admin', `${LOOPBACK}:0`];
  const child = spawnNode(TERCET_COMMAND, [...args, ...addresses], {
    env: { KUBERNETES_SERVICE_HOST: LOOPBACK, ...env },
  });
  onTestFinished(() => child.signal('SIGKILL'));
  return { child, admin: JSON.parse(await child.waitForLine('"msg":"listening"')).admin as string };
}

test("the sidecar's probes pass while it runs, and fail once it has stopped", async () => {
  const [{ args, env, startupProbe, livenessProbe }] = manifest('sidecar').Deployment.spec.template.spec.initContainers;
  const { child, admin } = await serve(args, { [env[0].name]: `sqlite:${join(temporaryDirectory('pod'), 'log.db')}` });
  const run = ({ exec }: any) =>
    promisify(execFile)(
      process.execPath,
      exec.command.slice(1).map((word: string) => word.replace('127.0.0.1:7092', admin)),
    );
  await run(startupProbe);
  await run(livenessProbe);
  child.signal('SIGTERM');
  await child.waitForExit();
  await expect(run(livenessProbe)).rejects.toMatchObject({ code: 1 });
});

describeNeeding(['openssl'], 'the shared cluster', () => {
  test('starts from its mounted files, answers its probes, and wants a token for the rest', async () => {
    const { ConfigMap, Deployment } = manifest('cluster');
    const [container] = Deployment.spec.template.spec.containers;
    const root = temporaryDirectory('pod');
    const { cert, key } = makeCertificate();
    const volumes: Record<string, Record<string, string>> = {
      config: { 'tercet.yaml': ConfigMap.data['tercet.yaml'].replaceAll(' /run/', ` ${root}/run/`) },
      secrets: {
        'store-url': `sqlite:${join(root, 'log.db')}\n`,
        'tokens.yaml': JSON.stringify([{ name: 'on-call', role: 'operator', token: tokenOf('on-call') }]),
      },
      tls: { 'tls.crt': cert, 'tls.key': key },
    };
    for (const { name, mountPath } of container.volumeMounts) {
      for (const [file, text] of Object.entries(volumes[name]!)) {
        const path = join(root, mountPath, file);
        mkdirSync(dirname(path), { recursive: true });
        writeFileSync(path, text);
      }
    }
    const { admin } = await serve(container.args.map((word: string) => (word.startsWith('/') ? root + word : word)));
    const statusOf = ({ scheme, path }: { scheme: string; path: string }) =>
      new Promise((resolve, reject) => {
        get(`${scheme}://${admin}${path}`, { ca: cert }, (response) => resolve(response.resume().statusCode)).on(
          'error',
          reject,
        );
      });
    for (const probe of ['startupProbe', 'readinessProbe', 'livenessProbe']) {
      expect(await statusOf(container[probe].httpGet)).toBe(200);
    }
    expect(await statusOf({ scheme: 'https', path: '/api/v1/overview' })).toBe(401);
  });
});

describeEngines(
  'the compose file',
  (engine) => {
    test("gives a coordinator on PostgreSQL, whose console's API wants a token", async () => {
      const { services } = parse(readFileSync(new URL('../deploy/compose.yaml', import.meta.url), 'utf8'));
      const { TERCET_STORE, ...environment } = services.coordinator.environment;
      const user = services.log.environment.POSTGRES_USER;
      expect(TERCET_STORE).toBe(`postgres://${user}:\${LOG_PASSWORD}@log:5432/${user}`);
      expect(environment).toEqual({ TERCET_TOKENS_FILE: `/run/secrets/${services.coordinator.secrets[0]}` });
      const { admin } = await serve(['serve'], {
        TERCET_IMAGE: '1',
        TERCET_STORE: (await createDatabase(engine)).url,
        TERCET_TOKENS_FILE: writeTokens({ viewer: { role: 'read-only' } }),
      });
      const statusOf = async (path: string) => (await fetch(`http://${admin}${path}`)).status;
      expect([await statusOf('/'), await statusOf('/api/v1/causes')]).toEqual([200, 401]);
    });
  },
  ['postgres'],
);

test('a client that has no .proto file finds the services by reflection, and calls one', async () => {
  const { address } = await serveCommand([], { TERCET_STORE: 'sqlite:log.db' });
  const buf = fileURLToPath(new URL('../node_modules/.bin/buf', import.meta.url));
  const curl = async (...args: string[]) =>
    (await promisify(execFile)(buf, ['curl', '--protocol', 'grpc', '--http2-prior-knowledge', ...args])).stdout;
  expect(await curl('--list-methods', `http://${address}`)).toContain('tercet.v1.MessageService/ReportLetters');
  const head = { id: 'm1', producer: 'shop', queue: 'paid', dataType: 'text/plain', fields: { region: 'eu' } };
  const prepared = await curl(
    '-d',
    JSON.stringify({ message: { head } }),
    `http://${address}/tercet.v1.MessageService/Prepare`,
  );
  expect(prepared).toContain('MESSAGE_STATE_PREPARED');
});
