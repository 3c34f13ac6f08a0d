import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { describeStore, logAt } from '../../packages/coordinator/store/index.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { createDatabase, describeEngines } from '../support/databases.js';
import { freePort } from '../support/ports.js';
import { startProxy } from '../support/proxy.js';
import { queryOnce, withPort } from '../support/servers/connect.js';
import { created, failureOf, idOf, made, openLog, range, runSql, unopenedLog, updated } from './log-fixtures.js';

const PASSWORD = 'hunter2';

describe('a store URL', () => {
  test.each([
    ['sqlite:data/tercet.db', 'sqlite:data/tercet.db'],
    [`MariaDB://ann:${PASSWORD}@db:3307/log`, 'mariadb://ann@db:3307/log'],
    [`POSTGRESQL://ann:${PASSWORD}%2F@[::1]/log?sslmode=require`, 'postgresql://ann@[::1]/log'],
    [`postgres://db/log?password=${PASSWORD}`, 'postgres://db/log'],
  ])('%s is described without its password', (url, description) => {
    expect(describeStore(url)).toBe(description);
  });

  test.each([
    ['', /sqlite:PATH/],
    ['tercet.db', /sqlite:PATH/],
    ['sqlite:', /sqlite:tercet.db/],
    ['sqlite://tercet.db', /sqlite:tercet.db/],
    [`redis://ann:${PASSWORD}@db/0`, /mysql:\/\//],
    [`mysql:ann:${PASSWORD}@db/log`, /mysql:\/\//],
    [`mysql://ann:${PASSWORD}@db`, /names no database/],
    [`mysql://ann:${PASSWORD}@db:99999/log`, /port/],
    [`mysql://ann:${PASSWORD}%@db/log`, /percent-encode/],
    [`mysql://ann:12/${PASSWORD}@db/log`, /percent-encode/],
    [`postgres://ann:a@b/${PASSWORD}#@db/log`, /percent-encode/],
  ])('"%s" is refused at once', async (url, remedy) => {
    const error = await failureOf(Promise.resolve(url).then(logAt));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(remedy) });
    expect(inspect(error) + describeStore(url)).not.toContain(PASSWORD);
  });
});

describe('opening a SQLite log', () => {
  test('names a missing directory', async () => {
    const error = await failureOf(unopenedLog(`sqlite:${join(temporaryDirectory('log'), 'none', 'log.db')}`).open());
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(/none.*directory/) });
  });

  test('leaves a file of another kind unchanged', async () => {
    const path = join(temporaryDirectory('log'), 'notes.txt');
    const notes = 'Not a database. '.repeat(100);
    writeFileSync(path, notes);
    expect((await failureOf(unopenedLog(`sqlite:${path}`).open())).message).toMatch(/not a database.*Name a new file/);
    expect(readFileSync(path, 'utf8')).toBe(notes);
  });

  test('warns of one in memory', async () => {
    expect((await unopenedLog('sqlite::memory:').open()).warnings).toEqual([expect.stringContaining(':memory:')]);
  });
});

