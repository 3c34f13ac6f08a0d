import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { VERSION } from '../../packages/kit/release.js';
import { ROOT } from '../docs/pages.js';
import { requireProgram } from '../support/servers/programs.js';
import { readManifest } from './project.js';
import { TESTED_VERSIONS } from './versions.js';

const PROGRAMS = {
  MySQL: ['mysqld', '--version'],
  MariaDB: ['mariadbd', '--version'],
  PostgreSQL: ['postgres', '--version'],
  PgBouncer: ['pgbouncer', '--version'],
  nginx: ['nginx', '-v'],
  RabbitMQ: ['dpkg-query', '--show', 'rabbitmq-server'],
};

function expectListed(name: string, version: string | undefined): void {
  const listed = TESTED_VERSIONS.get(name) ?? [];
  expect(
    listed.filter((each) => `${version}.`.startsWith(`${each}.`)),
    `${name} ${version}`,
  ).toHaveLength(1);
}

test('the release knows its own version', () => expect(VERSION).toBe(readManifest(ROOT).version));

test("the manual's table has the version of each peer and driver that the tests run on", () => {
  const drivers = ['knex', 'mysql2', 'pg', 'better-sqlite3', 'typescript'];
  for (const name of [...Object.keys(readManifest(ROOT).peerDependencies), ...drivers]) {
    expectListed(name, readManifest(join(ROOT, 'node_modules', name)).version);
  }
});

// Elsewhere the tests take whichever servers are installed.
if (process.env.CI)
  test('it has those of the servers too', () => {
    for (const [name, [program = '', ...args]] of Object.entries(PROGRAMS)) {
      const { stdout, stderr } = spawnSync(requireProgram(program), args, { encoding: 'utf8' });
      expectListed(name, /[\s/](\d+\.[\d.]*\d)/.exec(stdout + stderr)?.[1]);
    }
    expectListed('Node', process.versions.node);
    for (const name of ['Kafka', 'RocketMQ']) {
      const pom = readFileSync(join(ROOT, `.ci/${name.toLowerCase()}.pom.xml`), 'utf8');
      expectListed(name, /<dependency>[^]*?<version>(.*)</.exec(pom)?.[1]);
    }
  });
