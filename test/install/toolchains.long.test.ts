// The installed package on each Node of the manual's table, under pnpm, and as the image would have it.
import { cpSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../docs/pages.js';
import { tokenOf, writeTokens } from '../security/secured.js';
import { createDatabase, describeEngines } from '../support/databases.js';
import { TestProcess } from '../support/process.js';
import { describeNeeding } from '../support/suites.js';
import { offerPrebuiltSqlite, pack, Project, SLOW_MS } from './project.js';
import { expectServed } from './sample-apps.js';
import { TESTED_VERSIONS } from './versions.js';

describeEngines(
  'the tarball, with no SQLite driver,',
  (engine) => {
    const project = new Project('nodes');
    let tarball: string;
    beforeAll(async () => {
      tarball = await pack();
      project.write('package.json', { private: true });
      await project.run('npm', 'install', '--omit=optional', tarball);
    }, SLOW_MS);

    describeNeeding(['micromamba'], 'from conda-forge,', () => {
      test.each(TESTED_VERSIONS.get('Node')!)('runs on Node %s', { timeout: SLOW_MS }, async (version) => {
        const prefix = project.path(`node-${version}`);
        await project.run('micromamba', 'create', '-qy', '-p', prefix, '-c', 'conda-forge', `nodejs=${version}`);
        const node = join(prefix, 'bin/node');
        expect(await project.run(node, '--version')).toContain(`v${version}.`);
        await expectServed(project, (await createDatabase(engine)).url, node);
        expect(await project.run(node, '-p', "require('tercet/coordinator').Coordinator.name")).toBe('Coordinator\n');
      });
    });

    test('runs under pnpm', { timeout: SLOW_MS }, async () => {
      const strict = new Project('pnpm');
      strict.write('package.json', { private: true });
      const pnpm = ['--yes', `pnpm@${TESTED_VERSIONS.get('pnpm')![0]}`];
      await strict.run('npx', ...pnpm, 'add', '--store-dir', strict.path('store'), tarball, 'knex', 'pg');
      await expectServed(strict, (await createDatabase(engine)).url);
      // pnpm runs no install script unless it is told to, so the SQLite driver is there and has no addon.
      const server = strict.start('node_modules/.bin/tercet', 'serve', '--listen', '127.0.0.1:0', '--admin', 'off');
      await server.waitForExit();
      expect(server.stderr).toContain('pnpm approve-builds');
    });
  },
  ['postgres'],
);

// There is no container engine, so this does what the Dockerfile says with this machine's Node, in scratch folders.
describe("the image's steps", { timeout: SLOW_MS }, () => {
  const dockerfile = readFileSync(join(ROOT, 'Dockerfile'), 'utf8');
  const [stage, image] = [new Project('stage/app'), new Project('image')];
  const env = Object.fromEntries(
    [...(/^ENV (.*)/m.exec(dockerfile)?.[1] ?? '').matchAll(/(\w+)=(\S+)/g)].map((m) => m.slice(1)),
  );

  beforeAll(async () => {
    await offerPrebuiltSqlite();
    const kept = readFileSync(join(ROOT, '.dockerignore'), 'utf8').match(/(?<=^!).*/gm) ?? [];
    await stage.run('sh', '-c', `cd "$0" && cp -r ${kept.join(' ')} "$1"`, ROOT, stage.directory);
    await stage.run('sh', '-c', /^RUN (npm ci.*)/m.exec(dockerfile)![1]!);
    for (const [, from = '', to = ''] of dockerfile.matchAll(/^COPY --from=build (\/app\S*) (\S+)/gm)) {
      const target = image.path(to.endsWith('/') ? from : to);
      mkdirSync(dirname(target), { recursive: true });
      cpSync(stage.path(`..${from}`), target, { recursive: true, verbatimSymlinks: true });
    }
  }, SLOW_MS);

  /** In namespaces of its own, with an empty network, and with a volume at /data or without. */
  function run(isMounted: boolean, variables: object, script: string): TestProcess {
    const data = new Project('image/data').directory;
    const setUp = `ip link set lo up; ${isMounted ? `mount -t tmpfs volume ${data};` : ''} cd ${data}`;
    const tercet = `tercet() { "${process.execPath}" ${image.path('app/dist/cli/main.js')} "$@"; }`;
    const args = ['--map-root-user', '--net', '--mount', 'sh', '-ec', `${setUp}; ${tercet}; ${script}`];
    const child = new TestProcess('unshare', args, { env: { ...env, ...variables } });
    onTestFinished(() => child.kill());
    return child;
  }

  test('give a coordinator that refuses to keep its log on no volume', async () => {
    const child = run(false, {}, 'tercet serve');
    expect((await child.waitForExit()).code).toBe(1);
    expect(child.output).toContain('No volume is mounted');
    expect(existsSync(image.path('data/tercet.db'))).toBe(false);
  });

  test('that listens beyond loopback only with tokens', async () => {
    expect(await run(true, {}, 'tercet serve').waitForLine('"listening"')).toContain('"127.0.0.1:7091"');
    const variables = {
      TERCET_TOKENS_FILE: writeTokens({ viewer: { role: 'read-only' } }),
      TERCET_TOKEN: tokenOf('viewer'),
    };
    const ask = 'until tercet causes --insecure --admin http://127.0.0.2:7092; do sleep 0.2; done';
    const child = run(true, variables, `tercet serve & ${ask}; wait`);
    expect(await child.waitForLine('"listening"')).toContain('"0.0.0.0:7091"');
    await child.waitForLine('Nothing is failing');
  });

  test('and that has the files of proto/', async () => {
    await image.node('--input-type=module', '-e', "await import('./app/dist/conformance/vectors.js')");
    expect(existsSync(image.path('app/proto/vectors/header.json'))).toBe(true);
  });
});
