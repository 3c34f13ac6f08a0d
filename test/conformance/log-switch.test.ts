import { randomUUID } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';
import { dialectOf, loadDriver, schemaVersionAt } from '../../packages/coordinator/store/index.js';
import { Queries } from '../../packages/coordinator/store/queries.js';
import { requireSwitch } from '../../packages/coordinator/store/require-switch.js';
import { DELTA_TABLE, FIRST_COLUMNS, renameOf } from '../../packages/coordinator/store/second-format.js';
import { parseStoreUrl } from '../../packages/coordinator/store/store-url.js';
import { createDatabase, describeEngines, type Engine, openKnex } from '../support/databases.js';
import { until } from '../support/wait.js';
import { chained, created, createLogOfVersion, failureOf, idOf, made } from './log-fixtures.js';
import { openLog, runSql, unopenedLog, updated } from './log-fixtures.js';

const BRIEF_PROBE_MS = 1;
const PATIENT_PROBE_MS = 60_000;
const PAUSE = { actor: 'on-call', atMs: 1 };

async function firstFormatLog(engine: Engine): Promise<string> {
  const { url } = await createDatabase(engine);
  await createLogOfVersion(url, 3);
  return url;
}

/** The statements of a coordinator that has never heard of the switch, on one connection. */
async function olderCoordinator(url: string) {
  const driver = await loadDriver(parseStoreUrl(url));
  const session = driver.newSession();
  onTestFinished(() => session.destroy());
  await session.connect();
  const queries = new Queries(driver, FIRST_COLUMNS);
  return {
    scan: () => session.query<{ id: string | null }>(queries.findDue(['tcc'], 1, 'oldest')),
    read: () => session.query(queries.read([idOf(1)])),
    write: (write: ReturnType<typeof updated>) => session.write([write], FIRST_COLUMNS),
  };
}

describeEngines('the switch of a log', (engine) => {
  test('is made only when asked for, shuts older coordinators out, and is followed by the others', async () => {
    const url = await firstFormatLog(engine);
    const [writer, scanner, asker, switcher] = await Promise.all([
      openLog(url),
      openLog(url),
      openLog(url),
      openLog(url),
    ]);
    const older = await olderCoordinator(url);
    await made(writer, created(1));
    await scanner.operator.services.pause('shop', PAUSE);
    const { pausesStamp } = await scanner.findDue(['tcc'], 1, 'oldest');
    expect(await older.write(updated(1, 2))).toEqual([idOf(1)]);
    expect((await failureOf(requireSwitch(asker, 'This'))).message).toMatch(/^This cannot.*migrate --switch/);
    expect((await failureOf(writer.write([updated(1, 3, chained(3, 'a'))]))).code).toBe('INVALID_ARGUMENT');
    expect(await schemaVersionAt(url)).toBe(3);

    let [version, isOver] = [2, false];
    const switching = switcher.switchFormat(BRIEF_PROBE_MS).finally(() => (isOver = true));
    await until(async () => {
      const wasOver = isOver;
      version += (await made(writer, updated(1, version + 1))).length;
      return wasOver;
    }, 'the switch');
    await switching;

    for (const use of [
      older.scan,
      older.read,
      () => older.write(updated(1, version + 1)),
      () => older.write(created(2)),
    ])
      await expect(use()).rejects.toThrow(/column/i);
    await requireSwitch(asker, 'This');
    expect(await scanner.findDue(['tcc'], 1, 'oldest')).toMatchObject({ ids: [idOf(1)], pausesStamp });
    expect([writer.switched, scanner.switched, await schemaVersionAt(url)]).toEqual([true, true, 6]);
    expect(await made(writer, updated(1, version + 1, chained(version + 1, 'a')))).toEqual([1]);
    expect(await scanner.operator.searches.read(idOf(1))).toMatchObject({ deltas: ['a'] });
    expect(await scanner.list({ limit: 9 })).toHaveLength(1);
  });

  test('is refused while an older coordinator scans, or has services', async () => {
    const url = await firstFormatLog(engine);
    const [log, newer] = [await openLog(url), await openLog(url)];
    const older = await olderCoordinator(url);
    const refusal = failureOf(log.switchFormat(PATIENT_PROBE_MS));
    const id = await until(async () => (await older.scan()).find((row) => row.id)?.id ?? undefined, 'the probe');
    expect((await newer.findDue(['tcc'], 9, 'oldest')).ids).toEqual([]);
    await older.write(updated(0, 2, { id, status: 'cancelled' }));
    expect(await refusal).toMatchObject({ code: 'CONFLICT', message: expect.stringContaining('is running') });
    expect(await log.list({ limit: 9 })).toEqual([]);

    const offer = { coordinatorId: 'a'.repeat(16), service: 'shop', actions: [], steps: [], instances: [] };
    await log.operator.services.announce('o'.repeat(22), offer, Number.MAX_SAFE_INTEGER);
    const { dialect } = await loadDriver(parseStoreUrl(url));
    await runSql(url, `UPDATE tercet_presence SET details = ${dialect.bytes(Buffer.from(JSON.stringify(offer)))}`);
    expect((await failureOf(log.switchFormat(BRIEF_PROBE_MS))).message).toContain(offer.coordinatorId);
    expect([await older.scan().then(() => 'scans'), await schemaVersionAt(url)]).toEqual(['scans', 3]);

    await log.operator.services.announce('o'.repeat(22), offer, Number.MAX_SAFE_INTEGER);
    await log.switchFormat(BRIEF_PROBE_MS);
    expect(await schemaVersionAt(url)).toBe(6);
  });

  test('counts from its first rename, and is finished by a repeat', async () => {
    const url = await firstFormatLog(engine);
    await runSql(url, ...DELTA_TABLE[dialectOf(url)]);
    expect([(await openLog(url)).switched, await schemaVersionAt(url)]).toEqual([false, 3]);
    await runSql(url, renameOf('state'));
    const halfway = await openLog(url);
    expect(await made(halfway, created(1, chained(1, 'a')))).toEqual([1]);
    expect([await schemaVersionAt(url), (await halfway.findDue(['tcc'], 1, 'oldest')).ids]).toEqual([3, [idOf(1)]]);
    await Promise.all([1, 2].map(async () => (await openLog(url)).switchFormat(PATIENT_PROBE_MS)));
    expect([await schemaVersionAt(url), (await halfway.findDue(['tcc'], 1, 'oldest')).ids]).toEqual([6, [idOf(1)]]);
  });
});

