import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, describe, expect, test } from 'vitest';
import { ROOT } from '../docs/pages.js';
import { createDatabase, describeEngines } from '../support/databases.js';
import { testGeneratedProject } from './generated-project.js';
import { testPlainInstall } from './plain-install.js';
import { offerPrebuiltSqlite, pack, Project, readManifest, SLOW_MS } from './project.js';
import { expectOneTransfer, expectServed, SERVED } from './sample-apps.js';
import { testTutorial } from './tutorial.js';

const manifest = readManifest(ROOT);
const source = new Project('source');
const tarball = source.path(`tercet-${manifest.version}.tgz`);
const plain = new Project('plain');

beforeAll(async () => {
  await offerPrebuiltSqlite();
  await pack();
  plain.write('package.json', { private: true });
  await plain.run('npm', 'install', tarball);
}, SLOW_MS);

/** Starts from the plain install, so that npm has only the rest to add. */
function projectWithTercet(name: string): Project {
  const project = new Project(name);
  for (const path of ['package.json', 'package-lock.json', 'node_modules']) {
    cpSync(plain.path(path), project.path(path), { recursive: true, verbatimSymlinks: true });
  }
  return project;
}

describe('the tarball', { timeout: SLOW_MS }, () => {
  const tool = (name: string) => join(ROOT, 'node_modules/.bin', name);

  test('passes publint', async () => {
    await source.run(tool('publint'), 'run', tarball, '--strict');
  });

  test('has types for every entry point under every module resolution', async () => {
    const options = ['--profile', 'strict', '--no-definitely-typed'];
    await source.run(tool('attw'), tarball, ...options);
  });

  test('has no entry point that CommonJS cannot require', async () => {
    const unpacked = new Project('unpacked');
    await unpacked.run('tar', '-xzf', tarball, '--strip-components=1');
    // The checkout has every peer.
    await unpacked.run('ln', '-s', join(ROOT, 'node_modules'));
    const specifiers = Object.keys(manifest.exports).map((subpath) => `tercet${subpath.slice(1)}`);
    const script = `for (const name of process.argv.slice(1)) if (Object.keys(require(name)).length) console.log(name)`;
    expect((await unpacked.node('-e', script, ...specifiers)).trim().split('\n')).toEqual(specifiers);
    const isOneCopy = "import('tercet').then(({ Tercet }) => console.log(Tercet === require('tercet').Tercet))";
    expect(await unpacked.node('-e', isOneCopy)).toBe('true\n');

    // As Jest's loader is. The checkout's NestJS comes only as ES modules, and the generated project has one that does not.
    const others = specifiers.filter((name) => name !== 'tercet/nestjs');
    const loaded = await unpacked.node('--no-experimental-require-module', '-e', script, ...others);
    expect(loaded.trim().split('\n')).toEqual(others);
  });
});

describe('installed from the tarball', { timeout: SLOW_MS }, () => {
  testPlainInstall(plain);

  test('a CommonJS project on NestJS 11 and TypeScript 5 compiles and commits', async () => {
    const project = projectWithTercet('nestjs');
    project.copyFrom(join(import.meta.dirname, 'fixtures/nestjs'));
    const nest = ['common', 'core', 'platform-express'].map((name) => `@nestjs/${name}@11`);
    await project.run('npm', 'install', ...nest, 'reflect-metadata@0.2', 'rxjs@7', 'typescript@5', '@types/node@20');

    for (const module of ['commonjs', 'node16', 'nodenext']) {
      await project.node('node_modules/typescript/bin/tsc', '--module', module, '--outDir', module);
      expect(project.read(`${module}/main.js`)).toContain('require("tercet/nestjs")');
      await expectOneTransfer(project, `${module}/main.js`);
    }
  });

  testGeneratedProject(() => tarball);

  test('an ESM project on Fastify compiles and commits', async () => {
    const project = projectWithTercet('fastify');
    project.copyFrom(join(import.meta.dirname, 'fixtures/fastify'));
    await project.run('npm', 'pkg', 'set', 'type=module');
    await project.run('npm', 'install', 'fastify@5', '@types/node@20');

    await project.node(join(ROOT, 'node_modules/typescript/bin/tsc'));
    expect(project.read('main.js')).toContain("from 'tercet/fastify'");
    await expectOneTransfer(project, 'main.js');
  });

  test("beside any version of its peers, and refuses a broker's client only when it is used", async () => {
    const project = projectWithTercet('old-peers');
    const peers = Object.keys(manifest.peerDependencies).map((name) => {
      const peer = new Project(`old-peers/vendor/${name}`);
      // Older than any range, and a prerelease, which most ranges leave out.
      peer.write('package.json', { name, version: '0.0.1-beta' });
      return peer.directory;
    });
    await project.run('npm', 'install', '--strict-peer-deps', ...peers);
    // Where npm only warns of a conflict, this fails.
    await project.run('npm', 'ls', ...Object.keys(manifest.peerDependencies));

    const script = `
      const transport = require('tercet/rabbitmq').rabbitmq({ url: 'amqp://127.0.0.1:1' });
      transport.connect({}).catch((error) => console.log(error.message));`;
    expect(await project.node('-e', script)).toMatch(/but 0\.0\.1-beta is installed\. Run "npm install amqplib@2"/);
  });
});

describeEngines(
  'a service',
  (engine) => {
    test(
      'installs and runs with no C++ compiler, and only a SQLite log says what it lacks',
      { timeout: SLOW_MS },
      async () => {
        const project = new Project('no-compiler');
        project.write('package.json', { private: true });
        const without = ['CXX=false', 'CC=false', 'npm_config_build_from_source=true'];
        await project.run('env', ...without, 'npm', 'install', tarball);
        expect(project.installedPackages()).not.toContain('better-sqlite3');
        await expectServed(project, (await createDatabase(engine)).url);
        const server = project.start('npx', '--no', 'tercet', 'serve', '--listen', '127.0.0.1:0', '--admin', 'off');
        await server.waitForExit();
        expect(server.output).toContain('Run "npm install better-sqlite3@12"');
      },
    );

    test('runs as a CommonJS bundle, away from its folder', { timeout: SLOW_MS }, async () => {
      const away = new Project('bundle');
      cpSync(SERVED, plain.path('served.mjs'));
      // The drivers that knex names, and that are not installed.
      const external = ['sqlite3', 'mysql', 'mariadb', 'oracledb', 'tedious', 'pg-query-stream', 'pg-native'];
      const files = { entryPoints: [plain.path('served.mjs')], outfile: away.path('bundle.cjs') };
      await build({ ...files, bundle: true, platform: 'node', external, logLevel: 'error' });
      await expectServed(away, (await createDatabase(engine)).url, process.execPath, 'bundle.cjs');
    });
  },
  ['postgres'],
);

testTutorial(tarball);