describeEngines('opening a log', (engine) => {
  test('gives racing nodes one identity, and no warning on default settings', async () => {
    const identities = new Set<string>();
    for (let round = 0; round < 3; round++) {
      const { url } = await createDatabase(engine);
      const logs = range(6).map(() => unopenedLog(url));
      const [first, ...others] = await Promise.all(logs.map((log) => log.open()));
      expect(others).toEqual(others.map(() => ({ logId: first?.logId, warnings: [] })));
      expect(logs.map(({ switched }) => switched)).not.toContain(false);
      identities.add(String(first?.logId));
      await Promise.all(logs.map((log) => log.close()));
    }
    expect(identities.size).toBe(3);
  });

  test('finishes a migration that was cut short, and keeps the data', async () => {
    const { url } = await createDatabase(engine);
    await made(await openLog(url), created(1));
    await runSql(url, 'UPDATE tercet_meta SET schema_version = 0', 'DROP TABLE tercet_work');
    expect(await made(await openLog(url), updated(1, 2, { queues: [{ queue: 'q', dueMs: 1 }] }))).toEqual([1]);
  });

  test('runs no DDL when it is up to date', async () => {
    const { url } = await createDatabase(engine);
    await openLog(url);
    await runSql(url, 'DROP TABLE tercet_work');
    const log = await openLog(url);
    const error = await failureOf(log.findQueued([{ queue: 'q', limit: 1 }], 1, 'oldest'));
    expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('tercet_work') });
  });

  test('accepts a newer schema, unless that needs a newer program', async () => {
    const { url } = await createDatabase(engine);
    await openLog(url);
    await runSql(url, 'ALTER TABLE tercet_transaction ADD extra INTEGER', 'UPDATE tercet_meta SET schema_version = 99');
    expect(await made(await openLog(url), created(1))).toEqual([1]);
    await runSql(url, 'UPDATE tercet_meta SET oldest_program = 98');
    expect((await failureOf(unopenedLog(url).open())).message).toMatch(/version 98 or later.*Upgrade/);
  });

  test('is unavailable before it is opened and once it is closed', async () => {
    const log = unopenedLog((await createDatabase(engine)).url);
    expect((await failureOf(log.now())).code).toBe('UNAVAILABLE');
    await log.open();
    await made(log, created(1));
    await log.close();
    expect((await failureOf(log.write([created(2)]))).code).toBe('UNAVAILABLE');
    await log.open();
    expect(await log.findUnfinished([idOf(1), idOf(2)])).toEqual([idOf(1)]);
  });
});

describeEngines(
  'connecting to a log',
  (engine) => {
    test('takes the other scheme in any case, and options for the driver', async () => {
      const { url } = await createDatabase(engine);
      const alias = url.replace(/^mysql/, 'MariaDB').replace(/^postgres/, 'PostgreSQL');
      const option = engine === 'postgres' ? 'application_name=bank' : 'connectTimeout=4000';
      expect(await made(await openLog(`${alias}?${option}`), created(1))).toEqual([1]);
      // The test servers have no certificate that can be verified.
      const tls = engine === 'postgres' ? 'sslmode=verify-full' : 'ssl={"rejectUnauthorized":true}';
      expect((await failureOf(unopenedLog(`${url}?${tls}`).open())).message).toMatch(/SSL|secure|certificate/);
    });

    test('names the cause and the remedy, and never the password', async () => {
      const { url } = await createDatabase(engine);
      const wrongPassword = Object.assign(new URL(url), { password: PASSWORD }).href;
      for (const [badUrl, code, message] of [
        [wrongPassword, 'INVALID_ARGUMENT', /Check the user and password/],
        [`${url}_missing`, 'INVALID_ARGUMENT', /_missing.*Create the database/],
        [withPort(wrongPassword, await freePort()), 'UNAVAILABLE', /ECONNREFUSED.*is running/],
      ] as const) {
        const error = await failureOf(unopenedLog(badUrl).open());
        expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
        expect(inspect(error)).not.toContain(PASSWORD);
      }
    });
  },
  ['mysql', 'mariadb', 'postgres'],
);

describeEngines(
  'the encoding of a log',
  (engine) => {
    test('must hold all text', async () => {
      const { url } = await createDatabase(engine);
      await queryOnce(url, `CREATE DATABASE ${new URL(url).pathname.slice(1)}_l1 ENCODING 'LATIN1' TEMPLATE template0`);
      expect((await failureOf(unopenedLog(`${url}_l1`).open())).message).toMatch(/LATIN1.*UTF8/);
    });
  },
  ['postgres'],
);

describeEngines(
  "the log's pool",
  (engine) => {
    test.each([1, 6])('opens %i connections for a burst of reads, if that is its size', async (poolSize) => {
      const { url } = await createDatabase(engine);
      const proxy = await startProxy(Number(new URL(url).port));
      const log = logAt(withPort(url, proxy.port), poolSize);
      onTestFinished(() => log.close().then(() => proxy.close()));
      await log.open();
      await Promise.all(range(20).map((n) => log.read([idOf(n)])));
      expect(proxy.connections).toBe(poolSize);
    });
  },
  ['postgres'],
);