/** An account with these rights on the database's tables, and no others. */
async function accountWith(rights: string, engine: Engine, url: string): Promise<string> {
  const name = `log_${randomUUID().slice(0, 8)}`;
  if (engine === 'postgres') {
    await runSql(
      url,
      `CREATE USER ${name} PASSWORD '${name}'`,
      `GRANT ${rights} ON ALL TABLES IN SCHEMA public TO ${name}`,
    );
  } else {
    await runSql(url, `CREATE USER ${name} IDENTIFIED BY '${name}'`, `GRANT ${rights} ON * TO ${name}`);
  }
  return Object.assign(new URL(url), { username: name, password: name }).href;
}

describeEngines(
  'the switch of a log on a server',
  (engine) => {
    test('gives way to a backup, and says how far it got', async () => {
      const url = await firstFormatLog(engine);
      const [log, db] = [await openLog(url), openKnex(url)];
      onTestFinished(() => db.destroy());
      async function switchWhileReading(table: string): Promise<unknown[]> {
        const { message } = await db.transaction(async (backup) => {
          await backup(table);
          return failureOf(log.switchFormat(BRIEF_PROBE_MS));
        });
        return [message, await db('tercet_meta').first('schema_version', 'oldest_program')];
      }
      expect(await switchWhileReading('tercet_transaction')).toEqual([
        expect.stringContaining('was not switched'),
        { schema_version: 3, oldest_program: 1 },
      ]);
      expect(await switchWhileReading('tercet_pause')).toEqual([
        expect.stringContaining('half made'),
        { schema_version: 3, oldest_program: 4 },
      ]);
      await log.switchFormat(BRIEF_PROBE_MS);
      expect(await schemaVersionAt(url)).toBe(6);
    });

    test('is for an administrator, and leaves the log to an account that can only change rows', async () => {
      const url = await firstFormatLog(engine);
      const log = unopenedLog(await accountWith('SELECT, INSERT, UPDATE, DELETE', engine, url));
      await log.open({ createSchema: false });
      expect((await failureOf(log.switchFormat(BRIEF_PROBE_MS))).message).toMatch(/not switched.*alter tables/);
      await (await openLog(url)).switchFormat(BRIEF_PROBE_MS);
      await requireSwitch(log, 'This');
      expect(await made(log, created(1, chained(1, 'a')))).toEqual([1]);
      expect(await log.read([idOf(1)])).toMatchObject([{ deltas: ['a'] }]);
      expect(await made(log, updated(1, 2, { dropsDeltas: true }))).toEqual([1]);
    });
  },
  ['mysql', 'mariadb', 'postgres'],
);

describeEngines(
  'a new log',
  (engine) => {
    test('starts switched, with no right to alter a table', async () => {
      const { url } = await createDatabase(engine);
      const log = await openLog(await accountWith('CREATE, SELECT, INSERT, UPDATE, DELETE', engine, url));
      expect([log.switched, await schemaVersionAt(url)]).toEqual([true, 6]);
    });
  },
  ['mysql', 'mariadb'],
);
